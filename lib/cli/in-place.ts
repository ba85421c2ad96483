// Archives that are mounted where they lie. Their mount points, in the repository's in-place/, are all the state.
import { mkdir, readdir, rmdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { digestOf, hexOf } from '../common/digest.js';
import { ifExists } from '../common/errors.js';
import type { MountArchiveOptions } from '../index.js';
import type { Session } from './session.js';

const folderOf = ({ repo }: Session): string => join(repo.path, 'in-place');
const hashOf = (value: unknown): string => hexOf(digestOf(JSON.stringify(value))).slice(0, 16);

/** Mounts an archive, or reuses its mount if the file is unchanged. `path` is absolute. */
export async function mountInPlace(
  session: Session,
  path: string,
  choice: Pick<MountArchiveOptions, 'platform' | 'image'>,
) {
  const { ino, size, ctimeMs } = await stat(path);
  const target = join(folderOf(session), `${hashOf(path)}-${hashOf([ino, size, ctimeMs, choice])}`);
  const { isMountPoint } = await import('../sys/index.js');
  if (await isMountPoint(target)) return target;
  await mkdir(target, { recursive: true, mode: 0o700 });
  await session.library.mountArchive(path, { ...session.task, ...choice, target }).catch(async (error) => {
    await rmdir(target).catch(() => {});
    throw error;
  });
  return target;
}

export async function listInPlace(session: Session): Promise<string[]> {
  const names = (await ifExists(readdir(folderOf(session)))) ?? [];
  const mounted: string[] = [];
  for (const path of names.sort().map((name) => join(folderOf(session), name)))
    if (await (await import('../sys/index.js')).isMountPoint(path)) mounted.push(path);
  return mounted;
}

/**
 * Unmounts by the archive's path or the mount's, or everything if no path is given. Returns false if nothing matched.
 */
export async function unmountInPlace(
  session: Session,
  path: string | undefined,
  lazy: boolean | undefined,
): Promise<boolean> {
  const folder = folderOf(session);
  const names = (await ifExists(readdir(folder))) ?? [];
  const chosen = names.filter(
    (name) => path === undefined || name.startsWith(hashOf(path)) || join(folder, name) === path,
  );
  let found = false;
  for (const target of chosen.map((name) => join(folder, name))) {
    const { isMountPoint, unmount } = await import('../sys/index.js');
    // Two commands at once may both have mounted it.
    for (; await isMountPoint(target); found = true) await unmount(target, { lazy });
    await ifExists(rmdir(target));
  }
  return found;
}
