// A private bind mount of mount/ on itself, so that what is mounted beneath it stays in this mount namespace.

import { stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Lock } from '../sys/lock.js';
import { isMountPoint, MountFlags, mount, unmount } from '../sys/mount.js';
import { readMountTable } from '../sys/mount-table.js';

async function hasMounts(home: string): Promise<boolean> {
  return (await readMountTable()).some(({ target }) => target.startsWith(`${home}/`));
}

async function makePrivate(root: string): Promise<void> {
  const target = join(root, 'mount');
  // A new mount would hide those that were made without it.
  if ((await isMountPoint(target)) || (await hasMounts(target))) return;
  await mount({ source: target, target, flags: MountFlags.BIND });
  await mount({ target, flags: MountFlags.PRIVATE });
}

/** Held while the bind mount comes or goes, and shared while something is mounted beneath its place. */
const lockHome = (root: string, shared: boolean): Promise<Lock> => Lock.acquire(join(root, 'holds'), { shared });

export async function inMountHome(root: string, isPrivate: boolean, attach: () => Promise<void>): Promise<void> {
  using _turn = await lockHome(root, !isPrivate);
  if (isPrivate) await makePrivate(root);
  await attach();
}

export async function releasePrivate(root: string): Promise<void> {
  const home = join(root, 'mount');
  if (!(await isMountPoint(home))) return;
  using _turn = await lockHome(root, false);
  // Someone else's mount here shows some other directory.
  const { root: shown = '' } = (await readMountTable()).findLast(({ target }) => target === home) ?? {};
  if (basename(shown) !== 'mount' || (await stat(home)).dev !== (await stat(root)).dev) return;
  // If it is busy, another process has come to use it, and will release it in its turn.
  if (!(await hasMounts(home))) await unmount(home).catch(() => {});
}
