// Ties a volume to a directory. Where another driver has a tree, rootfs/ holds one file that names the volume: its
// claim. The claim is made first, and moves with the directory. So a volume without a claim can be destroyed.
import { mkdir, open, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { foldersIn, namesIn } from '../../common/list-directory.js';
import { quote } from '../../common/text.js';
import { Lock } from '../../sys/files/lock.js';
import { copiesOf } from '../copies.js';
import type { DriverContext } from '../driver.js';
import { rootfsOf } from '../whole-trees.js';
import { newVolumeId, type Pool, VOLUME_ID } from './pool.js';
import { poolFolderOf } from './programs.js';

const PREFIX = 'volume-';

const claimPath = (rootfs: string, id: string): string => join(rootfs, PREFIX + id);

/** Writes the claim for a volume that is about to be made, and returns the volume's ID. */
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
async function allClaims(root: string): Promise<Set<string>> {
  const ids = new Set<string>();
  for (const folder of ['tmp', 'tmp', 'layers', 'containers', 'borrowed'].map((name) => join(root, name))) {
    for (const name of await foldersIn(folder)) for (const [id] of await claimsBeneath(join(folder, name))) ids.add(id);
  }
  return ids;
}

/** Tries every volume, and then throws the first failure. */
async function destroyEach(ids: string[], destroy: (id: string) => Promise<unknown>): Promise<void> {
  const failures: unknown[] = [];
  for (const id of ids) await destroy(id).catch((error) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}

/** Destroys the volumes of a directory that is about to be deleted. One that is in use is left for `sweep`. */
export async function discardVolumes(pool: Pool, directory: string): Promise<void> {
  const claims = new Map(await claimsBeneath(directory));
  await destroyEach([...claims.keys()], async (id) => {
    await pool.destroy(id);
    await rm(claimPath(claims.get(id) as string, id), { force: true });
  });
}

export async function destroyOrRefuse(pool: Pool, ids: string[]): Promise<void> {
  await destroyEach(ids, async (id) => {
    if (await pool.destroy(id)) return;
    const source = pool.sourceOf(id);
    const problem = `cannot remove the volume ${quote(source)}: it is still open or mounted; run gc when that ends`;
    throw new OvermountError('IN_USE', problem, { source });
  });
}

/** Destroys the templates, so that a repository without trees leaves nothing in its pool. */
async function dropTemplates(context: DriverContext, pool: Pool): Promise<void> {
  await using scratch = await context.stage();
  const folder = poolFolderOf(context.root);
  using unused = Lock.try(folder);
  if (unused) await context.locked(() => ifExists(rename(copiesOf(folder), join(scratch.path, 'copies'))));
  await discardVolumes(pool, scratch.path);
}

/** Destroys the volumes that have no claim, and gives their number. */
export async function sweep(context: DriverContext, pool: Pool): Promise<number> {
  // Before the claims are read, since a volume is made after its claim.
  const existing = await pool.list();
  const [claimed, templates] = await context.locked(async () => [
    await allClaims(context.root),
    new Map(await claimsBeneath(poolFolderOf(context.root))),
  ]);
  if (claimed.size === 0 && templates.size > 0) await dropTemplates(context, pool);
  const unclaimed = existing.filter((id) => !claimed.has(id) && !templates.has(id));
  await destroyOrRefuse(pool, unclaimed);
  return unclaimed.length;
}
