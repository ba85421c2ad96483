// Removes the images and containers that nothing uses. The choice is made without the lock, so each removal asks again
// under it, and passes over whatever has been used, named or mounted meanwhile. Nothing is ever forced.

import { readFile } from 'node:fs/promises';
import { type OvermountError, operation, throwIfAborted } from '../../common/errors.js';
import { expectBoolean, expectKeys, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { readNamespaces } from '../../sys/mounts/mount-table.js';
import { expectLimits } from '../build-cache/limits.js';
import type { Container } from '../objects/container.js';
import type { Image } from '../objects/image.js';
import type { Repository } from '../objects/repository.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { lastUseOf, noteUse } from '../records/last-use.js';
import { currentNames } from '../records/names.js';
import { isDamage, unlessDamaged, unlessGone } from '../records/record-file.js';
import { findRecord, hasObject, layersBottomUp } from '../records/records.js';
import type { Key } from '../records/schema.js';
import type { Store } from '../store.js';
import { Removal, removeObjects } from '../transactions/removal.js';
import { chooseVictims, type SizedImage } from './prune-plan.js';
import { storedBytes } from './usage.js';

/**
 * The options that `pruneImages` and `pruneContainers` share. An unknown option is a `TypeError`, and nothing is
 * removed.
 */
export interface PruneOptions<T> extends Omit<TaskOptions, 'onProgress'> {
  /** Called with each candidate. Return false to keep it. Default: any candidate may be removed. */
  filter?: ((object: T) => boolean | Promise<boolean>) | undefined;
  /** Remove nothing, and give what would be removed. Default false. */
  dryRun?: boolean | undefined;
}

/**
 * The options of `pruneImages`. An image that exceeds either limit is removed. `Infinity` lifts a limit. An unknown
 * option is a `TypeError`, and nothing is removed.
 */
export interface PruneImagesOptions extends PruneOptions<Image> {
  /** Images that have a name may be removed too. Default: true if `maxAge` or `maxSize` is given, otherwise false. */
  all?: boolean | undefined;
  /** Milliseconds. Remove the images whose `lastUsed()` is longer ago, and keep the others. Default: no limit. */
  maxAge?: number | undefined;
  /**
   * Bytes on the disk. Remove the least recently used images until the rest, with each layer counted once, take at most
   * this much. Those that must stay count too, so the limit may be out of reach. Default: no limit.
   */
  maxSize?: number | undefined;
}

/** What `pruneImages` or `pruneContainers` removed. */
export interface PruneResult {
  /** The images or containers, each with the names that it had. */
  removed: { id: string; names: string[] }[];
  /** The disk space that they took, with the layers that went with them. */
  bytes: number;
}

/** Takes one object and its layers if they are unused, and then gives its names. It runs under the lock. */
type Take = (removal: Removal) => Promise<string[] | undefined>;

type Shared = ReadonlySet<string | undefined>;

/** Carries out one call's removals, and adds up the result. */
class Pruning<T> {
  readonly result: PruneResult = { removed: [], bytes: 0 };
  readonly #sizes = new Map<string, number>();
  /** Collects what a dry run would remove. It is never committed. */
  readonly #dryRunRemoval: Removal;

  constructor(
    readonly store: Store,
    readonly options: PruneOptions<T>,
    ownKeys: readonly string[] = [],
  ) {
    // A warning would come too late: a misspelt limit or `dryRun` would have cost data.
    expectKeys('options', options, [...ownKeys, 'filter', 'dryRun', 'signal', 'onWarning']);
    expectBoolean('options.dryRun', options.dryRun ?? false);
    if (typeof (options.filter ?? Boolean) !== 'function')
      throw wrongArgument('options.filter', 'a function', options.filter);
    this.#dryRunRemoval = new Removal(store);
  }

  async allows(object: T): Promise<boolean> {
    throwIfAborted(this.options.signal);
    const ask = async () => (this.options.filter ? this.options.filter(object) : true);
    // An object that is damaged is left for `check`.
    return Boolean(await unlessGone(ask()));
  }

  async sizeOf({ kind, id }: Key): Promise<number> {
    const directory = this.store.directory(kind, id);
    const size = this.#sizes.get(directory) ?? (await storedBytes(this.store, directory, this.options.signal));
    this.#sizes.set(directory, size);
    return size;
  }

  /** Returns whether the object was removed. */
  async remove(id: string, take: Take): Promise<boolean> {
    const { store, options } = this;
    const { signal, dryRun } = options;
    // Sizes take too long to measure under the lock, and cannot be measured afterwards.
    const trial = dryRun ? this.#dryRunRemoval : new Removal(store);
    const earlier = trial.taken.length;
    let names = await store.locked(() => take(trial), signal);
    if (!names) return false;
    let taken = trial.taken.slice(earlier);
    for (const key of taken) await this.sizeOf(key);
    if (!dryRun) {
      const choose = async (removal: Removal): Promise<void> => {
        names = await take(removal);
      };
      taken = await removeObjects(store, choose, { signal });
    }
    if (!names) return false;
    this.result.removed.push({ id, names });
    for (const key of taken) this.result.bytes += await this.sizeOf(key);
    return true;
  }
}

/**
 * The layers that the kernel names in a mount which is not the store's own, such as that of a repository which has this
 * one as an additional store. Such a repository writes nothing here, so this is the only trace that it leaves.
 */
async function sharedLayers(store: Store): Promise<Shared> {
  const shared = new Set<string | undefined>();
  for (const { pid } of await readNamespaces()) {
    for (const line of (await readFile(`/proc/${pid}/mountinfo`, 'utf8').catch(() => '')).split('\n')) {
      if (line.split(' ')[4]?.startsWith(`${store.path('mount')}/`)) continue;
      for (const rest of line.split(`${store.path('layers')}/`).slice(1)) shared.add(rest.split('/', 1)[0]);
    }
  }
  return shared;
}

interface Candidate extends SizedImage {
  taker(shared: Shared): Take;
}

function imageTaker(store: Store, { key, layerId }: Image, usedAt: number, all: boolean, shared: Shared): Take {
  const isBusy = async (removal: Removal, id: string): Promise<boolean> => {
    const record = await findRecord(store, 'layer', id);
    if (record?.provisional) return true;
    // A layer of an additional store has no directory here, but may have a mount.
    return Boolean(await (record ? removal.activity({ kind: 'layer', id }) : removal.mountOf(id, true)));
  };
  const namesIfUnused = async (removal: Removal): Promise<string[] | undefined> => {
    if ((await lastUseOf(store, key.id)) !== usedAt || (await removal.obstacle(key))) return undefined;
    // A mount or a lease is the top layer's, so it keeps every image that has this top layer.
    if (layerId !== undefined && (shared.has(layerId) || (await isBusy(removal, layerId)))) return undefined;
    return currentNames(store, key);
  };
  return async (removal) => {
    const names = await unlessGone(namesIfUnused(removal));
    if (!names || (names.length > 0 && !all)) return undefined;
    removal.take(key);
    await removal.prune(layerId, shared);
    return names;
  };
}

async function surveyImages(repo: Repository, pruning: Pruning<Image>, all: boolean): Promise<Candidate[]> {
  const { store } = pruning;
  const [images, parents, candidates] = [await repo.images.list(), await layersBottomUp(store), [] as Candidate[]];
  for (const image of images) {
    const usedAt = await lastUseOf(store, image.id);
    if (usedAt === undefined) continue;
    const layers = new Set<string>();
    for (let id = image.layerId; id !== undefined && parents.has(id) && !layers.has(id); id = parents.get(id))
      layers.add(id);
    const isWanted = !all && (await unlessDamaged(image.names.list()))?.length !== 0;
    const [size, isSpare] = [await pruning.sizeOf(image.key), !isWanted && (await pruning.allows(image))];
    const taker = (shared: Shared): Take => imageTaker(store, image, usedAt, all, shared);
    candidates.push({ id: image.id, layers: [...layers], size, usedAt, isSpare, taker });
  }
  return candidates;
}

/**
 * Removes unused images, with the layers that only they have. Without a limit it removes all that have no name, or with
 * `all` every one. An image always stays while it has a container, is mounted, is being read, built on or lazily pulled
 * by any process, or belongs to an additional store.
 */
export function pruneImages(repo: Repository, options: PruneImagesOptions = {}): Promise<PruneResult> {
  return operation('pruneImages', async () => {
    checkOptions('pruneImages', options, findStore(repo));
    const store = storeOf(repo);
    const pruning = new Pruning(store, options, ['all', 'maxAge', 'maxSize']);
    const limits = expectLimits(options as Parameters<typeof expectLimits>[0]);
    const hasLimit = Object.keys(limits).length > 0;
    const { maxAge = hasLimit ? Infinity : 0, maxSize = Infinity } = limits;
    const bounds = { maxSize, usedSince: maxAge === 0 || maxSize === 0 ? Infinity : Date.now() - maxAge };
    let images = await surveyImages(repo, pruning, expectBoolean('options.all', options.all ?? hasLimit));
    const sizes = new Map<string, number>();
    if (maxSize < Infinity) {
      for (const id of images.flatMap(({ layers }) => layers))
        sizes.set(id, await pruning.sizeOf({ kind: 'layer', id }));
      // What must stay decides what else has to go, so it has to be known beforehand.
      const shared = await sharedLayers(store);
      for (const image of images)
        image.isSpare &&= Boolean(await store.locked(() => image.taker(shared)(new Removal(store)), options.signal));
    }
    for (let victims = chooseVictims(images, sizes, bounds); victims.length > 0; ) {
      const victim = victims.shift() as Candidate;
      // Read outside the lock, since users of an additional store do not take it.
      const take = victim.taker(await sharedLayers(store));
      if (await pruning.remove(victim.id, take)) images = images.filter((image) => image !== victim);
      else {
        victim.isSpare = false;
        if (!(await hasObject(store, { kind: 'image', id: victim.id })))
          images = images.filter((image) => image !== victim);
        victims = chooseVictims(images, sizes, bounds);
      }
    }
    return pruning.result;
  });
}

/**
 * Removes containers, with their changes and snapshots. One always stays while it is mounted, runs a command or is being
 * read by any process. Temporary containers are left to their processes, and to `gc`.
 */
export function pruneContainers(repo: Repository, options: PruneOptions<Container> = {}): Promise<PruneResult> {
  return operation('pruneContainers', async () => {
    checkOptions('pruneContainers', options, findStore(repo));
    const store = storeOf(repo);
    const pruning = new Pruning(store, options);
    for (const container of await repo.containers.list()) {
      if (container.temporary || !(await pruning.allows(container))) continue;
      const keys = [container.key, { kind: 'layer', id: container.layerId } as const];
      const take: Take = async (removal) => {
        const earlier = removal.taken.length;
        try {
          for (const key of keys) await removal.takeOrRefuse(key);
          return removal.taken.length > earlier ? await currentNames(store, container.key) : undefined;
        } catch (error) {
          if (!isDamage(error) && (error as OvermountError).code !== 'IN_USE') throw error;
          removal.taken.length = earlier;
          return undefined;
        }
      };
      if ((await pruning.remove(container.id, take)) && !options.dryRun) await noteUse(store, container.imageId);
    }
    return pruning.result;
  });
}
