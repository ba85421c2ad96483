// A stage's files and history, as one layer or as a cached layer for each step.

import type { JsonObject } from '../../common/json.js';
import { chainOf, checkStackDepth } from '../../drivers/index.js';
import { layerTar, type ResolvedLayer } from '../../store/internal.js';
import { during, type Instruction } from '../language/instruction.js';
import type { BaseImage } from '../sources/base-image.js';
import { layerTree, type SourceTree } from '../sources/source-tree.js';
import type { BuildState } from '../state.js';
import { type Action, nop } from '../steps/action.js';
import { Draft } from '../steps/draft.js';
import { findOwner } from '../steps/owners.js';
import { hashOf } from './fingerprint.js';
import type { FoundStep, StepLookup } from './step-lookup.js';

/** Part of every cache key. Raise it when a step would give other files than before, so that old entries miss. */
const CACHE_VERSION = 2;

interface WorkingDirectory {
  path: string;
  user: string;
  instruction: Instruction;
}

/** Told, before a step is carried out, whether it was found in the cache instead. */
type OnLookup = (cached: boolean) => void;

export class StageLayers implements AsyncDisposable {
  /** This stage's own steps. With the cache, one that changes no file has no time yet. */
  readonly history: JsonObject[] = [];
  top: ResolvedLayer | undefined;
  /** A cache key for the base and all the steps so far. */
  key: string;
  readonly #state: BuildState;
  readonly #steps: StepLookup;
  readonly #mayReuse: boolean;
  /** Without the cache, the changes of all its steps. */
  #singleLayer: Draft | undefined;
  /** Working directories, which are made along with the next change to files. */
  #pending: WorkingDirectory[] = [];

  constructor(state: BuildState, steps: StepLookup, { top, key }: BaseImage, mayReuse: boolean) {
    this.#mayReuse = mayReuse;
    this.#state = state;
    this.#steps = steps;
    this.top = top;
    this.key = hashOf(CACHE_VERSION, key, state.fixedTime);
    this.#singleLayer = state.options.layers ? undefined : new Draft(state, top);
  }

  addWorkingDirectory(directory: WorkingDirectory): void {
    this.#pending.push(directory);
  }

  /** A step that changes no file. It counts for the cache only through the later steps that it has an effect on. */
  addHistory(description: string): void {
    const created = this.#state.fixedTime ?? (this.#state.options.layers ? undefined : new Date().toISOString());
    this.history.push({ created, created_by: description, empty_layer: true });
  }

  /** Carries out a step, or takes it from the cache. Returns the paths that a `COPY --from` wrote. */
  async apply(action: Action, onLookup: OnLookup): Promise<string[] | undefined> {
    const [state, singleLayer] = [this.#state, this.#singleLayer];
    if (singleLayer) {
      this.addHistory(action.description);
      return state.inSlot(async () => {
        onLookup(false);
        const paths = await action.perform(await this.#withDirectories(singleLayer));
        // Now, while the step's sources are open.
        await singleLayer.workspace();
        return paths;
      });
    }
    if (action.standalone) await this.makePendingDirectories();
    const before = action.standalone
      ? [CACHE_VERSION, state.fixedTime]
      : [this.key, this.#pending.map(({ path, user }) => [path, user])];
    // The step's place in the cache. The entries there differ in their inputs, such as the copied files.
    const place = hashOf(before, action.description);
    const { step, layer } = await this.#steps.serialized(place, () => this.#cached(place, action, onLookup));
    this.#pending = [];
    this.top = layer;
    this.key = hashOf(this.key, place, layer.record.id);
    this.history.push({ created: step.created, created_by: action.description });
    return step.paths;
  }

  /** Makes the working directories that no step has made yet. */
  async makePendingDirectories(): Promise<void> {
    if (this.#pending.length === 0) return;
    if (this.#singleLayer) return void (await this.#withDirectories(this.#singleLayer));
    await using trial = new Draft(this.#state, this.top);
    const plan = await trial.plan();
    for (const { path } of this.#pending) {
      if (plan.lookup(await plan.resolve(path))?.folder) continue;
      const description = nop(`WORKDIR ${this.#pending.at(-1)?.path}`);
      return void (await this.apply(
        { description, identity: async () => '', perform: async () => undefined },
        () => {},
      ));
    }
    this.#pending = [];
  }

  /** Without the cache, a stage that is only read from never needs this. Call it once, before `sourceTree`. */
  async seal(): Promise<void> {
    if (!this.#singleLayer) return;
    this.top = await this.#singleLayer.seal();
    this.#singleLayer = undefined;
    if (this.history.length === 0) this.addHistory('/bin/sh -c #(nop)');
    delete (this.history.at(-1) as JsonObject).empty_layer;
  }

  async sourceTree(label: string): Promise<SourceTree> {
    if (!this.#singleLayer) return layerTree(this.#state.store, this.top, label, this.#state.task);
    const workspace = await this.#singleLayer.workspace();
    return { identity: undefined, open: async () => workspace.tree(label) };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#singleLayer?.[Symbol.asyncDispose]();
  }

  async #withDirectories(draft: Draft): Promise<Draft> {
    for (const { path, user, instruction } of this.#pending.splice(0)) {
      const plan = await draft.plan();
      await during(instruction, () => plan.makeDirectory(path, () => findOwner(plan, user)));
    }
    return draft;
  }

  async #cached(place: string, action: Action, onLookup: OnLookup): Promise<FoundStep> {
    const state = this.#state;
    const found = this.#mayReuse ? await this.#steps.find(place, action) : undefined;
    const isInPlace = found && found.layer.record.parent === this.top?.record.id;
    if (found && (isInPlace || action.standalone)) {
      onLookup(true);
      return isInPlace ? found : this.#moved(place, found);
    }
    checkStackDepth(chainOf(this.top).length + 1);
    return state.inSlot(async () => {
      onLookup(false);
      await using draft = new Draft(state, this.top);
      const paths = await action.perform(await this.#withDirectories(draft));
      const layer = await draft.seal();
      const created = state.fixedTime ?? new Date().toISOString();
      const step = { layer: layer.record.id, created, paths, keys: await this.#steps.keysOf(action) };
      return { step: await this.#steps.remember(place, step), layer };
    });
  }

  /** The same tar on another parent. It keeps its digest, so a registry that has it is not sent it again. */
  async #moved(place: string, { step, layer: old }: FoundStep): Promise<FoundStep> {
    const state = this.#state;
    const layer = await state.seal({ tar: layerTar(state.store, old, state.task), diffId: old.digest }, this.top);
    return { step: await this.#steps.remember(place, { ...step, layer: layer.record.id }), layer };
  }
}
