// Counts a layer's mounts across processes. Each user has a file in holds/<id>/: locked, if it lasts as long as its
// process, or ending in ".keep", if it outlives it. A file "lazy" stands for whoever still has files open after a lazy
// unmount. Whether anything is mounted is always asked of the kernel. A symlink in place of a mount is the same in every
// namespace, and counts only while someone holds it.
import { randomBytes } from 'node:crypto';
import { mkdir, readdir, rename, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { digestOf, hexOf } from '../digest.js';
import { detach, isAttached, linkedPath } from '../drivers/attachment.js';
import { chainOf } from '../drivers/driver.js';
import { keyOf } from '../drivers/mapping.js';
import { ifExists, isNotExist, OvermountError } from '../errors.js';
import { Lock } from '../sys/lock.js';
import { isMountPoint, type UnmountOptions } from '../sys/mount.js';
import { readNamespaceTable } from '../sys/mount-table.js';
import { bootId, canSeeProcesses, mountNamespace, pidNamespace } from '../sys/process.js';
import { Lease } from './lease.js';
import { unlessDamaged } from './record-file.js';
import { findAnywhere, locate } from './records.js';
import type { Store } from './store.js';

const KEEP = '.keep';
const LAZY = 'lazy';

interface Hold {
  path: string;
  persistent: boolean;
  /** Made in this mount namespace. */
  local: boolean;
  /** Made where we cannot look, so it is only presumed to count. */
  presumed: boolean;
}

/** One user's share of a mount. */
export interface Share {
  path: string;
  lock: Lock;
}

export function mountPathOf(store: Store, id: string): string {
  return store.path('mount', id);
}

const isOfThisNamespace = (name: string): boolean => Number.parseInt(name, 10) === mountNamespace();

function isAbandoned(path: string): boolean {
  try {
    using lock = Lock.try(path, { shared: true });
    return lock !== undefined;
  } catch (error) {
    if (isNotExist(error)) return true;
    throw error;
  }
}

/** Undefined where the kernel keeps no such account, as for a sealed layer. */
async function isBeingWritten(store: Store, id: string): Promise<boolean | undefined> {
  if ((await unlessDamaged(findAnywhere(store, 'layer', id)))?.tar) return undefined;
  const asking = store.driver.isBeingWritten?.(store.directory('layer', id));
  return asking && ((await ifExists(asking)) ?? false);
}

/** Whether a hold counts, or undefined if there is no telling. */
async function isAlive(
  store: Store,
  id: string,
  name: string,
  mounted: boolean,
  local: boolean,
): Promise<boolean | undefined> {
  if (name === LAZY) return (await isBeingWritten(store, id)) ?? false;
  const [namespace, processes, boot] = name.split('_');
  if (boot !== bootId() || (local && !mounted)) return false;
  if (!name.endsWith(KEEP)) return !isAbandoned(store.path('holds', id, name));
  if (local) return true;
  // A persistent hold of another namespace counts while that still has the mount.
  const table = await readNamespaceTable(Number(namespace));
  if (table || canSeeProcesses(Number(processes)))
    return table?.some(({ target }) => target.endsWith(`/mount/${id}`)) ?? false;
  return isBeingWritten(store, id);
}

/** The holds that still count. With `sweep`, for which nobody else may be mounting the layer, the others are removed. */
async function liveHolds(store: Store, id: string, sweep = true): Promise<Hold[]> {
  const linked = (await linkedPath(mountPathOf(store, id))) !== undefined;
  const mounted = linked || (await isMountPoint(mountPathOf(store, id)));
  const holds: Hold[] = [];
  for (const name of (await ifExists(readdir(store.path('holds', id)))) ?? []) {
    const [path, local] = [store.path('holds', id, name), linked || isOfThisNamespace(name)];
    const alive = await isAlive(store, id, name, mounted, local);
    if (alive !== false) holds.push({ path, local, persistent: name.endsWith(KEEP), presumed: alive === undefined });
    else if (sweep) await rm(path, { force: true });
  }
  return holds;
}

export async function countHolds(store: Store, id: string): Promise<number> {
  return (await liveHolds(store, id, false)).filter(({ local }) => local).length;
}

/** Whether a layer is mounted here, or held in another namespace. */
export async function isMountedAnywhere(store: Store, id: string, sweep = false): Promise<boolean> {
  return (await isMountPoint(mountPathOf(store, id))) || (await liveHolds(store, id, sweep)).length > 0;
}

async function unmountLayer(store: Store, id: string, options: UnmountOptions): Promise<void> {
  await detach(mountPathOf(store, id), options);
  await store.driver.release?.(async () => {
    const top = await locate(store, id).catch(() => undefined);
    return top && chainOf(top).map(({ record }) => record.id);
  });
}

/** Unmounts a layer that nobody holds any more, and says whether it did. */
export async function reclaimMount(store: Store, id: string): Promise<boolean> {
  using turn = await ifExists(Lock.acquire(store.path('holds', id)));
  if (!turn) return false;
  const holds = await liveHolds(store, id);
  // A namespace that was copied from a holder's has the mount too, and may be using it.
  if (holds.length > 0 || !(await isAttached(mountPathOf(store, id)))) return false;
  await unmountLayer(store, id, {});
  return true;
}

async function lockHolds(store: Store, id: string, signal: AbortSignal | undefined): Promise<Lock> {
  await mkdir(store.path('holds', id), { recursive: true, mode: 0o700 });
  return Lock.acquire(store.path('holds', id), { signal });
}

/** Whether the layer is mounted in a way that can be shared. A mount that cannot be, and that nobody holds, goes. */
async function isShareable(store: Store, id: string, manner: string): Promise<[mounted: boolean, holds: Hold[]]> {
  const target = mountPathOf(store, id);
  const isOther = (name: string): boolean => name !== LAZY && name.split('_')[3] !== manner;
  const wasOther = (await readdir(store.path('holds', id))).filter(isOfThisNamespace).some(isOther);
  const holds = await liveHolds(store, id);
  const local = holds.filter((hold) => hold.local);
  if (local.some(({ path }) => isOther(basename(path)))) {
    const problem = `layer ${id} is mounted with another ID mapping or SELinux label; unmount it first`;
    throw new OvermountError('MOUNT_EXISTS', problem, { layer: id });
  }
  // The copy that a symlink leads to may be unfinished.
  if (local.length === 0 && (wasOther || (await linkedPath(target)))) await unmountLayer(store, id, {});
  return [await isAttached(target), holds];
}

interface Wanted {
  persistent: boolean;
  label: string | undefined;
  signal: AbortSignal | undefined;
}

export async function acquireShare(
  store: Store,
  id: string,
  { persistent, signal, ...wanted }: Wanted,
): Promise<Share> {
  using lease = await Lease.take(store, id, signal);
  using _turn = await lockHolds(store, id, signal);
  const [target, { sealed, record }] = [mountPathOf(store, id), lease.layer];
  const [mapping, label] = [sealed ? store.mapping : record.mapping, wanted.label ?? record.label];
  const manner = hexOf(digestOf(`${keyOf(mapping)} ${label}`)).slice(0, 16);
  const [mounted, holds] = await isShareable(store, id, manner);
  // Two overlay mounts that write to one directory corrupt each other's view of it.
  if (!mounted && !sealed && holds.length > 0) {
    const where = 'mounted for writing in another mount namespace, or still in use after a lazy unmount';
    throw new OvermountError('MOUNT_EXISTS', `layer ${id} is ${where}`, { layer: id });
  }
  const name = [
    mountNamespace(),
    pidNamespace(),
    bootId(),
    manner,
    randomBytes(8).toString('hex') + (persistent ? KEEP : ''),
  ].join('_');
  const path = join(store.path('holds', id), name);
  const lock = await Lock.acquire(path, { create: true });
  if (persistent) lock[Symbol.dispose]();
  const share = { path, lock };
  try {
    if (mounted) return share;
    await mkdir(target, { recursive: true, mode: 0o700 });
    const volatile = store.allowVolatile && (record.volatile ?? !store.durable);
    await store.driver.mount(lease.layer, target, { mapping, label, volatile, signal });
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

/** How a mount that others may share is undone. */
export interface ForceUnmountOptions extends UnmountOptions {
  /** Unmount whoever else is using the mount. */
  force?: boolean;
}

/**
 * Gives up a share, or without one a persistent share, and unmounts if that was the last. A share stays if the
 * unmount fails. Returns whether the layer is still mounted.
 */
export async function releaseShare(store: Store, id: string, share: Share | undefined, options: ForceUnmountOptions) {
  try {
    using _turn = await Lock.acquire(store.path('holds', id));
    const holds = (await liveHolds(store, id)).filter(({ local, presumed }) => local || (presumed && options.force));
    const own = share ? holds.find(({ path }) => path === share.path) : holds.find(({ persistent }) => persistent);
    const others = holds.filter((hold) => hold !== own);
    const last = options.force || others.length === 0;
    if (last) await unmountLayer(store, id, options);
    // Renamed, not made, so that it works on a full disk.
    if (last && options.lazy && holds[0] && store.driver.isBeingWritten)
      await rename(holds[0].path, store.path('holds', id, LAZY));
    for (const hold of last ? holds : own ? [own] : []) await rm(hold.path, { force: true });
    share?.lock[Symbol.dispose]();
    return !last;
  } catch (error) {
    // It has never been mounted, or it was unmounted from outside and then removed.
    if (!isNotExist(error)) throw error;
    share?.lock[Symbol.dispose]();
    return false;
  }
}
