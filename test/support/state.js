import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { check, gc, listMounts, Repository } from 'overmount';
import { expect } from 'vitest';
import { Lock } from '../../dist/sys/files/lock.js';
import { mountsUnder } from './system.js';

/** What a user could tell of a repository, leaving out the IDs that are random. */
export async function stateOf(repo) {
  const all = async (collection, describe) => {
    const rows = [];
    for (const object of await collection.list()) {
      const attached = [await object.names.list(), await object.metadata.get(), await object.data.list()];
      rows.push(JSON.stringify([await describe(object), ...attached]));
    }
    return rows.sort();
  };
  const chainOf = async (layer) => (await layer.chain()).map(({ digest }) => digest ?? 'open');
  return {
    layers: await all(repo.layers, chainOf),
    images: await all(repo.images, ({ id }) => id),
    containers: await all(repo.containers, async (container) => [
      container.imageId,
      await container.changes(),
      (await container.snapshots()).map(({ name }) => name),
    ]),
  };
}

/** Opens a repository afresh, checks it, and gives its state. */
export async function checkedState(path) {
  const repo = await Repository.open(path, { sync: false });
  expect(await check(repo)).toEqual({ ok: true, problems: [], removed: [] });
  return stateOf(repo);
}

/** No staging, mount or lock is left, and so nothing for gc to do. */
export async function expectIdle(repo) {
  expect([readdirSync(join(repo.path, 'tmp')), mountsUnder(repo.path), await listMounts(repo)]).toEqual([[], [], []]);
  for (const path of [repo.path, ...(await repo.layers.list()).map(({ id }) => join(repo.path, 'layers', id))]) {
    const lock = Lock.try(path);
    expect(lock, `${path} is unlocked`).toBeDefined();
    lock[Symbol.dispose]();
  }
  expect(await gc(repo)).toEqual({ layers: [], mounts: [], staging: 0, errors: [] });
}
