// Takes and gives up holds on a layer's mount. The first hold mounts it, and the last unmounts it.

import { existsSync } from 'node:fs';
import { mkdir, rm, rmdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError, tolerate } from '../../common/errors.js';
import { chainOf, detach, isAttached, keyOf, linkedPath, removeGuard, requireMounter } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import type { UnmountOptions } from '../../sys/mounts/mount-calls.js';
import { readMountTable, readNamespaces } from '../../sys/mounts/mount-table.js';
import { mountNamespace } from '../../sys/process/process.js';
import { resolveLayer } from '../records/records.js';
import type { Store } from '../store.js';
import { Lease } from '../transactions/lease.js';
import {
  findMount,
  type Hold,
  isBeingWritten,
  LEFT_FOR_OTHERS,
  mountPathOf,
  newHoldName,
  readHolds,
} from './hold-files.js';
import { describeUse, type OutsideUse, retryWhileInUse, sourceOf, watchCopies } from './outside-users.js';

/** A hold that this process has taken. */
export interface OwnHold {
  path: string;
  lock: Lock;
}

/** What becomes of the mount's copies in other namespaces. */
type Copies = 'keep' | 'keep-if-seen' | 'detach';

/**
 * Unmounts here, and removes the bare directory, so that a write to it fails. That also detaches the mount from the
 * same path in every other namespace. Where they are to keep it, the directory stays, under its guard.
 */
async function unmountLayer(store: Store, id: string, { lazy }: UnmountOptions, copies: Copies): Promise<void> {
  const target = mountPathOf(store, id);
  const isSeen = copies === 'keep-if-seen' ? await watchCopies(store, id) : async () => copies === 'keep';
  await detach(target, { lazy, keepGuard: true });
  if (existsSync(target) && !(await isSeen())) {
    await removeGuard(target);
    // What has been written there from a namespace that never had the mount is not ours to delete.
    await ifExists(rmdir(target)).catch(tolerate('ENOTEMPTY'));
  }
  await store.driver.mounter?.release(async () => {
    const top = await resolveLayer(store, id).catch(() => undefined);
    return top && chainOf(top).map(({ record }) => record.id);
  });
}

/** Unmounts a layer that nobody holds any more, and says whether it did. */
export async function reclaimMount(store: Store, id: string): Promise<boolean> {
  using turn = await ifExists(Lock.acquire(store.path('holds', id)));
  if (!turn) return false;
  // A namespace that was copied from a holder's has the mount too, and may be using it.
  if ((await readHolds(store, id, true)).live.length > 0) return false;
  const mounted = await isAttached(mountPathOf(store, id));
  if (mounted || existsSync(mountPathOf(store, id))) await unmountLayer(store, id, {}, 'keep-if-seen');
  return mounted;
}

/** Keeps others from mounting or unmounting a layer. */
export async function lockHolds(store: Store, id: string, signal: AbortSignal | undefined): Promise<Lock> {
  await mkdir(store.path('holds', id), { recursive: true, mode: 0o700 });
  return Lock.acquire(store.path('holds', id), { signal });
}

const isLeftForOthers = (store: Store, id: string): boolean => existsSync(store.path('holds', id, LEFT_FOR_OTHERS));

/** Whether the layer has a mount with the same settings. A mount with other settings and no holds is unmounted. */
async function isShareable(store: Store, id: string, settingsKey: string): Promise<[mounted: boolean, holds: Hold[]]> {
  const target = mountPathOf(store, id);
  const wasLeft = isLeftForOthers(store, id);
  const { live, dead } = await readHolds(store, id, true);
  const ours = live.filter(({ local }) => local || wasLeft);
  if (ours.some((hold) => hold.settingsKey !== settingsKey)) {
    const problem = `layer ${id} is mounted with another ID mapping or SELinux label; unmount it first`;
    throw new OvermountError('MOUNT_EXISTS', problem, { layer: id });
  }
  const wasOther = dead.some(
    (hold) => (wasLeft || hold.namespace === mountNamespace()) && hold.settingsKey !== settingsKey,
  );
  // The copy that a symlink leads to may be unfinished.
  if (ours.length === 0 && (wasOther || (await linkedPath(target)))) await unmountLayer(store, id, {}, 'keep');
  return [await isAttached(target), live];
}

/** Two overlay mounts that write to one directory corrupt each other's view of it. */
async function refuseSecondWriter(store: Store, id: string, holds: Hold[], onUse: (use: OutsideUse) => void) {
  const refuse = (reason: string): Error =>
    new OvermountError('MOUNT_EXISTS', `layer ${id} is ${reason}`, { layer: id });
  if (holds.length > 0) {
    const [theirs] = await readNamespaces(holds[0]?.namespace);
    throw refuse(`mounted for writing in another mount namespace${theirs ? `, that of process ${theirs.pid}` : ''}`);
  }
  // Every overlay makes this directory.
  if (!existsSync(join(store.directory('layer', id), 'work/work')) || !(await isBeingWritten(store, id))) return;
  const use = await describeUse(store, id);
  onUse(use);
  throw refuse(`${use.reason}; stop that first${use.copy ? ', or unmount with force' : ''}`);
}

