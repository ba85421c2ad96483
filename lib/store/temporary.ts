// The directories of temporary repositories. Each is locked by the process that made it, so an unlocked one is abandoned.
import { existsSync } from 'node:fs';
import { lstat, mkdir, mkdtemp, readdir, realpath } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { ifExists } from '../common/errors.js';
import { expectInteger } from '../common/expect.js';
import { attempt, DEFAULT_DRIVERS, unfitFilesystemOf } from '../drivers/index.js';
import { Lock } from '../sys/files/lock.js';
import { removeTree } from '../sys/io/batch.js';
import { mount, unmount } from '../sys/mounts/mount-calls.js';
import { readMountTable } from '../sys/mounts/mount-table.js';
import { destroyVolumes, FORMAT_FILE } from './format.js';
import type { RepositoryOptions } from './options.js';

/** The options of `Repository.temporary`. */
export interface TemporaryRepositoryOptions extends RepositoryOptions {
  /** The directory to make the repository in. Default: `os.tmpdir()`. */
  directory?: string | undefined;
  /**
   * The most bytes of memory that the repository may take, if it needs a tmpfs of its own. With 0, it stays on the disk
   * and may fall back on a slower driver. Default: half the memory that this process may use.
   */
  tmpfsSize?: number | undefined;
}

function tmpfsSizeOf({ tmpfsSize }: Pick<TemporaryRepositoryOptions, 'tmpfsSize'>): number {
  if (tmpfsSize !== undefined) return expectInteger('options.tmpfsSize', tmpfsSize);
  // Without a cgroup limit, that is undefined, 0 or about 2^63, depending on Node's version.
  return Math.floor(Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2);
}

function wantsKernelOverlay({ driver, virtual, overlay, preferredDrivers = DEFAULT_DRIVERS }: RepositoryOptions) {
  return !virtual && !overlay?.mountProgram && ['overlay', 'erofs'].includes(driver ?? preferredDrivers[0] ?? '');
}

/** Makes a repository's directory, on a new tmpfs if the disk cannot hold an overlay. Callers must not race. */
export async function makeRepositoryDirectory(path: string, options: TemporaryRepositoryOptions): Promise<void> {
  const size = tmpfsSizeOf(options);
  await mkdir(path, { recursive: true, mode: 0o700 });
  if (size === 0 || existsSync(join(path, FORMAT_FILE)) || !wantsKernelOverlay(options)) return;
  if (!(await unfitFilesystemOf(path))) return;
  // If this is refused, so is an overlay, and the choice of a driver gives the reason.
  await attempt(mount({ source: 'overmount-temporary', type: 'tmpfs', target: path, data: `size=${size},mode=0700` }));
}

const PREFIX = 'overmount-temporary-';
const NAME = new RegExp(`^${PREFIX}[A-Za-z0-9]{6}$`);

/** Removes a directory, and the repository in its store/, after detaching every mount in it, even a busy one. */
export async function removeTemporaryDirectory(directory: string): Promise<void> {
  const mounts = (await readMountTable()).filter(({ target }) => target.startsWith(`${directory}/`));
  for (const { target } of mounts.reverse()) await unmount(target, { lazy: true });
  await destroyVolumes(join(directory, 'store'));
  await removeTree(directory);
}

export async function temporaryDirectoriesIn(parent: string): Promise<string[]> {
  const real = await realpath(parent);
  return (await readdir(real)).filter((name) => NAME.test(name)).map((name) => join(real, name));
}

/** Removes a temporary directory if its process has ended, and returns whether it did. */
export async function removeIfAbandoned(directory: string): Promise<boolean> {
  const stats = await ifExists(lstat(directory));
  // Anyone may make a directory of this name.
  if (!stats?.isDirectory() || stats.uid !== process.geteuid?.()) return false;
  using abandoned = Lock.tryIfExists(directory);
  if (!abandoned || !existsSync(directory)) return false;
  await removeTemporaryDirectory(directory);
  return true;
}

/** Makes a locked temporary directory, after removing those that dead processes have left. */
export async function makeTemporaryDirectory(parent: string): Promise<{ path: string } & AsyncDisposable> {
  // One that cannot be removed is left for gc to report, and a directory may allow writing without listing.
  for (const each of await temporaryDirectoriesIn(parent).catch(() => []))
    await removeIfAbandoned(each).catch(() => {});
  for (;;) {
    const path = await mkdtemp(join(await realpath(parent), PREFIX));
    const lock = await ifExists(Lock.acquire(path));
    const remove = async (): Promise<void> => {
      using _lock = lock;
      await removeTemporaryDirectory(path);
    };
    // Until it was locked, another process could take it for abandoned.
    if (lock && existsSync(path)) return { path, [Symbol.asyncDispose]: remove };
    lock?.[Symbol.dispose]();
  }
}
