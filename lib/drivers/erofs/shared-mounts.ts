// The EROFS mounts of layers, in shared/<id>/, which images share so that they share a page cache too. An overlay mount
// keeps its layers alive by itself, so releasing one too early loses only the sharing.
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { ifExists } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { Lock } from '../../sys/files/lock.js';
import { removeTree } from '../../sys/io/batch.js';
import { isMountPoint, unmount } from '../../sys/mounts/mount-calls.js';
import type { DriverContext } from '../driver.js';
import { isMounted } from '../mount-path.js';
import { inMountFolder } from '../private-mounts.js';
import { type ErofsFiles, mountErofs } from './mount.js';

const folderOf = ({ root }: DriverContext): string => join(root, 'shared');

/** Hold this from the first `useShared` until the overlay is mounted. */
export async function lockShared(context: DriverContext): Promise<Lock> {
  await mkdir(folderOf(context), { recursive: true, mode: 0o700 });
  return Lock.acquire(folderOf(context));
}

/** Mounts a layer for the overlay at `target`, unless it is mounted already, and returns its path. */
export async function useShared(
  context: DriverContext,
  id: string,
  files: ErofsFiles,
  target: string,
): Promise<string> {
  const [path, users] = [join(folderOf(context), id, 'fs'), join(folderOf(context), id, 'users')];
  await Promise.all([path, users].map((each) => mkdir(each, { recursive: true })));
  await writeFile(join(users, basename(target)), '');
  if (!(await isMountPoint(path))) await inMountFolder(context, 'shared', () => mountErofs(files, path));
  return path;
}

async function isUsed(context: DriverContext, id: string): Promise<boolean> {
  const users = join(folderOf(context), id, 'users');
  for (const user of await namesIn(users)) {
    if (await isMounted(join(context.root, 'mount', user))) return true;
    await rm(join(users, user), { force: true });
  }
  return false;
}

/** With the lock held: unmounts those of these layers, or of all, that no mounted overlay uses. */
export async function sweepShared(context: DriverContext, ids?: readonly string[]): Promise<void> {
  for (const id of ids ?? (await readdir(folderOf(context)))) {
    if (await isUsed(context, id)) continue;
    await unmount(join(folderOf(context), id, 'fs'), { lazy: true });
    await removeTree(join(folderOf(context), id));
  }
}

export async function releaseShared(context: DriverContext, ids?: () => Promise<readonly string[] | undefined>) {
  using lock = await ifExists(Lock.acquire(folderOf(context)));
  if (lock) await sweepShared(context, await ids?.());
}
