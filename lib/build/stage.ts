// One stage: its instructions in order, and the image that they come to.

import { digestOf, hexOf } from '../common/digest.js';
import { throwIfAborted } from '../common/errors.js';
import { isObject, type JsonObject } from '../common/json.js';
import type { Platform } from '../common/platform.js';
import { paddedHistory, parseConfig } from '../oci/config.js';
import { configFor } from '../store/internal.js';
import { hashOf } from './cache/fingerprint.js';
import { StageLayers } from './cache/stage-layers.js';
import type { StepLookup } from './cache/step-lookup.js';
import type { Arguments } from './language/arguments.js';
import { checkBound } from './language/bounds.js';
import { checkTrigger, type StagePlan } from './language/containerfile.js';
import { readCopyRequest } from './language/copy-request.js';
import { during, flagOf, type Instruction } from './language/instruction.js';
import { readInstructions } from './language/lines.js';
import { readRunRequest } from './language/run-request.js';
import { StageSettings } from './language/stage-settings.js';
import type { BuildStep, CopiedFiles } from './options.js';
import { RunAction } from './run/run-action.js';
import type { BaseImage } from './sources/base-image.js';
import type { SourceTree } from './sources/source-tree.js';
import type { BuildState, ImageParts } from './state.js';
import { nop } from './steps/action.js';
import { CopyAction } from './steps/copy-action.js';

/** What `--from` names. */
export interface NamedSource extends Pick<CopiedFiles, 'from' | 'imageId'> {
  sourceTree: SourceTree;
}

/** Labels that the caller gives, as a LABEL instruction would. One that is undefined is taken off. */
export type Labels = Record<string, string | undefined>;

/** What a stage needs of the build around it. */
export interface StageEnvironment {
  args: Arguments;
  steps: StepLookup;
  /** For reports, where several are built. */
  platformName: string | undefined;
  /** Waits for another stage, if need be. */
  sourceNamed(name: string): Promise<NamedSource>;
}

export class Stage implements AsyncDisposable {
  readonly copies: CopiedFiles[] = [];
  /** Set by `toImage`. */
  imageId: string | undefined;
  readonly #state: BuildState;
  readonly #environment: StageEnvironment;
  readonly #settings: StageSettings;
  readonly #stageLayers: StageLayers;
  readonly #baseConfig: JsonObject;

  constructor(
    state: BuildState,
    readonly plan: StagePlan,
    base: BaseImage,
    environment: StageEnvironment,
  ) {
    this.#state = state;
    this.#environment = environment;
    this.#baseConfig = base.document;
    this.#settings = new StageSettings(base.document, environment.args, base.args);
    const mayReuse = !state.options.noCacheStages.includes(plan.name);
    this.#stageLayers = new StageLayers(state, environment.steps, base, mayReuse);
  }

