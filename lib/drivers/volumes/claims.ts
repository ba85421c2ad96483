// Ties a volume to a directory. Where another driver has a tree, rootfs/ holds one file that names the volume: its
// claim. The claim is made first, and moves with the directory. So a volume without a claim can be destroyed.
import { mkdir, open, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { foldersIn, namesIn } from '../../common/list-directory.js';
import { quote } from '../../common/text.js';
import { rootfsOf } from '../whole-trees.js';
import { newVolumeId, VOLUME_ID } from './pool.js';

const PREFIX = 'volume-';

export const claimPath = (rootfs: string, id: string): string => join(rootfs, PREFIX + id);

/** Gives the ID for a volume that is about to be made. */
export async function claim(rootfs: string, durable: boolean): Promise<string> {
  const id = newVolumeId();
  await mkdir(rootfs, 0o700);
  // Only the file's name matters. It has content because cleanup tools drop empty files, and gc would destroy the volume.
  await writeFile(claimPath(rootfs, id), `${id}\n`, { mode: 0o600, flush: durable });
  if (!durable) return id;
  await using directory = await open(rootfs);
  await directory.sync();
  return id;
}

export async function findClaim(rootfs: string): Promise<string | undefined> {
  const ids = (await namesIn(rootfs)).map((name) => name.split(PREFIX)[1] ?? '');
  return ids.find((id) => VOLUME_ID.test(id));
}

export async function claimOf(rootfs: string): Promise<string> {
  const id = await findClaim(rootfs);
  if (id) return id;
  throw new OvermountError('DAMAGED', `${quote(rootfs)} no longer names its volume; run check`, {
    path: rootfs,
  });
}

/** The subdirectories that may contain a tree. Anything that a user or a mount has added is not searched. */
const LEADS_ON = /^(copies|snapshots|new|tree|(owners|template)-.*|\d+|[0-9a-f]{64})$/;

/** The claims in the directory of an object or of a piece of staging, as the ID of each with its rootfs/. */
export async function claimsBeneath(directory: string): Promise<[id: string, rootfs: string][]> {
  const [names, found] = [await foldersIn(directory), [] as [string, string][]];
  const own = names.includes('rootfs') ? await findClaim(rootfsOf(directory)) : undefined;
  if (own) found.push([own, rootfsOf(directory)]);
  for (const name of names.filter((each) => LEADS_ON.test(each)))
    found.push(...(await claimsBeneath(join(directory, name))));
  return found;
}

/**
 * Every claim of a repository's objects and staging. Call it with the store's lock held. Only a finished copy is renamed
 * without that lock, once, and out of tmp/: to other staging, which the second look covers, or to an object.
 */
export async function allClaims(root: string): Promise<Set<string>> {
  const ids = new Set<string>();
  for (const folder of ['tmp', 'tmp', 'layers', 'containers', 'borrowed'].map((name) => join(root, name))) {
    for (const name of await foldersIn(folder)) for (const [id] of await claimsBeneath(join(folder, name))) ids.add(id);
  }
  return ids;
}
