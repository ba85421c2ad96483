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

/** One failure does not keep the others. */
async function destroyEach(ids: string[], destroy: (id: string) => Promise<unknown>): Promise<void> {
  const failures: unknown[] = [];
  for (const id of ids) await destroy(id).catch((error) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}

/** Those of a directory that is about to be deleted. One that is in use loses its claim, and so is left to `sweep`. */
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

/** So that a repository that has no trees has nothing in its pool. */
async function dropTemplates(context: DriverContext, pool: Pool): Promise<void> {
  await using trash = await context.stage();
  const folder = poolFolderOf(context.root);
  using unused = Lock.try(folder);
  if (unused) await context.locked(() => ifExists(rename(copiesOf(folder), join(trash.path, 'copies'))));
  await discardVolumes(pool, trash.path);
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
  const litter = existing.filter((id) => !claimed.has(id) && !templates.has(id));
  await destroyOrRefuse(pool, litter);
  return litter.length;
}
