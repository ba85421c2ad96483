// One stage: its instructions in order, and the image that they come to.

import { throwIfAborted } from '../common/errors.js';
import { isObject, type JsonObject } from '../common/json.js';
import { paddedHistory, parseConfig } from '../oci/config.js';
import { configFor } from '../store/objects/image.js';
import { type StageBase, StageLayers } from './cache/stage-layers.js';
import type { Job } from './job.js';
import { checkTrigger, type StagePlan } from './language/containerfile.js';
import { during, type Instruction, readInstructions } from './language/instruction.js';
import { StageSettings } from './language/stage-settings.js';
import { expand } from './language/words.js';
import type { CopiedFiles } from './options.js';
import { nop } from './steps/action.js';
import { copyAction } from './steps/copy-action.js';
import type { SourceTree } from './steps/copy-parts.js';
import { runAction } from './steps/run-action.js';

/** What `COPY --from` names. */
export interface NamedSource extends Pick<CopiedFiles, 'from' | 'imageId'> {
  sourceTree: SourceTree;
}

/** Labels that the caller gives, as a LABEL instruction would. One that is undefined is taken off. */
export type Labels = Record<string, string | undefined>;

export class Stage implements AsyncDisposable {
  readonly copies: CopiedFiles[] = [];
  /** Once it has been published. */
  imageId: string | undefined;
  readonly #job: Job;
  readonly #settings: StageSettings;
  readonly #stageLayers: StageLayers;
  readonly #before: JsonObject;
  #config: Buffer | undefined;

  constructor(
    job: Job,
    readonly plan: StagePlan,
    base: StageBase,
  ) {
    this.#job = job;
    this.#before = base.document;
    this.#settings = new StageSettings(base.document, base.args);
    this.#stageLayers = new StageLayers(job, base);
  }

  /** `first` and `last` go in before and after its own instructions. */
  async build(
    labels: { first: Labels; last: Labels },
    sourceNamed: (name: string) => Promise<NamedSource>,
  ): Promise<void> {
    const { from, name, steps: own } = this.plan;
    const triggers = await during(from, async () => this.#triggers());
    const steps = [from, ...triggers, ...own];
    this.#label(labels.first);
    for (const [at, instruction] of steps.entries()) {
      const report = (cached: boolean): void =>
        this.#job.options.onStep?.({
          stage: name,
          number: at + 1,
          total: steps.length,
          instruction: instruction.source,
          cached,
        });
      await during(instruction, async () => {
        throwIfAborted(this.#job.task.signal);
        report(false);
        if (at > 0) await this.#step(instruction, sourceNamed, () => report(true));
      });
    }
    this.#label(labels.last);
    await during(steps.at(-1) as Instruction, () => this.#stageLayers.settle());
  }

  get sourceTree(): SourceTree {
    return this.#stageLayers.sourceTree(`stage ${this.plan.name}`);
  }

  /** For a stage that is built on this one. */
  async base(): Promise<StageBase> {
    const document = parseConfig(await this.#finish(), 'the config');
    return { top: this.#stageLayers.top, key: this.#stageLayers.key, document, args: this.#settings.args };
  }

  async publish(names: readonly string[]): Promise<string> {
    const config = await this.#finish();
    this.imageId = await during(this.#last, () => this.#job.publish(this.#stageLayers.top, config, names));
    return this.imageId;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#stageLayers[Symbol.asyncDispose]();
  }

  get #last(): Instruction {
    return this.plan.steps.at(-1) ?? this.plan.from;
  }

  /** They count as standing on the line of the FROM. */
  #triggers(): Instruction[] {
    const { origin, line } = this.plan.from;
    const triggers = this.#settings.takeTriggers().flatMap((text) => readInstructions(text, 'an ONBUILD of its base'));
    for (const trigger of triggers) checkTrigger(trigger);
    return triggers.map((trigger) => ({ ...trigger, origin, line }));
  }

  #label(labels: Labels): void {
    const { config } = this.#settings;
    const given = Object.entries(labels).filter((pair): pair is [string, string] => pair[1] !== undefined);
    for (const name of Object.keys(labels)) delete config.labels?.[name];
    if (given.length === 0) return;
    this.#settings.addLabels(given);
    this.#stageLayers.note(
      nop(`LABEL ${given.map((pair) => pair.map((text) => JSON.stringify(text)).join('=')).join(' ')}`),
      undefined,
    );
  }

  async #step(
    instruction: Instruction,
    sourceNamed: (name: string) => Promise<NamedSource>,
    onCached: () => void,
  ): Promise<void> {
    const [job, settings, stageLayers] = [this.#job, this.#settings, this.#stageLayers];
    const { keyword, source, line } = instruction;
    if (keyword === 'RUN') return void (await stageLayers.apply(runAction(job, settings, instruction), onCached));
    if (keyword !== 'COPY' && keyword !== 'ADD') {
      if (keyword === 'ARG') job.args.declare(instruction, settings.args, settings.lookup);
      for (const path of settings.apply(instruction))
        stageLayers.want({ path, user: settings.config.user ?? '', instruction });
      return stageLayers.note(nop(source), settings.document.config);
    }
    const named = instruction.flags.get('from');
    // As in FROM, an argument from before the first stage will do.
    const lookup = (name: string): string | undefined => settings.lookup(name) ?? job.args.lookup(name);
    const namedSource = named === undefined ? undefined : await sourceNamed(expand(named, instruction.escape, lookup));
    await using action = copyAction(job, settings, instruction, namedSource?.sourceTree);
    const paths = (await stageLayers.apply(action, onCached)) ?? [];
    if (namedSource)
      this.copies.push({
        stage: this.plan.name,
        line,
        instruction: source,
        from: namedSource.from,
        imageId: namedSource.imageId,
        paths,
      });
  }

  async #finish(): Promise<Buffer> {
    if (this.#config) return this.#config;
    await during(this.#last, () => this.#stageLayers.seal());
    const { history, top } = this.#stageLayers;
    // A step that changes no file is dated by its neighbour, so that a build from the cache gives the same image.
    let created =
      history.find((step) => step.created)?.created ??
      this.#job.fixedTime ??
      this.#before.created ??
      new Date().toISOString();
    for (const step of history) created = step.created ??= created;
    // A base that says nothing of its layers must not have our steps taken for theirs.
    const past = paddedHistory(this.#before, layerCount(this.#before));
    this.#config = configFor(top, { ...this.#settings.document, created, history: [...past, ...history] });
    return this.#config;
  }
}

const layerCount = ({ rootfs }: JsonObject): number =>
  isObject(rootfs) && Array.isArray(rootfs.diff_ids) ? rootfs.diff_ids.length : 0;
