// For `privateMounts`: a directory is bound on itself and made private, so that what is mounted beneath it stays in this
// mount namespace. That is done to mount/ and shared/, the folders that have lasting mounts.

import { stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Lock } from '../sys/files/lock.js';
import { isMountPoint, MountFlags, mount, unmount } from '../sys/mounts/mount-calls.js';
import { readMountTable } from '../sys/mounts/mount-table.js';
import type { DriverContext } from './driver.js';

const FOLDERS = ['mount', 'shared'] as const;
type MountFolder = (typeof FOLDERS)[number];

export const wantsPrivateMounts = (context: DriverContext): boolean => context.options.overlay?.privateMounts ?? false;

async function hasMounts(folder: string): Promise<boolean> {
  return (await readMountTable()).some(({ target }) => target.startsWith(`${folder}/`));
}

async function bindPrivately(target: string): Promise<void> {
  await mount({ source: target, target, flags: MountFlags.BIND });
  await mount({ target, flags: MountFlags.PRIVATE });
}

/** Makes `directory` private until the result is disposed of, for short-lived mounts on or beneath it. */
export async function privateDirectory(
  context: DriverContext,
  directory: string,
): Promise<AsyncDisposable | undefined> {
  if (!wantsPrivateMounts(context)) return undefined;
  await bindPrivately(directory);
  return { [Symbol.asyncDispose]: () => unmount(directory, { lazy: true }) };
}

/** Exclusive while a folder's bind mount is added or removed, and shared while mounting beneath the folder. */
const lockFolders = (root: string, shared: boolean): Promise<Lock> => Lock.acquire(join(root, 'holds'), { shared });

export async function inMountFolder<T>(
  context: DriverContext,
  name: MountFolder,
  attach: () => Promise<T>,
): Promise<T> {
  const [folder, isPrivate] = [join(context.root, name), wantsPrivateMounts(context)];
  using _turn = await lockFolders(context.root, !isPrivate);
  // A new mount would hide those that were made without it.
  if (isPrivate && !(await isMountPoint(folder)) && !(await hasMounts(folder))) await bindPrivately(folder);
  return await attach();
}

async function releaseFolder(root: string, name: MountFolder): Promise<void> {
  const folder = join(root, name);
  if (!(await isMountPoint(folder))) return;
  using _turn = await lockFolders(root, false);
  // Only unmount our own bind mount, which shows the folder itself.
  const { root: shown = '' } = (await readMountTable()).findLast(({ target }) => target === folder) ?? {};
  if (basename(shown) !== name || (await stat(folder)).dev !== (await stat(root)).dev) return;
  // If it is busy, another process has come to use it, and will release it in its turn.
  if (!(await hasMounts(folder))) await unmount(folder).catch(() => {});
}

export async function releaseMountFolders(root: string): Promise<void> {
  for (const name of FOLDERS) await releaseFolder(root, name);
}