  /** The labels `first` and `last` are set before and after the stage's own instructions. */
  async build(labels: { first: Labels; last: Labels }): Promise<void> {
    const { from, name, steps: own } = this.plan;
    const steps = [from, ...(await during(from, async () => this.#triggers())), ...own];
    const { platformName: platform } = this.#environment;
    this.#label(labels.first);
    // So that a stage which is labelled with a new build ID is really built by that build.
    this.#stageLayers.key = hashOf(this.#stageLayers.key, labels.first);
    for (const [at, instruction] of steps.entries()) {
      const step = { stage: name, number: at + 1, total: steps.length, instruction: instruction.source, cached: false };
      await during(instruction, () => this.#step(instruction, platform ? { ...step, platform } : step));
    }
    this.#label(labels.last);
    await during(steps.at(-1) as Instruction, () => this.#stageLayers.makePendingDirectories());
  }

  /** Call it before `base` and `toImage`, and not after `sourceTree`. */
  seal(): Promise<void> {
    return during(this.plan.steps.at(-1) ?? this.plan.from, () => this.#stageLayers.seal());
  }

  sourceTree(): Promise<SourceTree> {
    return this.#stageLayers.sourceTree(`stage ${this.plan.name}`);
  }

  /** For a stage that is built on this one. */
  base(): BaseImage {
    const { top, key } = this.#stageLayers;
    return { top, key, document: parseConfig(this.#config(), 'the config'), args: this.#settings.args };
  }

  /** For a stage whose image is to be stored. `platform` is what its config is to say, whatever its base did. */
  toImage(platform?: Platform): ImageParts {
    const config = this.#config(platform);
    this.imageId = hexOf(digestOf(config));
    return { top: this.#stageLayers.top, config };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#stageLayers[Symbol.asyncDispose]();
  }

  /** The base's ONBUILD instructions. Their errors name the line of the FROM. */
  #triggers(): Instruction[] {
    const { origin, line } = this.plan.from;
    const triggers = this.#settings
      .takeTriggers()
      .flatMap((text) => [...readInstructions(text, 'an ONBUILD of its base')]);
    checkBound('instructions', triggers.length, "the number of its base's ONBUILD instructions");
    for (const trigger of triggers) checkTrigger(trigger);
    return triggers.map((trigger) => ({ ...trigger, origin, line }));
  }

  #label(labels: Labels): void {
    for (const [name, value] of Object.entries(labels)) this.#settings.setLabel(name, value);
    const given = Object.entries(labels).filter(([, value]) => value !== undefined);
    const pairs = given.map((pair) => pair.map((text) => JSON.stringify(text)).join('='));
    if (pairs.length > 0) this.#stageLayers.addHistory(nop(`LABEL ${pairs.join(' ')}`));
  }

  /** A step is reported once it is known whether it was cached, so that no other stage's report comes between its two. */
  async #step(instruction: Instruction, step: BuildStep): Promise<void> {
    const { options, task } = this.#state;
    let isReported = false;
    const report = (cached: boolean): void => {
      if (isReported) return;
      isReported = true;
      options.onStep?.(step);
      if (cached) options.onStep?.({ ...step, cached });
    };
    const { keyword, source } = instruction;
    throwIfAborted(task.signal);
    try {
      if (keyword === 'RUN') return await this.#run(instruction, step, report);
      if (keyword === 'COPY' || keyword === 'ADD') return await this.#copy(instruction, report);
    } finally {
      if (!task.signal.aborted) report(false);
    }
    if (keyword === 'FROM') return;
    this.#settings.apply(instruction);
    const { workingDir: path = '/', user = '' } = this.#settings.config;
    if (keyword === 'WORKDIR') this.#stageLayers.addWorkingDirectory({ path, user, instruction });
    this.#stageLayers.addHistory(nop(source));
  }

  async #run(instruction: Instruction, step: BuildStep, report: (cached: boolean) => void): Promise<void> {
    const state = this.#state;
    const request = readRunRequest(this.#settings, instruction);
    const mounts = [];
    for (const mount of request.mounts) {
      const named = mount.from === undefined ? undefined : await this.#environment.sourceNamed(mount.from);
      mounts.push({ ...mount, tree: named?.sourceTree ?? (mount.type === 'bind' ? state.context : undefined) });
    }
    await using action = new RunAction(state, this.#settings, instruction, { ...request, mounts }, (chunk, stream) =>
      state.options.onOutput?.(chunk, stream, step),
    );
    await this.#stageLayers.apply(action, report);
  }

  async #copy(instruction: Instruction, report: (cached: boolean) => void): Promise<void> {
    const request = readCopyRequest(this.#settings, instruction);
    const named = flagOf(instruction, 'from')
      ? await this.#environment.sourceNamed(this.#settings.from(instruction))
      : undefined;
    await using action = new CopyAction(this.#state, instruction, request, named?.sourceTree);
    const paths = (await this.#stageLayers.apply(action, report)) ?? [];
    const { line, source } = instruction;
    if (named)
      this.copies.push({
        stage: this.plan.name,
        line,
        instruction: source,
        from: named.from,
        imageId: named.imageId,
        paths,
      });
  }

  #config(platform?: Platform): Buffer {
    const { history, top } = this.#stageLayers;
    // A step that changes no file is dated by its neighbour, so that a build from the cache gives the same image.
    let created =
      history.find((step) => step.created)?.created ??
      this.#state.fixedTime ??
      this.#baseConfig.created ??
      new Date().toISOString();
    for (const step of history) created = step.created ??= created;
    // A base that says nothing of its layers must not have our steps taken for theirs.
    const past = paddedHistory(this.#baseConfig, layerCount(this.#baseConfig));
    const { document } = this.#settings;
    const isSame = document.os === platform?.os && document.architecture === platform?.architecture;
    const target = platform && { ...platform, variant: platform.variant ?? (isSame ? document.variant : undefined) };
    const config = configFor(top, { ...document, ...target, created, history: [...past, ...history] });
    this.#settings.budget.spend(config.length);
    return config;
  }
}

const layerCount = ({ rootfs }: JsonObject): number =>
  isObject(rootfs) && Array.isArray(rootfs.diff_ids) ? rootfs.diff_ids.length : 0;
