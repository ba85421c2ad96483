// Who uses a layer's files without a hold: a runtime that was started on its mount, a copy of a mount namespace, or a
// process with a file open after a lazy unmount. For an open overlay the kernel knows for certain, and /proc only supplies
// a name. For the rest /proc is all that there is, and it shows only the processes that we may look at.
import { existsSync } from 'node:fs';
import { readFile, readlink, stat } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { digestOf, hexOf } from '../../common/digest.js';
import { quote } from '../../common/text.js';
import { GUARD_SOURCE } from '../../drivers/index.js';
import {
  type MountEntry,
  type MountNamespace,
  readMountTable,
  readNamespaces,
  visibleProcesses,
} from '../../sys/mounts/mount-table.js';
import { mountNamespace } from '../../sys/process/process.js';
import type { Store } from '../store.js';
import { findMount, isBeingWritten, mountPathOf } from './hold-files.js';

export interface OutsideUse {
  /** Completes the sentence "it is ...". */
  reason: string;
  /** The user is a copy of a mount namespace, from which `force` can remove the mount. */
  copy?: boolean;
  /** The user is a starting runtime, which has a copy of every mount until it changes its root. */
  passing?: boolean;
}

interface MountUser {
  pid: number;
  /** Where it is mounted, if that is in our own namespace. */
  here?: string;
  /** It is mounted only at the layer's mount path, as in any copy of our namespace. */
  copy: boolean;
}

/** What the mount table shows as the source of a layer's overlay, wherever that is later bound. */
export async function sourceOf(store: Store, id: string): Promise<string> {
  const volume = await store.driver.volumes?.sourceOf(store.directory('layer', id));
  if (volume) return volume;
  const { dev, ino } = await stat(store.path());
  return `overmount-layer-${hexOf(digestOf(`${dev} ${ino} ${id}`)).slice(0, 16)}`;
}

async function isSameFile(...paths: [string, string]): Promise<boolean> {
  const [a, b] = await Promise.all(paths.map((path) => stat(path, { bigint: true }).catch(() => undefined)));
  return a !== undefined && a.dev === b?.dev && a.ino === b.ino;
}

/** Whether a mount is a bind of a layer's own files. Other repositories have layers with the same ID. */
async function isBindOf(store: Store, id: string, pid: number, { root, target }: MountEntry): Promise<boolean> {
  const inside = root.split(`/layers/${id}/`)[1];
  if (inside === undefined) return false;
  return isSameFile(`${store.directory('layer', id)}/${inside}`, `/proc/${pid}/root${target}`);
}

async function findUsers(store: Store, id: string, namespaces: MountNamespace[]): Promise<MountUser[]> {
  const [source, path, found] = [await sourceOf(store, id), mountPathOf(store, id), [] as MountUser[]];
  for (const { id: namespace, pid, table } of namespaces) {
    for (const entry of table) {
      const isOurs = entry.source === source || (entry.target === path && entry.source !== GUARD_SOURCE);
      if (!isOurs && !(await isBindOf(store, id, pid, entry))) continue;
      const copy = entry.target.endsWith(`/mount/${id}`);
      found.push({ pid, copy, ...(namespace === mountNamespace() && { here: entry.target }) });
    }
  }
  return found;
}

/** Finds the processes whose root is in a directory. A driver that copies has no mount that would be busy. */
async function chrootedInto(directory: string): Promise<MountUser[]> {
  const pids = await visibleProcesses();
  const roots = await Promise.all(pids.map((pid) => readlink(`/proc/${pid}/root`).catch(() => '')));
  return pids.filter((_, at) => roots[at]?.startsWith(`${directory}/`)).map((pid) => ({ pid, copy: false }));
}

const otherNamespaces = async (): Promise<MountNamespace[]> =>
  (await readNamespaces()).filter(({ id }) => id !== mountNamespace());

/**
 * Call it before a layer is unmounted here. What it gives tells afterwards whether another mount namespace still has the
 * mount. A copy may be using it by its path, and `runc exec` fails if that path is gone.
 */
export async function watchCopies(store: Store, id: string): Promise<() => Promise<boolean>> {
  // fuse-overlayfs cannot be told what source to show, so it is known by its device, which is reused once it is free.
  const ours = store.driver.overlays?.isFuse ? findMount(await readMountTable(), id) : undefined;
  const hasDevice = ({ table }: MountNamespace): boolean => table.some(({ device }) => device === ours?.device);
  const before = ours?.type.startsWith('fuse')
    ? (await otherNamespaces()).filter(hasDevice).map((each) => each.id)
    : [];
  return async () => {
    const others = await otherNamespaces();
    const hasFuse = others.some((each) => before.includes(each.id) && hasDevice(each));
    return hasFuse || (await findUsers(store, id, others)).length > 0;
  };
}

async function describe(seen: MountUser | undefined): Promise<OutsideUse> {
  if (!seen) {
    const reason =
      'still open after a lazy unmount, or mounted in another mount namespace that cannot be seen from here';
    return { reason };
  }
  if (seen.here) return { reason: `still mounted on ${quote(seen.here)}` };
  const name = (await readFile(`/proc/${seen.pid}/comm`, 'utf8').catch(() => '')).trimEnd();
  const where = seen.copy ? 'mounted in another mount namespace, that of' : 'in use by';
  const passing = seen.copy && /^(runc|crun|$)/.test(name);
  return { reason: `${where} process ${seen.pid} (${quote(name)})`, copy: seen.copy, passing };
}

/** Names a user of a layer that is known to have one. */
export async function describeUse(store: Store, id: string): Promise<OutsideUse> {
  const all = await findUsers(store, id, await readNamespaces());
  if (all.length === 0 && store.driver.devices)
    return { reason: 'still open as a block device, as in a virtual machine or after a lazy unmount' };
  return describe(all.find(({ copy }) => !copy) ?? all[0]);
}

/** Finds a user of a layer that has no holds. Nobody may be mounting the layer meanwhile. */
export async function findOutsideUse(store: Store, id: string): Promise<OutsideUse | undefined> {
  const written = await isBeingWritten(store, id);
  if (written !== undefined) return written ? describeUse(store, id) : undefined;
  // It has never been mounted.
  if (!existsSync(store.path('holds', id))) return undefined;
  const all = await findUsers(store, id, await readNamespaces());
  const [seen] = [...all.filter(({ copy }) => !copy), ...(await chrootedInto(store.directory('layer', id)))];
  return seen && describe(seen);
}

const RETRY_MS = { usual: 500, passing: 10_000 };

/**
 * Repeats `attempt` for a while, if it fails after telling `onUse` of an outside use. The kernel frees an ended
 * namespace's mounts a moment late. Each question leaves a line in its log, hence the growing pauses.
 */
export async function retryWhileInUse<T>(attempt: (onUse: (use: OutsideUse) => void) => Promise<T>): Promise<T> {
  for (let waited = 0, pause = 20; ; waited += pause, pause = Math.min(pause * 3, 1000)) {
    const uses: OutsideUse[] = [];
    try {
      return await attempt((use) => uses.push(use));
    } catch (error) {
      const use = uses.at(-1);
      if (!use || waited >= RETRY_MS[use.passing ? 'passing' : 'usual']) throw error;
    }
    await setTimeout(pause);
  }
}
