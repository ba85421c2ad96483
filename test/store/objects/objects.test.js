import { chownSync, existsSync, mkdirSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { gc, load, parentOwners, Repository, shutdown, status, wipe } from 'overmount';
import { describe, expect, test } from 'vitest';
import {
  archive,
  configOf,
  DRIVERS,
  dockerFiles,
  Layout,
  listStore,
  loadLayers,
  openRepo,
} from '../../support/images.js';
import { collect, fails, inSmallChunks, mountsUnder, needs, tempDir } from '../../support/system.js';
import { file, link, sha256, tar, whiteout } from '../../support/tar.js';

needs('mount');

const [a, b] = [tar(file('a', '12345'), file('gone', '1')), tar(file('b', '123'), link('b2', 'b'), whiteout('gone'))];
const full = (kind, name) => (kind === 'images' ? `docker.io/library/${name}:latest` : name);

const MAKERS = {
  layers: (repo) => repo.createLayer(),
  images: async (repo) => repo.newImage(await repo.createLayer()),
  containers: async (repo) => repo.containers.create(await loadLayers(repo, [a])),
};

describe.each(Object.keys(MAKERS))('%s', (kind) => {
  test('have names, and remember their former ones', async () => {
    const repo = await openRepo();
    const object = await MAKERS[kind](repo);
    await object.names.add('one', 'two');
    await object.names.set('two', 'three');
    await fails(object.names.remove('two', 'never'), 'TAG_DOES_NOT_EXIST', '"never"');
    await fails(object.names.add('four', '\n'), 'INVALID_NAME');
    expect([await object.names.list(), await object.names.former()]).toEqual([
      ['two', 'three'].map((name) => full(kind, name)),
      [full(kind, 'one')],
    ]);
    const found = await Promise.all(
      ['three', object.id, object.id.slice(0, 10), 'one'].map((query) => repo[kind].find(query)),
    );
    expect(found.map((each) => each?.id)).toEqual([object.id, object.id, object.id, undefined]);
  });

  test('are not found by an ambiguous prefix, and the error lists the matches', async () => {
    const repo = await openRepo();
    const byFirst = new Map();
    for (let twin, object; !twin; byFirst.set(object.id[0], object)) {
      object = await MAKERS[kind](repo);
      twin = byFirst.get(object.id[0]);
      if (twin) await fails(repo[kind].get(object.id[0]), 'AMBIGUOUS', [twin.id, object.id].sort().join(', '));
    }
  });

  test('have metadata that loses no update', async () => {
    const repo = await openRepo();
    const { metadata, id } = await MAKERS[kind](repo);
    expect(await metadata.get()).toBeUndefined();
    await metadata.set({ count: 0, text: 'é' });
    const other = await (await Repository.open(repo.path))[kind].get(id);
    await Promise.all(
      [metadata, other.metadata, metadata].map((each) => each.update((old) => ({ ...old, count: old.count + 1 }))),
    );
    await fails(metadata.set('x'.repeat(2 ** 20)), 'LIMIT_EXCEEDED', 'store more as data');
    await expect(metadata.update(async () => 1)).rejects.toThrow('synchronous');
    expect(await metadata.get()).toEqual({ count: 3, text: 'é' });
  });

  test('have named data, streamed, with its size and digest', async () => {
    const repo = await openRepo();
    const object = await MAKERS[kind](repo);
    const { data } = object;
    const big = Buffer.alloc(3 * 2 ** 20 + 1, 'abc');
    const info = await data.write('../signature-1', inSmallChunks(big, 100_000));
    expect(info).toEqual({ name: '../signature-1', size: big.length, digest: sha256(big) });
    await data.write('empty', new Uint8Array());
    await fails(
      data.write(
        '../signature-1',
        Readable.from([big]).map(() => Promise.reject(new Error('cut'))),
      ),
      'SOURCE_FAILED',
    );
    expect([await data.list(), await data.stat('none')]).toEqual([[info, await data.stat('empty')], undefined]);
    expect((await collect(data.read('../signature-1'))).equals(big)).toBe(true);
    expect(await object.diskUsage()).toBeGreaterThan(big.length);
    expect([await data.remove('empty'), await data.remove('empty')]).toEqual([true, false]);
    await fails(collect(data.read('empty')), 'NOT_FOUND', '"empty"');

    await object.remove();
    for (const late of [data.write('x', big), object.metadata.set(1), object.names.add('x')].map((call) =>
      fails(call, 'NOT_FOUND'),
    ))
      await late;
    expect([await object.exists(), readdirSync(join(repo.path, 'tmp'))]).toEqual([false, []]);
  });
});

test('images are found by manifest digest, and layers by compressed or uncompressed digest', async () => {
  const repo = await openRepo();
  const layout = new Layout();
  const entry = layout.image({ layers: [a, b, a], blobs: [gzipSync(a), b, a] });
  const [image] = await load(repo, await archive(layout.finish(entry)));
  const ids = async (collection, digest) => (await collection.byDigest(digest)).map(({ id }) => id).sort();
  const [first, , third] = await image.layers();
  expect(await ids(repo.images, entry.digest)).toEqual([image.id]);
  for (const query of [entry.digest, `example.test/app@${entry.digest}`])
    expect((await repo.images.get(query)).id).toBe(image.id);
  expect(await ids(repo.layers, sha256(a))).toEqual([first.id, third.id].sort());
  expect(await ids(repo.layers, sha256(gzipSync(a)))).toEqual([first.id]);
  expect((await first.blobs()).map(({ compression }) => compression).sort()).toEqual(['gzip', 'none']);
  await image.remove();
  expect([await ids(repo.layers, sha256(a)), await ids(repo.images, entry.digest)]).toEqual([[], []]);
});

test('images may share a top layer, which goes with the last of them', async () => {
  const repo = await openRepo();
  const images = await load(
    repo,
    await archive(dockerFiles(...['x', 'y'].map((author) => ({ layers: [a], config: configOf([a], { author }) })))),
  );
  expect(images[0].layerId).toBe(images[1].layerId);
  const mount = await images[1].mount();
  await images[0].remove();
  await fails(images[1].remove(), 'IN_USE', 'mounted');
  await mount.close();
  await images[1].remove();
  expect(await repo.layers.list()).toEqual([]);
});

test.each(DRIVERS)('any two layers can be compared (%s)', async (driver) => {
  const repo = await openRepo({ driver });
  const [bottom, top] = await (await loadLayers(repo, [a, b])).layers();
  const stranger = await repo.createLayerFromAsset(tar(file('a', '12345'), file('c', '1')));
  const compare = async (layer, since) => [
    (await layer.changes({ since })).map(({ kind, path }) => kind[0] + path).join(' '),
    await layer.changesSize({ since }),
  ];
  expect(await compare(top)).toEqual(['a/b a/b2 d/gone', 3]);
  expect(await compare(bottom, top)).toEqual(['d/b d/b2 a/gone', 1]);
  expect(await compare(stranger, bottom)).toEqual(['a/c d/gone', 1]);
  expect(await compare(top, null)).toEqual(['a/a a/b a/b2', 8]);
  expect(await compare(top, top)).toEqual(['', 0]);
});

test('a container has a data directory that lasts, and a run directory for this boot', async () => {
  const repo = await openRepo();
  const container = await MAKERS.containers(repo);
  const [data, runs] = [await container.dataDirectory(), await container.runDirectory()];
  for (const directory of [data, runs]) writeFileSync(join(directory, 'file'), '');
  renameSync(dirname(runs), join(dirname(runs), '../an-earlier-boot'));
  await gc(repo);
  expect([
    readdirSync(data),
    readdirSync(await container.runDirectory()),
    readdirSync(join(repo.path, 'run')).length,
  ]).toEqual([['file'], [], 1]);
  await container.remove();
  expect([existsSync(data), existsSync(runs)]).toEqual([false, false]);
});

test("the owners of a layer's parent directories are listed, but for those that are mapped", async () => {
  const parent = mkdirSync(join(tempDir(), 'theirs'), { recursive: true });
  chownSync(parent, 1234, 5678);
  const layer = await (await Repository.open(join(parent, 'store'))).createLayer();
  expect(await parentOwners(layer)).toEqual({ uids: [0, 1234], gids: [0, 5678] });
  expect(await parentOwners(layer, { uidMap: [{ containerId: 0, hostId: 1000, size: 1000 }] })).toEqual({
    uids: [0],
    gids: [0, 5678],
  });
});

test('status counts, shutdown unmounts, and wipe leaves an empty repository', async () => {
  const repo = await openRepo();
  const empty = listStore(repo);
  const container = await repo.containers.create(await loadLayers(repo, [a, b], ['app']), { name: 'work' });
  for (let count = 0; count < 260; count++) await repo.createLayer(undefined, { parent: container.layerId });
  await container.mount({ persistent: true });
  const report = await status(repo);
  expect(report).toMatchObject({
    driver: 'overlay',
    formatVersion: 1,
    layers: 263,
    images: 1,
    containers: 1,
    mounts: 1,
  });
  expect(report.features.find(({ name }) => name === 'overlayfs')).toEqual({ name: 'overlayfs', available: true });
  expect([(await shutdown(repo)).length, await shutdown(repo, { force: true })]).toEqual([1, []]);

  await container.mount();
  writeFileSync(join(repo.path, 'images', container.imageId, 'image.json'), 'damaged');
  await wipe(repo);
  expect([listStore(repo), mountsUnder(repo.path)]).toEqual([empty, []]);
});
