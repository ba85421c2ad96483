// The stages of one build: which are needed, what each stands on, and which are kept.
import { OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { parseConfig } from '../oci/config.js';
import { hostPlatform, parsePlatform } from '../oci/platform.js';
import { getImage, type Image } from '../store/objects/image.js';
import type { Repository } from '../store/objects/repository.js';
import { namesFrom } from '../store/records/names.js';
import type { StageBase } from './cache/stage-layers.js';
import { readContext } from './context.js';
import { Job } from './job.js';
import { type Containerfile, parseContainerfile, type StagePlan, wordsOf } from './language/containerfile.js';
import { during, type Instruction } from './language/instruction.js';
import { expand, invalid } from './language/words.js';
import type { BuildOptions, BuildResult } from './options.js';
import { type Labels, type NamedSource, Stage } from './stage.js';
import { precheck } from './steps/precheck.js';

class Builder implements AsyncDisposable {
  readonly #job: Job;
  readonly #file: Containerfile;
  readonly #target: StagePlan;
  readonly #built = new Map<StagePlan, Stage>();

  constructor(job: Job, file: Containerfile) {
    this.#job = job;
    this.#file = file;
    const { target } = job.options;
    const found = target === undefined ? file.stages.at(-1) : this.#planNamed(target);
    if (!found)
      throw new OvermountError(
        'NOT_FOUND',
        `there is no stage ${quote(target as string)}, only ${file.stages.map(({ name }) => name).join(', ')}`,
      );
    this.#target = found;
  }

  async run(names: readonly string[]): Promise<BuildResult> {
    const { args, options, store, id: buildId } = this.#job;
    for (const instruction of this.#file.args)
      await during(instruction, async () => args.declare(instruction, args.global, args.lookup));
    // In the file's order. One that is named only by a stage's own variable, or by an ONBUILD, is built when it is met.
    const needed = new Set([this.#target]);
    for (const plan of needed) for (const other of await this.#dependencies(plan)) needed.add(other);
    for (const plan of this.#file.stages.filter((each) => needed.has(each))) await this.#stage(plan);
    const image = await getImage(store, await (await this.#stage(this.#target)).publish(names));
    if (args.unused.length > 0)
      options.onWarning?.(`no ARG of the stages that were built uses ${args.unused.map(quote).join(', ')}`);
    const stages = [...this.#built.values()].sort((a, b) => a.plan.index - b.plan.index);
    return {
      image,
      buildId,
      stages: stages.map(({ plan: { index, name }, imageId }) => ({ index, name, imageId })),
      copies: stages.flatMap(({ copies }) => copies),
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const outcomes = await Promise.allSettled([...this.#built.values()].map((stage) => stage[Symbol.asyncDispose]()));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  #planNamed(name: string): StagePlan | undefined {
    return this.#file.stages.find((plan) => plan.name === name.toLowerCase() || `${plan.index}` === name);
  }

  #expand({ escape: mark }: Instruction, text: string): string {
    return expand(text, mark, this.#job.args.lookup);
  }

  /** A name that only this stage or a later one has is an image's, as in `FROM node AS node`. */
  #baseOf({ from, index }: StagePlan): [name: string, parent: StagePlan | undefined] {
    const name = this.#expand(from, wordsOf(from)[0] as string);
    if (name === '') throw invalid('its image is empty; an ARG that it uses must come before the first FROM');
    const parent = this.#planNamed(name);
    return [name, parent && parent.index < index ? parent : undefined];
  }

  async #dependencies(plan: StagePlan): Promise<StagePlan[]> {
    const [, parent] = await during(plan.from, async () => this.#baseOf(plan));
    const copiedFrom = plan.steps.map(({ flags }) => this.#planNamed(flags.get('from') ?? ''));
    return [parent, ...copiedFrom].filter(
      (other): other is StagePlan => other !== undefined && other.index < plan.index,
    );
  }

  async #baseFromImage(image: Image): Promise<StageBase> {
    const top = image.layerId === undefined ? undefined : await this.#job.lease(image.layerId);
    if (top && !top.sealed)
      throw new OvermountError('INVALID_LAYER', "that image's top layer is open; save and load it first");
    return { top, document: parseConfig(await image.rawConfig(), `the config of image ${image.id}`), key: image.id };
  }

  async #start(plan: StagePlan): Promise<[StageBase, Labels]> {
    const [job, { from }] = [this.#job, plan];
    const [name, earlier] = this.#baseOf(plan);
    const parent = earlier && (await this.#stage(earlier));
    const asked = this.#expand(from, from.flags.get('platform') ?? '');
    if (asked && !/^[\w.-]+(\/[\w.-]+){1,2}$/.test(asked))
      throw invalid(`--platform takes OS/ARCH[/VARIANT], but got ${quote(asked)}`);
    const platform = asked ? parsePlatform(asked) : job.platform;
    const document = { ...(platform ?? hostPlatform()) };
    const scratch = { top: undefined, document, key: JSON.stringify(document) };
    const base = parent
      ? await parent.base()
      : name === 'scratch'
        ? scratch
        : await this.#baseFromImage(await job.image(name, platform));
    const isKept = plan !== this.#target;
    const labels = {
      'io.buildah.stage.name': plan.name,
      'io.buildah.stage.base': parent?.imageId ?? name,
      'io.buildah.stage.parent_name': isKept ? earlier?.name : undefined,
      'io.buildah.build.id': isKept ? job.id : undefined,
    };
    return [base, job.options.stageLabels ? labels : {}];
  }

  async #stage(plan: StagePlan): Promise<Stage> {
    const known = this.#built.get(plan);
    if (known) return known;
    const { options } = this.#job;
    const [base, first] = await during(plan.from, () => this.#start(plan));
    const stage = new Stage(this.#job, plan, base);
    this.#built.set(plan, stage);
    await stage.build({ first, last: plan === this.#target ? { ...options.labels } : {} }, (name) =>
      this.#namedSource(plan, name),
    );
    if (options.saveStages && plan !== this.#target) await stage.publish([]);
    return stage;
  }

  async #namedSource({ index }: StagePlan, name: string): Promise<NamedSource> {
    const plan = this.#planNamed(name);
    if (name === '' || (plan ? plan.index >= index : /^\d{1,11}$/.test(name)))
      throw invalid(`--from must name an earlier stage or an image, and ${quote(name)} is neither`);
    if (plan) {
      const { sourceTree, imageId } = await this.#stage(plan);
      return { from: plan.name, imageId, sourceTree };
    }
    const image = await this.#job.image(name);
    return {
      from: name,
      imageId: image.id,
      sourceTree: this.#job.sourceTreeOf((await this.#baseFromImage(image)).top, `the image ${quote(name)}`),
    };
  }
}

export async function runBuild(repo: Repository, options: BuildOptions): Promise<BuildResult> {
  const names = namesFrom('image', options.name);
  const { text, origin, exclude } = await readContext(options);
  const file = parseContainerfile(text, origin);
  await precheck(file);
  await using job = new Job(repo, options, exclude);
  await using builder = new Builder(job, file);
  return await builder.run(names);
}
