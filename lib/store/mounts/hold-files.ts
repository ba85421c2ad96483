// Counts a layer's mounts across processes. Each user has a file in holds/<id>/: locked, if it lasts as long as its
// process, or ending in ".keep", if it outlives it. Whether anything is mounted is always asked of the kernel. A symlink
// in place of a mount is the same in every namespace, and counts only while someone holds it.
import { randomBytes } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { isNotExist } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { GUARD_SOURCE, isMounted, linkedPath } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { type MountEntry, readNamespaces } from '../../sys/mounts/mount-table.js';
import { bootId, canSeeProcesses, mountNamespace, pidNamespace } from '../../sys/process/process.js';
import { unlessDamaged } from '../records/record-file.js';
import { findAnywhere } from '../records/records.js';
import type { Store } from '../store.js';

const KEEP = '.keep';
/** A marker among the holds: some namespace has kept the mount only because holders in other namespaces need it. */
export const LEFT_FOR_OTHERS = 'left-for-others';

export interface Hold {
  path: string;
  namespace: number;
  /** A hash of the mount's ID mapping and SELinux label. */
  settingsKey: string | undefined;
  persistent: boolean;
  /** Made in this mount namespace. */
  local: boolean;
  /** Taken in a namespace that we cannot see, so it is assumed to be alive. */
  presumed: boolean;
}

export function mountPathOf(store: Store, id: string): string {
  return store.path('mount', id);
}

export function newHoldName(settingsKey: string, persistent: boolean): string {
  const unique = randomBytes(8).toString('hex') + (persistent ? KEEP : '');
  return [mountNamespace(), pidNamespace(), bootId(), settingsKey, unique].join('_');
}

/** A layer's mount in the table of a namespace, which may have the repository at another path. */
export function findMount(table: MountEntry[], id: string): MountEntry | undefined {
  return table.findLast(({ target, source }) => target.endsWith(`/mount/${id}`) && source !== GUARD_SOURCE);
}

/** Whether any mount writes to a layer. Undefined if the kernel cannot tell, as for a sealed layer. */
export async function isBeingWritten(store: Store, id: string): Promise<boolean | undefined> {
  if ((await unlessDamaged(findAnywhere(store, 'layer', id)))?.tar) return undefined;
  const asking = store.driver.mounter?.isBeingWritten(store.directory('layer', id));
  return asking?.catch((error) => (isNotExist(error) ? false : Promise.reject(error)));
}

/** Whether a hold is alive, or undefined if that cannot be determined. */
async function isAlive(
  store: Store,
  id: string,
  name: string,
  hold: Omit<Hold, 'presumed'>,
): Promise<boolean | undefined> {
  const [, processes, boot] = name.split('_');
  if (boot !== bootId()) return false;
  if (!hold.persistent) return Lock.isHeld(hold.path);
  if (hold.local) return true;
  // A persistent hold of another namespace counts while that still has the mount.
  const [theirs] = await readNamespaces(hold.namespace);
  if (theirs || canSeeProcesses(Number(processes))) return findMount(theirs?.table ?? [], id) !== undefined;
  return isBeingWritten(store, id);
}

/** Reads a layer's holds. `sweep` removes the dead ones, and requires that nobody else is mounting the layer. */
export async function readHolds(store: Store, id: string, sweep: boolean): Promise<{ live: Hold[]; dead: Hold[] }> {
  const linked = (await linkedPath(mountPathOf(store, id))) !== undefined;
  const mounted = linked || (await isMounted(mountPathOf(store, id)));
  const names = await namesIn(store.path('holds', id));
  const [live, dead]: [Hold[], Hold[]] = [[], []];
  for (const name of names.filter((each) => each !== LEFT_FOR_OTHERS)) {
    const [namespace, path] = [Number.parseInt(name, 10), store.path('holds', id, name)];
    const local = linked || namespace === mountNamespace();
    const hold = { path, namespace, settingsKey: name.split('_')[3], persistent: name.endsWith(KEEP), local };
    const alive = local && !mounted ? false : await isAlive(store, id, name, hold);
    (alive === false ? dead : live).push({ ...hold, presumed: alive === undefined });
  }
  for (const { path } of sweep ? dead : []) await rm(path, { force: true });
  if (sweep && live.length === 0 && names.includes(LEFT_FOR_OTHERS))
    await rm(store.path('holds', id, LEFT_FOR_OTHERS), { force: true });
  return { live, dead };
}

export async function countHolds(store: Store, id: string): Promise<number> {
  return (await readHolds(store, id, false)).live.filter(({ local }) => local).length;
}

/** Whether a layer is mounted here, or held in another namespace. */
export async function isMountedAnywhere(store: Store, id: string, sweep = false): Promise<boolean> {
  const target = mountPathOf(store, id);
  return (await isMounted(target)) || (await readHolds(store, id, sweep)).live.length > 0;
}
