// The stages of one platform. All that are needed start at once, and each waits only at a step that reads another.

import { formatPlatform, type Platform } from '../common/platform.js';
import { quote } from '../common/text.js';
import { fingerprintOf } from './cache/fingerprint.js';
import { StageLayers } from './cache/stage-layers.js';
import type { StepLookup } from './cache/step-lookup.js';
import type { StagePlan } from './language/containerfile.js';
import { during } from './language/instruction.js';
import type { Named, StageGraph } from './language/stage-graph.js';
import type { BuildResult } from './options.js';
import { type BaseImage, emptyImage, resolveBaseImage } from './sources/base-image.js';
import { openContext } from './sources/named-contexts.js';
import { partsOf } from './sources/parts.js';
import { layerTree, type SourceTree } from './sources/source-tree.js';
import { type Labels, type NamedSource, Stage } from './stage.js';
import type { BuildState, ImageParts } from './state.js';
import { type Action, nop } from './steps/action.js';
import { Copier } from './steps/copier.js';

/** The target's image, which is not stored yet. Its layers are leased until the build ends. */
export interface PlatformResult extends ImageParts, Pick<BuildResult, 'stages' | 'copies'> {
  platform: Platform | undefined;
}

export class Builder implements AsyncDisposable {
  readonly #state: BuildState;
  readonly #steps: StepLookup;
  readonly #graph: StageGraph;
  readonly #started = new Map<StagePlan, Promise<Stage>>();
  readonly #stages: Stage[] = [];
  readonly #trees = new Map<Stage, Promise<SourceTree>>();
  readonly #opened = new Map<string, Promise<BaseImage | SourceTree>>();
  #bases = new Set<StagePlan>();
  #failure: { error: unknown } | undefined;

  constructor(state: BuildState, steps: StepLookup, graph: StageGraph) {
    this.#state = state;
    this.#steps = steps;
    this.#graph = graph;
  }

  async run(): Promise<PlatformResult> {
    const { target, platform } = this.#graph;
    await this.#graph.declareGlobalArguments();
    this.#bases = this.#graph.bases();
    for (const plan of this.#graph.needed()) void this.#stage(plan);
    // The map's iterator also meets the stages that are started meanwhile.
    for (const started of this.#started.values()) await started.catch(() => {});
    if (this.#failure) throw this.#failure.error;
    const parts = (await this.#stage(target)).toImage(platform);
    const stages = this.#stages.toSorted((a, b) => a.plan.index - b.plan.index);
    return {
      ...parts,
      platform,
      stages: stages.map(({ plan: { index, name }, imageId }) => ({ index, name, imageId })),
      copies: stages.flatMap(({ copies }) => copies),
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const outcomes = await Promise.allSettled(this.#stages.map((stage) => stage[Symbol.asyncDispose]()));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  /** The first failure is the build's, and stops the other stages. */
  #stage(plan: StagePlan): Promise<Stage> {
    const started = this.#started.get(plan) ?? this.#build(plan);
    this.#started.set(plan, started);
    started.catch((error) => {
      this.#failure ??= { error };
      this.#state.resources.stop();
    });
    return started;
  }

  async #build(plan: StagePlan): Promise<Stage> {
    const [{ options }, { args, target, platform }] = [this.#state, this.#graph];
    const platformName = platform && options.platforms.length > 1 ? formatPlatform(platform) : undefined;
    const [stage, first] = await during(plan.from, async () => {
      const [base, labels] = await this.#start(plan);
      const sourceNamed = (name: string) => this.#source(this.#graph.sourceOf(plan, name));
      return [
        new Stage(this.#state, plan, base, { args, steps: this.#steps, platformName, sourceNamed }),
        labels,
      ] as const;
    });
    this.#stages.push(stage);
    await stage.build({ first, last: plan === target ? { ...options.labels } : {} });
    if (plan === target || options.saveStages || this.#bases.has(plan)) await stage.seal();
    if (options.saveStages && plan !== target) await this.#state.publish(stage.toImage(), []);
    return stage;
  }

  async #start(plan: StagePlan): Promise<[BaseImage, Labels]> {
    const [state, named, platform] = [this.#state, this.#graph.baseOf(plan), this.#graph.platformOf(plan)];
    const parent = named.kind === 'stage' ? await this.#stage(named.plan) : undefined;
    const found = parent?.base() ?? (await this.#open(named, platform));
    const base = 'document' in found ? found : await this.#baseOfFiles(found, named.name, platform);
    const isKept = plan !== this.#graph.target;
    const labels = {
      'io.buildah.stage.name': plan.name,
      'io.buildah.stage.base': parent?.imageId ?? named.name,
      'io.buildah.stage.parent_name': isKept ? parent?.plan.name : undefined,
      'io.buildah.build.id': isKept ? state.id : undefined,
    };
    return [base, state.options.stageLabels ? labels : {}];
  }

  /** Opens an image or a named context, once for each platform. */
  #open(named: Named, platform: Platform | undefined): Promise<BaseImage | SourceTree> {
    const value = named.kind === 'context' ? named.value : undefined;
    const key = JSON.stringify([value ?? named.name, named.kind, platform]);
    const open = () =>
      value === undefined
        ? resolveBaseImage(this.#state, named.name, platform)
        : openContext(this.#state, named.name, value, platform);
    const opened = this.#opened.get(key) ?? open();
    this.#opened.set(key, opened);
    return opened;
  }

  /** A FROM of a context that is no image: its files become the first layer. */
  async #baseOfFiles(files: SourceTree, name: string, platform: Platform | undefined): Promise<BaseImage> {
    const [state, empty] = [this.#state, emptyImage(platform)];
    using tree = await files.open();
    const parts = await partsOf(tree, '/', state.task);
    await using copier = new Copier(state, { destination: '/', intoDirectory: true }, (message) => state.warn(message));
    await using layers = new StageLayers(state, this.#steps, empty, true);
    const action: Action = {
      description: nop(`FROM the context ${quote(name)}`),
      identity: async () => undefined,
      fingerprint: () => fingerprintOf('', parts, state.digests),
      perform: (draft) => copier.copy(parts, draft).then(() => undefined),
    };
    await layers.apply(action, () => {});
    await layers.seal();
    return { top: layers.top, key: layers.key, document: { ...empty.document, history: layers.history } };
  }

  async #source(named: Named): Promise<NamedSource> {
    if (named.kind === 'stage') {
      const stage = await this.#stage(named.plan);
      const tree = this.#trees.get(stage) ?? stage.sourceTree();
      this.#trees.set(stage, tree);
      return { from: stage.plan.name, imageId: stage.imageId, sourceTree: await tree };
    }
    const found = await this.#open(named, this.#graph.platform);
    if (!('document' in found)) return { from: named.name, imageId: undefined, sourceTree: found };
    const sourceTree = layerTree(this.#state.store, found.top, `the image ${quote(named.name)}`, this.#state.task);
    return { from: named.name, imageId: found.imageId, sourceTree };
  }
}
