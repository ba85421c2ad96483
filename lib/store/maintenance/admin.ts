// Operations on a whole repository: its mounts, shutdown, wipe and status.

import { readdir, statfs } from 'node:fs/promises';
import { isWithin } from '../../archive/path.js';
import { operation } from '../../common/errors.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type DriverName, type Feature, isMounted, linkedPath, probeFeatures } from '../../drivers/index.js';
import { readMountTable } from '../../sys/mounts/mount-table.js';
import { trimCache } from '../build-cache/trim.js';
import { fallbackOf, versionOf } from '../format.js';
import { countHolds, mountPathOf } from '../mounts/hold-files.js';
import { type ForceUnmountOptions, reclaimMount, releaseHold } from '../mounts/holds.js';
import type { Repository } from '../objects/repository.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { idsOf, layersBottomUp } from '../records/records.js';
import { isId, type Key, KINDS, type ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { removeObjects } from '../transactions/removal.js';
import { collect } from './gc.js';

/** A layer that is mounted. */
export interface MountInfo {
  /** The layer's ID. */
  layerId: string;
  /** Where the layer is mounted. */
  path: string;
  /** How many mounts of the layer are open: those of living processes, and persistent ones. */
  users: number;
}

/** What `status` reports about a repository and this machine. */
export interface Status {
  /** The repository's absolute path. */
  path: string;
  /** The repository's driver. */
  driver: DriverName;
  /** Why the repository did not get a better driver when it was made. Absent if it got the first choice. */
  fallback?: string;
  /** The version of the repository's format on disk. */
  formatVersion: number;
  /** The type of the filesystem that holds the repository. */
  filesystem: string;
  /** The free space on that filesystem. */
  freeBytes: number;
  /** How many layers there are. */
  layers: number;
  /** How many images there are. */
  images: number;
  /** How many containers there are. */
  containers: number;
  /** How many layers are mounted. */
  mounts: number;
  /** The paths of the additional stores that could be read. */
  additionalStores: string[];
  /** What this machine can do, as `probeFeatures` reports it. */
  features: Feature[];
}

const idsWithMountPaths = async (store: Store) => (await readdir(store.path('mount'))).filter(isId).sort();

async function mountsOf(store: Store): Promise<MountInfo[]> {
  const mounts: MountInfo[] = [];
  for (const layerId of await idsWithMountPaths(store)) {
    const path = mountPathOf(store, layerId);
    const linked = await linkedPath(path);
    if (linked || (await isMounted(path)))
      mounts.push({ layerId, path: linked ?? path, users: await countHolds(store, layerId) });
  }
  return mounts;
}

/** Lists the repository's layers that are mounted in this mount namespace. */
export function listMounts(repo: Repository): Promise<MountInfo[]> {
  return operation('listMounts', async () => mountsOf(storeOf(repo)));
}

async function unmountAll(store: Store, options: ForceUnmountOptions): Promise<MountInfo[]> {
  const failures: unknown[] = [];
  for (const layerId of await idsWithMountPaths(store)) {
    const step = options.force ? releaseHold(store, layerId, undefined, options) : reclaimMount(store, layerId);
    await step.catch((error) => failures.push(error));
  }
  await store.driver.mounter?.release();
  if (failures.length > 0) throw failures[0];
  return mountsOf(store);
}

/** Unmounts the layers that nobody is using, or with `force` all layers. Gives the mounts that are left. */
export function shutdown(repo: Repository, options: ForceUnmountOptions = {}): Promise<MountInfo[]> {
  return operation('shutdown', async () => {
    checkOptions('shutdown', options, findStore(repo));
    const left = await unmountAll(storeOf(repo), options);
    await storeOf(repo).driver.devices?.deactivateIdle();
    return left;
  });
}

/**
 * Unmounts and removes every container, image and layer, damaged ones too, and the build cache. Fails if a mount is
 * busy, or if other work is under way.
 */
export function wipe(repo: Repository): Promise<void> {
  return operation('wipe', async () => {
    const store = storeOf(repo);
    await unmountAll(store, { force: true });
    // In rounds, since each object that is being removed holds a descriptor.
    const PER_ROUND = 256;
    for (let more = true, first = true; more; first = false) {
      const taken = await removeObjects(store, async (removal) => {
        const keys: Key[] = [];
        for (const kind of KINDS.toReversed()) {
          const ids = kind === 'layer' ? [...(await layersBottomUp(store)).keys()].reverse() : await idsOf(store, kind);
          for (const id of ids) keys.push({ kind, id });
        }
        for (const key of first ? keys : keys.slice(0, PER_ROUND))
          await removal.refuse(key, await removal.activity(key));
        for (const key of keys.slice(0, PER_ROUND)) removal.take(key);
      });
      more = taken.length === PER_ROUND;
    }
    await trimCache(store, { maxSize: 0, maxAge: 0 });
    const [failure] = (await collect(store)).errors;
    if (failure) throw failure;
  });
}

/** Reports what the repository holds, and what this machine can do. */
export function status(repo: Repository): Promise<Status> {
  return operation('status', async () => {
    const store = storeOf(repo);
    const count = async (kind: ObjectKind): Promise<number> => (await idsOf(store, kind)).length;
    const above = (await readMountTable()).filter(({ target }) => isWithin(store.root.slice(1), target.slice(1)));
    const fallback = await fallbackOf(store.root);
    const { bavail, bsize } = await statfs(store.root);
    return {
      path: store.root,
      driver: repo.driver,
      ...(fallback !== undefined && { fallback }),
      formatVersion: await versionOf(store),
      filesystem: above.toSorted((a, b) => a.target.length - b.target.length).at(-1)?.type ?? 'unknown',
      freeBytes: bavail * bsize,
      layers: await count('layer'),
      images: await count('image'),
      containers: await count('container'),
      mounts: (await mountsOf(store)).length,
      additionalStores: store.additional.map(({ path }) => path),
      features: await probeFeatures(),
    };
  });
}
