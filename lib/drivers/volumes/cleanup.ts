// Destroys the volumes that nothing needs any more.
import { rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { Lock } from '../../sys/files/lock.js';
import { copiesOf } from '../copies.js';
import type { DriverContext } from '../driver.js';
import { allClaims, claimPath, claimsBeneath } from './claims.js';
import type { Pool } from './pool.js';
import { poolFolderOf } from './programs.js';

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
