// Counts a layer's mounts across processes. Each user has a file in holds/<id>/: locked, if it lasts as long as its
// process, or ending in ".keep", if it outlives it. Whether anything is mounted is always asked of the kernel.
import { randomBytes } from 'node:crypto';
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, isNotExist, OvermountError } from '../errors.js';
import { Lock } from '../sys/lock.js';
import { isMountPoint, type UnmountOptions, unmount } from '../sys/mount.js';
import { mountNamespace } from '../sys/process.js';
import { Lease } from './lease.js';
import type { Store } from './store.js';

const KEEP = '.keep';

interface Hold {
  path: string;
  persistent: boolean;
  /** Made in this mount namespace. */
  local: boolean;
}

/** One user's share of a mount. */
export interface Share {
  path: string;
  lock: Lock | undefined;
}

export function mountPathOf(store: Store, id: string): string {
  return store.path('mount', id);
}

function isAbandoned(path: string): boolean {
  try {
    using lock = Lock.try(path);
    return lock !== undefined;
  } catch (error) {
    if (isNotExist(error)) return true;
    throw error;
  }
}

/** The holds that still count. The others are removed. */
async function liveHolds(store: Store, id: string): Promise<Hold[]> {
  const mounted = await isMountPoint(mountPathOf(store, id));
  const holds: Hold[] = [];
  for (const name of (await ifExists(readdir(store.path('holds', id)))) ?? []) {
    const path = store.path('holds', id, name);
    const hold = { path, persistent: name.endsWith(KEEP), local: name.startsWith(`${mountNamespace()}-`) };
    if ((hold.local && !mounted) || (!hold.persistent && isAbandoned(path))) await rm(path, { force: true });
    else holds.push(hold);
  }
  return holds;
}

/** Whether a layer is mounted here, or by a running process anywhere. Call it with no mount of it under way. */
export async function isMountedAnywhere(store: Store, id: string): Promise<boolean> {
  return (await isMountPoint(mountPathOf(store, id))) || (await liveHolds(store, id)).some((hold) => !hold.persistent);
}

async function lockHolds(store: Store, id: string): Promise<Lock> {
  await mkdir(store.path('holds', id), { recursive: true, mode: 0o700 });
  return Lock.acquire(store.path('holds', id));
}

export async function acquireShare(store: Store, id: string, persistent: boolean): Promise<Share> {
  using lease = await Lease.take(store, id);
  using _turn = await lockHolds(store, id);
  const target = mountPathOf(store, id);
  const holds = await liveHolds(store, id);
  const mounted = await isMountPoint(target);
  // Two overlay mounts that write to one directory corrupt each other's view of it.
  if (!mounted && !lease.layer.sealed && holds.some((hold) => !hold.persistent)) {
    throw new OvermountError('MOUNT_EXISTS', `layer ${id} is mounted for writing in another mount namespace`, {
      layer: id,
    });
  }
  const name = `${mountNamespace()}-${randomBytes(8).toString('hex')}${persistent ? KEEP : ''}`;
  const path = join(store.path('holds', id), name);
  await writeFile(path, '', { mode: 0o600 });
  const share = { path, lock: persistent ? undefined : Lock.try(path) };
  try {
    await mkdir(target, { recursive: true, mode: 0o700 });
    if (!mounted) await store.driver.mount(lease.layer, target, store.path('empty'));
    return share;
  } catch (error) {
    await forget(share);
    throw error;
  }
}

async function forget({ path, lock }: Share): Promise<void> {
  using _lock = lock;
  await rm(path, { force: true });
}

export interface ReleaseOptions extends UnmountOptions {
  /** Unmount whoever else is using the mount. */
  force?: boolean;
}

/**
 * Gives up a share, or without one a persistent share, and unmounts if that was the last. A share stays if the
 * unmount fails. Returns whether the layer is still mounted.
 */
export async function releaseShare(store: Store, id: string, share: Share | undefined, options: ReleaseOptions) {
  const target = mountPathOf(store, id);
  try {
    using _turn = await Lock.acquire(store.path('holds', id));
    const holds = (await liveHolds(store, id)).filter(({ local }) => local);
    const own = share ? holds.find(({ path }) => path === share.path) : holds.find(({ persistent }) => persistent);
    const others = holds.filter((hold) => hold !== own);
    const last = options.force || others.length === 0;
    if (last) await unmount(target, options);
    for (const hold of last ? holds : own ? [own] : []) await rm(hold.path, { force: true });
    share?.lock?.[Symbol.dispose]();
    return !last;
  } catch (error) {
    // It has never been mounted, or it was unmounted from outside and then removed.
    if (!isNotExist(error)) throw error;
    share?.lock?.[Symbol.dispose]();
    return false;
  }
}
