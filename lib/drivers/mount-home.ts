// A private bind mount of mount/ on itself, so that what is mounted beneath it stays in this mount namespace.
import { join } from 'node:path';
import { isMountPoint, MountFlags, mount, unmount } from '../sys/mount.js';
import { readMountTable } from '../sys/mount-table.js';

async function hasMounts(home: string): Promise<boolean> {
  return (await readMountTable()).some(({ target }) => target.startsWith(`${home}/`));
}

export async function makePrivate(root: string): Promise<void> {
  const target = join(root, 'mount');
  // A new mount would hide those that were made without it.
  if ((await isMountPoint(target)) || (await hasMounts(target))) return;
  await mount({ source: target, target, flags: MountFlags.BIND });
  await mount({ target, flags: MountFlags.PRIVATE });
}

export async function releasePrivate(root: string): Promise<void> {
  const home = join(root, 'mount');
  // If it is busy, another process has come to use it, and will release it in its turn.
  if ((await isMountPoint(home)) && !(await hasMounts(home))) await unmount(home).catch(() => {});
}
