// Private directories for mounts that belong to no repository. Each is locked by its process, so that the next one to
// need such a directory can clear away what a dead one has left.
import { lstat, mkdtemp, realpath } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Staging } from '../store/store.js';
import { removeTree } from '../sys/batch.js';
import { Lock } from '../sys/lock.js';
import { unmount } from '../sys/mount.js';
import { readMountTable } from '../sys/mount-table.js';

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

export async function mountScratch(): Promise<Staging> {
  const prefix = join(await realpath(tmpdir()), PREFIX);
  const mounts = (await readMountTable()).map(({ target }) => target).filter((path) => path.startsWith(prefix));
  for (const directory of new Set(mounts.map((path) => prefix + path.slice(prefix.length).split('/')[0]))) {
    const inside = mounts.filter((path) => path.startsWith(`${directory}/`));
    // One that is busy is left for next time.
    await reclaim(directory, inside.reverse()).catch(() => {});
  }
  const path = await mkdtemp(prefix);
  return new Staging(path, await Lock.acquire(path));
}
