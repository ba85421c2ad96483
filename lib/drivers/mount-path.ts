// What stands at a layer's mount path: a mount, a guard or, from a driver that copies, a symlink to the files.
//
// A guard is an empty, read-only tmpfs beneath a writable mount. If that mount is taken away, a write to its path fails
// instead of landing in the bare directory. No mode would stop root, and the immutable flag would outlast a reboot and
// defeat `rm -rf`.

import { randomBytes } from 'node:crypto';
import { mkdir, readlink, rmdir, statfs, symlink, unlink } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { ifExists, OvermountError, tolerate } from '../common/errors.js';
import { removeTree } from '../sys/io/batch.js';
import { isMountPoint, MountFlags, mount, type UnmountOptions, unmount } from '../sys/mounts/mount-calls.js';
import { copiesOf } from './copies.js';

/** What the mount table shows as a guard's source. */
export const GUARD_SOURCE = 'overmount-guard';
const TMPFS_MAGIC = 0x01021994;

/** Whether the topmost mount on `target` is a guard. */
async function isGuard(target: string): Promise<boolean> {
  // A FUSE mount whose program has died cannot answer.
  const stats = await statfs(target).catch(() => undefined);
  return stats?.type === TMPFS_MAGIC && stats.files === 1;
}

/** Whether something other than a guard is mounted on `target`. */
export async function isMounted(target: string): Promise<boolean> {
  return (await isMountPoint(target)) && !(await isGuard(target));
}

export async function addGuard(target: string): Promise<void> {
  if (await isGuard(target)) return;
  const data = 'nr_inodes=1,size=4k,mode=0500';
  await mount({ source: GUARD_SOURCE, type: 'tmpfs', target, flags: MountFlags.RDONLY, data });
}

export async function removeGuard(target: string): Promise<void> {
  // Propagation can stack another namespace's guard with ours. Lazily, since a process may have wandered in.
  while (await isGuard(target)) await unmount(target, { lazy: true });
}

const THROWAWAY = 'mounted-';

/** Where the symlink at a mount path leads, if there is one. */
export async function linkedPath(target: string): Promise<string | undefined> {
  const link = await ifExists(readlink(target)).catch(tolerate('EINVAL'));
  return link && resolve(dirname(target), link);
}

export async function isAttached(target: string): Promise<boolean> {
  return (await linkedPath(target)) !== undefined || isMounted(target);
}

export async function link(target: string, path: string): Promise<void> {
  await rmdir(target);
  await symlink(relative(dirname(target), path), target);
}

/** Links to a copy that `fill` makes, and that goes with the link. The link comes first, so that a crash leaves no orphan. */
export async function linkToCopy(target: string, directory: string, fill: (path: string) => Promise<void>) {
  const path = join(copiesOf(directory), THROWAWAY + randomBytes(8).toString('hex'));
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await link(target, path);
  await fill(path).catch(async (error) => {
    await detach(target, {});
    throw error;
  });
}

export async function detach(target: string, options: UnmountOptions & { keepGuard?: boolean }): Promise<void> {
  const path = await linkedPath(target);
  if (path === undefined) {
    if (!(await isGuard(target))) await unmount(target, { lazy: options.lazy });
    return options.keepGuard ? undefined : removeGuard(target);
  }
  if (basename(path).startsWith(THROWAWAY) && basename(dirname(path)) === 'copies') await removeTree(path);
  await unlink(target);
}

/** Waits for a mount. Returns false if the kernel, the filesystem or this process's privilege rules it out. */
export function attempt(mounting: Promise<unknown>): Promise<boolean> {
  const isRefusal = (error: unknown): boolean =>
    error instanceof OvermountError &&
    ['EPERM', 'EACCES', 'ENOSYS', 'EINVAL', 'ENOTSUP', 'ENOSPC'].includes(error.systemCode ?? '');
  return mounting.then(
    () => true,
    (error) => (isRefusal(error) ? false : Promise.reject(error)),
  );
}
