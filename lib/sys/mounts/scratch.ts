// Directories that are locked while in use, so that whoever finds one unlocked may clear it away.
import { lstat, mkdtemp, realpath } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Lock } from '../files/lock.js';
import { removeTree } from '../io/batch.js';
import { unmount } from './mount-calls.js';
import { readMountTable } from './mount-table.js';

/** Removed, with all that it holds, when it is disposed of. */
export class Scratch implements AsyncDisposable {
  readonly #lock: Lock;

  constructor(
    readonly path: string,
    lock: Lock,
  ) {
    this.#lock = lock;
  }

  /** Lets go of it, and leaves it for whoever clears away abandoned ones. */
  abandon(): void {
    this.#lock[Symbol.dispose]();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    using _lock = this.#lock;
    await removeTree(this.path);
  }
}

const PREFIX = 'overmount-archive-';

async function reclaim(directory: string, mounts: string[]): Promise<void> {
  const stats = await lstat(directory);
  // Anyone may make a directory of this name.
  if (!stats.isDirectory() || stats.uid !== process.geteuid?.()) return;
  using abandoned = Lock.try(directory);
  if (!abandoned) return;
  for (const path of mounts) await unmount(path);
  await removeTree(directory);
}

/** For mounts that belong to no repository. It first clears away those that dead processes have left. */
export async function mountScratch(): Promise<Scratch> {
  const prefix = join(await realpath(tmpdir()), PREFIX);
  const mounts = (await readMountTable()).map(({ target }) => target).filter((path) => path.startsWith(prefix));
  for (const directory of new Set(mounts.map((path) => prefix + path.slice(prefix.length).split('/')[0]))) {
    const inside = mounts.filter((path) => path.startsWith(`${directory}/`));
    // One that is busy is left for next time.
    await reclaim(directory, inside.reverse()).catch(() => {});
  }
  const path = await mkdtemp(prefix);
  return new Scratch(path, await Lock.acquire(path));
}