interface Wanted {
  persistent: boolean;
  label: string | undefined;
  signal: AbortSignal | undefined;
}

export function acquireHold(store: Store, id: string, { persistent, signal, ...wanted }: Wanted): Promise<OwnHold> {
  return retryWhileInUse(async (onUse) => {
    using lease = await Lease.take(store, id, signal, { provisional: true });
    using _turn = await lockHolds(store, id, signal);
    const [target, { sealed, record }] = [mountPathOf(store, id), lease.layer];
    const [mapping, label] = [sealed ? store.mapping : record.mapping, wanted.label ?? record.label];
    const settingsKey = hexOf(digestOf(`${keyOf(mapping)} ${label}`)).slice(0, 16);
    const [mounted, holds] = await isShareable(store, id, settingsKey);
    if (!mounted && !sealed) await refuseSecondWriter(store, id, holds, onUse);
    const path = store.path('holds', id, newHoldName(settingsKey, persistent));
    const lock = await Lock.acquire(path, { create: true });
    if (persistent) lock[Symbol.dispose]();
    try {
      if (mounted) return { path, lock };
      await mkdir(target, { recursive: true, mode: 0o700 });
      const volatile = store.allowVolatile && (record.volatile ?? !store.durable);
      const source = await sourceOf(store, id);
      await requireMounter(store.driver).mount(lease.layer, target, { mapping, label, volatile, source, signal });
      return { path, lock };
    } catch (error) {
      using _lock = lock;
      await rm(path, { force: true });
      await unmountLayer(store, id, {}, holds.length > 0 ? 'keep' : 'keep-if-seen').catch(() => {});
      throw error;
    }
  });
}

/** The holds in other namespaces that might lose their mount through propagation if we unmounted ours. */
async function reachedByUnmount(id: string, foreign: Hold[]): Promise<Hold[]> {
  const ours = foreign.length > 0 ? findMount(await readMountTable(), id) : undefined;
  if (!ours?.propagation.some((tag) => tag.startsWith('shared:'))) return [];
  const namespaces = await readNamespaces();
  return foreign.filter((hold) => {
    const theirs = namespaces.find((namespace) => namespace.id === hold.namespace);
    return findMount(theirs?.table ?? [], id)?.propagation.length !== 0;
  });
}

/** The options for undoing a mount that others may share. */
export interface ForceUnmountOptions extends UnmountOptions {
  /** Unmount even if others are using the mount, and also in idle copies of this mount namespace. Default: false. */
  force?: boolean;
}

export interface ReleaseOptions extends ForceUnmountOptions {
  /** If this is the last hold, the mount's copies in other namespaces are known to be accidents, and go too. */
  detachCopies?: boolean;
  /** With `force`: also end the holds of namespaces that have the mount to themselves. */
  everywhere?: boolean;
}

async function release(
  store: Store,
  id: string,
  ownHold: OwnHold | undefined,
  options: ReleaseOptions,
): Promise<boolean> {
  using _turn = await Lock.acquire(store.path('holds', id));
  const { live } = await readHolds(store, id, true);
  const [local, foreign] = [live.filter((hold) => hold.local), live.filter((hold) => !hold.local)];
  const own = ownHold ? local.find(({ path }) => path === ownHold.path) : local.find(({ persistent }) => persistent);
  const isLastHere = options.force || local.every((hold) => hold === own);
  const reached = isLastHere ? await reachedByUnmount(id, foreign) : [];
  if (!isLastHere || (reached.length > 0 && !options.force)) {
    if (own) await rm(own.path, { force: true });
    // On a full disk this is left undone, and gc unmounts it instead of the last holder.
    if (isLastHere) await writeFile(store.path('holds', id, LEFT_FOR_OTHERS), '').catch(() => {});
    return true;
  }
  const isEvicted = (hold: Hold): boolean => hold.presumed || reached.includes(hold) || options.everywhere === true;
  const ended = [...local, ...(options.force ? foreign.filter(isEvicted) : [])];
  const detachCopies = options.force || options.detachCopies || isLeftForOthers(store, id);
  // A presumed hold may well be real, and then its namespace keeps its mount.
  const isHeld = ended.length < live.length || (!options.everywhere && foreign.some(({ presumed }) => presumed));
  await unmountLayer(store, id, options, isHeld ? 'keep' : detachCopies ? 'detach' : 'keep-if-seen');
  for (const hold of ended) await rm(hold.path, { force: true });
  if (!isHeld) await rm(store.path('holds', id, LEFT_FOR_OTHERS), { force: true });
  return false;
}

/**
 * Gives up a hold, or without one a persistent hold, and unmounts if that was the last. A hold stays if the
 * unmount fails. Returns whether the layer is still mounted.
 */
export async function releaseHold(store: Store, id: string, ownHold: OwnHold | undefined, options: ReleaseOptions) {
  // It may never have been mounted, or have been unmounted from outside and then removed.
  const mounted = (await ifExists(release(store, id, ownHold, options))) ?? false;
  ownHold?.lock[Symbol.dispose]();
  return mounted;
}
