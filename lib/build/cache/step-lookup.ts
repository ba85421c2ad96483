// Finds a step in the cache, the repository's or one from elsewhere, and remembers those that were carried out.
import {
  type CachedStep,
  hasSteps,
  type ResolvedLayer,
  recallStep,
  rememberStep,
  touchStep,
  unlessGone,
} from '../../store/internal.js';
import type { BuildState } from '../state.js';
import type { Action } from '../steps/action.js';
import { hashOf } from './fingerprint.js';
import { SharedCache, type UsedStep } from './shared-cache.js';

export interface FoundStep {
  step: CachedStep;
  layer: ResolvedLayer;
}

export class StepLookup {
  /** The steps of this build, whether they were found or carried out. */
  readonly used: UsedStep[] = [];
  readonly #state: BuildState;
  readonly #shared: SharedCache[];
  readonly #turns = new Map<string, Promise<unknown>>();

  constructor(state: BuildState) {
    this.#state = state;
    this.#shared = state.options.cacheFrom.map((location) => new SharedCache(state, location));
  }

  /** Stages that begin alike reach a step together. One then carries it out, and the others find it. */
  serialized<T>(place: string, body: () => Promise<T>): Promise<T> {
    if (!this.#state.options.cache) return body();
    const result = (this.#turns.get(place) ?? Promise.resolve()).then(body);
    this.#turns.set(
      place,
      result.catch(() => {}),
    );
    return result;
  }

  /** Looks a step up by its identity, which is quick, and failing that by its fingerprint. */
  async find(place: string, action: Action): Promise<FoundStep | undefined> {
    if (!this.#state.options.cache || !(await this.#knows(place))) return undefined;
    const identity = await action.identity();
    const known = await this.#recall(place, identity);
    const found = known ?? (await this.#recall(place, await action.fingerprint?.()));
    if (!found) return undefined;
    const { step, isLocal } = found;
    if (isLocal && (known || identity === undefined)) {
      await Promise.all(step.keys.map((key) => touchStep(this.#state.store, place, key)));
      this.used.push({ place, step });
    } else {
      // The fingerprint is always the last key.
      // The identity is asked for again, since a server's file may have changed before it was downloaded.
      const latest = known ? undefined : await action.identity();
      const own = latest === undefined ? step.keys : [hashOf(latest), ...step.keys.slice(-1)];
      found.step = await this.remember(place, { ...step, keys: own });
    }
    return found;
  }

  /** The keys under which a step that has been carried out is to be found. */
  async keysOf(action: Action): Promise<string[]> {
    const values = [await action.identity(), await action.fingerprint?.()];
    return values.flatMap((value) => (value === undefined ? [] : hashOf(value)));
  }

  async remember(place: string, step: CachedStep): Promise<CachedStep> {
    await rememberStep(this.#state.store, place, step);
    this.#state.hasAddedToCache = true;
    this.used.push({ place, step });
    return step;
  }

  async #knows(place: string): Promise<boolean> {
    if (await hasSteps(this.#state.store, place)) return true;
    for (const shared of this.#shared) if (await shared.has(place)) return true;
    return false;
  }

  async #recall(place: string, value: string | undefined): Promise<(FoundStep & { isLocal: boolean }) | undefined> {
    if (value === undefined) return undefined;
    const [state, key] = [this.#state, hashOf(value)];
    for (const shared of [undefined, ...this.#shared]) {
      const step = await (shared ? shared.fetch(place, key) : recallStep(state.store, place, key));
      const layer = step && (await unlessGone(state.lease(step.layer)));
      if (layer?.sealed && step) return { step, layer, isLocal: !shared };
    }
    return undefined;
  }
}
