// The directory of a temporary repository is locked by its maker, so whoever finds one unlocked may clear it away.
import { existsSync } from 'node:fs';
import { lstat, mkdtemp, readdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists } from '../../common/errors.js';
import { Lock } from '../../sys/files/lock.js';
import { removeTree } from '../../sys/io/batch.js';
import { unmount } from '../../sys/mounts/mount-calls.js';
import { readMountTable } from '../../sys/mounts/mount-table.js';
import { destroyVolumes } from '../format.js';

const PREFIX = 'overmount-temporary-';
const NAME = new RegExp(`^${PREFIX}[A-Za-z0-9]{6}$`);

/** Removes a directory, and the repository in its store/, after detaching every mount in it, even a busy one. */
export async function demolish(directory: string): Promise<void> {
  const mounts = (await readMountTable()).filter(({ target }) => target.startsWith(`${directory}/`));
  for (const { target } of mounts.reverse()) await unmount(target, { lazy: true });
  await destroyVolumes(join(directory, 'store'));
  await removeTree(directory);
}

export async function temporaryDirectoriesIn(parent: string): Promise<string[]> {
  const real = await realpath(parent);
  return (await readdir(real)).filter((name) => NAME.test(name)).map((name) => join(real, name));
}

/** Removes one if its maker is gone, and says whether it did. */
export async function removeIfAbandoned(directory: string): Promise<boolean> {
  const stats = await ifExists(lstat(directory));
  // Anyone may make a directory of this name.
  if (!stats?.isDirectory() || stats.uid !== process.geteuid?.()) return false;
  using abandoned = await ifExists((async () => Lock.try(directory))());
  if (!abandoned || !existsSync(directory)) return false;
  await demolish(directory);
  return true;
}

/** It first clears away those that dead processes have left. */
export async function makeTemporaryDirectory(parent: string): Promise<{ path: string } & AsyncDisposable> {
  // One that cannot be removed is left for gc to report, and a directory may allow writing without listing.
  for (const each of await temporaryDirectoriesIn(parent).catch(() => []))
    await removeIfAbandoned(each).catch(() => {});
  for (;;) {
    const path = await mkdtemp(join(await realpath(parent), PREFIX));
    const lock = await ifExists(Lock.acquire(path));
    const remove = async (): Promise<void> => {
      using _lock = lock;
      await demolish(path);
    };
    // Until it was locked, another process could take it for abandoned.
    if (lock && existsSync(path)) return { path, [Symbol.asyncDispose]: remove };
    lock?.[Symbol.dispose]();
  }
}
