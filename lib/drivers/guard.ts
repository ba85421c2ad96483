// A guard is an empty, read-only tmpfs beneath a writable mount. If that mount is taken away, a write to its path fails
// instead of landing in the bare directory. No mode would stop root, and the immutable flag would outlast a reboot and
// defeat `rm -rf`.
import { statfs } from 'node:fs/promises';
import { isMountPoint, MountFlags, mount, unmount } from '../sys/mounts/mount-calls.js';

/** What the mount table shows as a guard's source. */
export const GUARD_SOURCE = 'overmount-guard';
const TMPFS_MAGIC = 0x01021994;

/** Whether the topmost mount on `target` is a guard. */
export async function isGuard(target: string): Promise<boolean> {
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
