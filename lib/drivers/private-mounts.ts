// For `privateMounts`: a directory is bound on itself and made private, so that what is mounted beneath it stays in this
// mount namespace. The homes are the repository's folders in which mounts last.

import { stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Lock } from '../sys/files/lock.js';
import { isMountPoint, MountFlags, mount, unmount } from '../sys/mounts/mount-calls.js';
import { readMountTable } from '../sys/mounts/mount-table.js';
import type { DriverContext } from './driver.js';

const HOMES = ['mount', 'shared'] as const;
type Home = (typeof HOMES)[number];

export const wantsPrivateMounts = (context: DriverContext): boolean => context.options.overlay?.privateMounts ?? false;

async function hasMounts(home: string): Promise<boolean> {
  return (await readMountTable()).some(({ target }) => target.startsWith(`${home}/`));
}

async function bindPrivately(target: string): Promise<void> {
  await mount({ source: target, target, flags: MountFlags.BIND });
  await mount({ target, flags: MountFlags.PRIVATE });
}

/** For mounts that last a moment, on or beneath `directory`. */
export async function privateDirectory(
  context: DriverContext,
  directory: string,
): Promise<AsyncDisposable | undefined> {
  if (!wantsPrivateMounts(context)) return undefined;
  await bindPrivately(directory);
  return { [Symbol.asyncDispose]: () => unmount(directory, { lazy: true }) };
}

/** Held while a bind mount comes or goes, and shared while something is mounted beneath its place. */
const lockHomes = (root: string, shared: boolean): Promise<Lock> => Lock.acquire(join(root, 'holds'), { shared });

export async function inMountHome<T>(context: DriverContext, name: Home, attach: () => Promise<T>): Promise<T> {
  const [home, isPrivate] = [join(context.root, name), wantsPrivateMounts(context)];
  using _turn = await lockHomes(context.root, !isPrivate);
  // A new mount would hide those that were made without it.
  if (isPrivate && !(await isMountPoint(home)) && !(await hasMounts(home))) await bindPrivately(home);
  return await attach();
}

async function releaseHome(root: string, name: Home): Promise<void> {
  const home = join(root, name);
  if (!(await isMountPoint(home))) return;
  using _turn = await lockHomes(root, false);
  // Someone else's mount here shows some other directory.
  const { root: shown = '' } = (await readMountTable()).findLast(({ target }) => target === home) ?? {};
  if (basename(shown) !== name || (await stat(home)).dev !== (await stat(root)).dev) return;
  // If it is busy, another process has come to use it, and will release it in its turn.
  if (!(await hasMounts(home))) await unmount(home).catch(() => {});
}

export async function releaseHomes(root: string): Promise<void> {
  for (const name of HOMES) await releaseHome(root, name);
}
