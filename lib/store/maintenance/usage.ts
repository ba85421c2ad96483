// How much of the disk things take.

import { existsSync } from 'node:fs';
import { relative } from 'node:path';
import { viewOf } from '../../archive/view/view.js';
import { walk } from '../../archive/view/walk.js';
import { isNotExist, throwIfAborted } from '../../common/errors.js';
import { openDirectory } from '../../sys/executor.js';
import { readMountTable } from '../../sys/mounts/mount-table.js';
import type { Store } from '../store.js';

/** Of an object's or a snapshot's directory, with the volumes that belong to it. */
export async function storedBytes({ driver }: Store, directory: string, signal?: AbortSignal): Promise<number> {
  return (await diskUsageOf(directory, signal)) + ((await driver.volumes?.usage(directory)) ?? 0);
}

/** The bytes allocated beneath a directory, 0 if it is gone. A file with several names counts once, a mount not at all. */
export async function diskUsageOf(directory: string, signal?: AbortSignal): Promise<number> {
  const MAX_ATTEMPTS = 5;
  for (let attempt = 1; ; attempt++) {
    try {
      return await measure(directory, signal);
    } catch (error) {
      // A container that is running may remove a directory between its listing and its turn.
      if (!isNotExist(error) || attempt === MAX_ATTEMPTS) throw error;
      if (!existsSync(directory)) return 0;
    }
  }
}

async function measure(directory: string, signal: AbortSignal | undefined): Promise<number> {
  using handle = openDirectory(directory);
  const root = viewOf([handle]);
  const mounted = new Set((await readMountTable()).map(({ target }) => relative(directory, target)));
  const seen = new Set<string>();
  let bytes = root.allocated;
  for await (const { node } of walk(root.folder, '', ({ path }) => (mounted.has(path) ? 'skip' : 'take'))) {
    throwIfAborted(signal);
    if (!seen.has(node.inode)) bytes += node.allocated;
    if (node.nlink > 1 && !node.folder) seen.add(node.inode);
  }
  return bytes;
}
