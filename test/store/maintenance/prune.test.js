import { readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { build, exportRootfs, finishPull, importRootfs, pruneContainers, pruneImages, save } from 'overmount';
import { expect, test } from 'vitest';
import { chooseVictims } from '../../../dist/store/maintenance/prune-plan.js';
import { listStore, loadLayers, openRepo } from '../../support/images.js';
import { heldImage, lazyRepo, withBallast } from '../../support/lazy.js';
import { holder } from '../../support/other-processes.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { tempDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

const [DAY, MEGABYTE] = [86_400_000, 2 ** 20];
const layer = (name, size = 1) => tar(file(name, Buffer.alloc(size, name)));
const idsOf = (objects) => objects.map(({ id }) => id);
const left = async (repo) => idsOf(await repo.images.list()).sort();

function age(repo, image, days) {
  const time = new Date(Date.now() - days * DAY);
  utimesSync(join(repo.path, 'images', image.id, 'image.json'), time, time);
  return image;
}

const aged = async (repo, days, layers, name) => age(repo, await loadLayers(repo, layers, name && [name]), days);

async function bytesIn(repo) {
  const all = [...(await repo.layers.list()), ...(await repo.images.list()), ...(await repo.containers.list())];
  return (await Promise.all(all.map((object) => object.diskUsage()))).reduce((sum, size) => sum + size, 0);
}

test('by default only images without a name go, and a dry run tells exactly what will', async () => {
  const repo = await openRepo();
  const named = await aged(repo, 9, [layer('base')], 'app:1');
  const loose = [
    await aged(repo, 2, [layer('base'), layer('mid'), layer('a')]),
    await aged(repo, 1, [layer('base'), layer('mid'), layer('b')]),
  ];
  const [files, before] = [listStore(repo), await bytesIn(repo)];
  const told = await pruneImages(repo, { dryRun: true });
  expect(listStore(repo)).toEqual(files);
  expect(await pruneImages(repo)).toEqual(told);
  expect(told).toEqual({ removed: loose.map(({ id }) => ({ id, names: [] })), bytes: before - (await bytesIn(repo)) });
  expect((await checkedState(repo.path)).layers).toHaveLength(1);
  expect((await pruneImages(repo, { all: true })).removed).toEqual([
    { id: named.id, names: ['docker.io/library/app:1'] },
  ]);
  expect(await bytesIn(repo)).toBe(0);
  await expectIdle(repo);
});

test('maxAge goes by the last use, and reaches named images unless all is false', async () => {
  const repo = await openRepo();
  const [old, fresh] = [await aged(repo, 8, [layer('a')], 'old'), await aged(repo, 6, [layer('b')])];
  expect((await pruneImages(repo, { maxAge: 7 * DAY, all: false })).removed).toEqual([]);
  expect((await pruneImages(repo, { maxAge: Infinity })).removed).toEqual([]);
  expect((await pruneImages(repo, { maxAge: 7 * DAY, filter: ({ id }) => id !== old.id })).removed).toEqual([]);
  expect(idsOf((await pruneImages(repo, { maxAge: 7 * DAY })).removed)).toEqual([old.id]);
  expect(await left(repo)).toEqual([fresh.id]);
});

test('each use counts as one, and looking does not', { tags: ['slow'] }, async () => {
  const repo = await openRepo();
  const image = await loadLayers(repo, [layer('a')], ['app']);
  const context = tempDir();
  writeFileSync(join(context, 'Containerfile'), 'FROM app\nLABEL a=b');
  let container;
  const isUse = async (action) => {
    age(repo, image, 9);
    await action();
    return Date.now() - (await image.lastUsed()) < DAY;
  };
  const uses = {
    load: () => loadLayers(repo, [layer('a')], ['app']),
    mount: async () => (await image.mount()).close(),
    save: () => save(repo, [image], join(tempDir(), 'out')),
    export: () => exportRootfs(image, join(tempDir(), 'out')),
    build: () => build(repo, { context, pull: 'never' }),
    create: async () => (container = await repo.containers.create(image)),
    remove: () => container.remove(),
  };
  for (const [name, action] of Object.entries(uses)) expect(await isUse(action), name).toBe(true);
  expect(await isUse(() => Promise.all([image.history(), image.changes(), checkedState(repo.path)]))).toBe(false);
});

test('maxSize counts a shared layer once, removes the least recently used, and spares a base that frees nothing', async () => {
  const repo = await openRepo();
  const base = layer('base', 2 * MEGABYTE);
  const kept = [await aged(repo, 9, [base], 'base'), await aged(repo, 1, [base, layer('c', MEGABYTE)], 'c')];
  const [a, b] = [
    await aged(repo, 5, [base, layer('a', MEGABYTE)], 'a'),
    await aged(repo, 3, [base, layer('b', MEGABYTE)], 'b'),
  ];
  expect((await pruneImages(repo, { maxSize: await bytesIn(repo) })).removed).toEqual([]);
  expect(idsOf((await pruneImages(repo, { maxSize: 3.5 * MEGABYTE })).removed)).toEqual([a.id, b.id]);
  expect(await left(repo)).toEqual(idsOf(kept).sort());
  expect(await bytesIn(repo)).toBeLessThan(3.5 * MEGABYTE);
});

test('what is in use stays and counts, so that a newer image goes in its place', async () => {
  const repo = await openRepo();
  const [held, spare] = [await aged(repo, 0, [layer('a', MEGABYTE)]), await aged(repo, 1, [layer('b', MEGABYTE)])];
  await repo.containers.create(held);
  age(repo, held, 9);
  expect(idsOf((await pruneImages(repo, { maxSize: 1.5 * MEGABYTE })).removed)).toEqual([spare.id]);
});

test("a container, a mount, a reader and another process's mount each keep an image", async () => {
  const repo = await openRepo();
  const images = [];
  for (const name of 'abcd') images.push(await loadLayers(repo, [layer(name, MEGABYTE)]));
  // The same top layer under another config.
  images.push(await repo.newImage(images[1].layerId, { config: { user: 'twin' } }));
  const container = await repo.containers.create(images[0]);
  const mount = await images[1].mount();
  const stalled = new PassThrough();
  const reading = exportRootfs(images[2], stalled);
  await new Promise((resolve) => stalled.once('readable', resolve));
  const other = await holder(repo, `const mount = await (await repo.images.get('${images[3].id}')).mount()`);
  for (const options of [{ all: true }, { maxSize: 1 }, { maxAge: 0 }])
    expect(await pruneImages(repo, options)).toEqual({ removed: [], bytes: 0 });
  stalled.resume();
  await Promise.all([reading, mount.close(), container.remove(), other.ask('mount.close()')]);
  expect((await pruneImages(repo)).removed).toHaveLength(5);
});

test('an image that is used or named while the prune is choosing stays', async () => {
  const repo = await openRepo();
  const [used, named] = [await aged(repo, 9, [layer('a')]), await aged(repo, 9, [layer('b')])];
  const filter = async (image) => {
    await (image.id === used.id ? exportRootfs(image, join(tempDir(), 'out')) : named.names.add('mine'));
    return true;
  };
  expect((await pruneImages(repo, { filter })).removed).toEqual([]);
});

test('an additional store is left alone, and its owner spares what a borrower has mounted', {
  tags: ['slow'],
}, async () => {
  const owner = await openRepo();
  const image = await loadLayers(owner, [layer('a'), layer('b')], ['app']);
  const borrower = await openRepo({ additionalStores: [owner.path] });
  expect((await pruneImages(borrower, { maxSize: 0 })).removed).toEqual([]);
  const mount = await (await borrower.images.get('app')).mount();
  expect((await pruneImages(owner, { all: true })).removed).toEqual([]);
  expect(readFileSync(join(mount.path, 'a'), 'utf8')).toBe('a');
  await mount.close();
  expect(idsOf((await pruneImages(owner, { all: true })).removed)).toEqual([image.id]);
});

test('a lazy pull stays until it has finished', { tags: ['slow'] }, async () => {
  const [repo, held] = [await lazyRepo(), await heldImage([withBallast(file('a', 'a'))])];
  const image = await held.pull(repo);
  expect((await pruneImages(repo, { all: true })).removed).toEqual([]);
  held.release();
  await finishPull(image);
  expect(await left(repo)).toEqual([image.id]);
});

test('a named layer stays, and a damaged image is left for check', async () => {
  const repo = await openRepo();
  const [pinned, damaged] = [await aged(repo, 1, [layer('a')]), await aged(repo, 1, [layer('b')], 'b')];
  await (await pinned.layers())[0].names.add('pin');
  writeFileSync(join(repo.path, 'images', damaged.id, 'names.json'), '{');
  expect(idsOf((await pruneImages(repo, { all: true })).removed)).toEqual([pinned.id]);
  expect(await repo.layers.list()).toHaveLength(2);
});

test('a wrong option removes nothing', async () => {
  const warnings = [];
  const repo = await openRepo({ onWarning: (message) => warnings.push(message) });
  await importRootfs(repo, layer('a'));
  const wrong = [
    { maxAge: '7d' },
    { maxSize: -1 },
    { maxAge: Number.NaN },
    { all: 1 },
    { filter: 'x' },
    { dryRun: 1 },
    { all: true, maxsize: 9 },
  ];
  for (const options of wrong) await expect(pruneImages(repo, options)).rejects.toThrow(TypeError);
  expect(warnings).toEqual([expect.stringContaining('has no option "maxsize"')]);
  await expect(pruneImages(repo, { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'ABORTED' });
  expect(await left(repo)).toHaveLength(1);
});

test('pruneContainers leaves those that are mounted, temporary or filtered out', async () => {
  const repo = await openRepo();
  const image = await loadLayers(repo, [layer('a')]);
  const create = (name, options) => repo.containers.create(image, { name, ...options });
  const [idle, mounted, spared] = [await create('idle'), await create('mounted'), await create('spared')];
  await create('temporary', { temporary: true });
  const mount = await mounted.mount();
  const filter = ({ id }) => id !== spared.id;
  const [before, told] = [await bytesIn(repo), await pruneContainers(repo, { filter, dryRun: true })];
  expect(await pruneContainers(repo, { filter })).toEqual(told);
  expect(told).toEqual({ removed: [{ id: idle.id, names: ['idle'] }], bytes: before - (await bytesIn(repo)) });
  expect((await checkedState(repo.path)).containers).toHaveLength(3);
  await mount.close();
});

test('whatever the images, the choice keeps the limits where it can, and touches nothing that must stay', () => {
  const image = fc.record({ path: fc.stringMatching(/^[ab]{0,4}$/), usedAt: fc.nat(20), isSpare: fc.boolean() });
  const holds = (given, usedSince, maxSize) => {
    const images = given.map(({ path, ...rest }, id) => {
      return { ...rest, id, size: 1, layers: [...path].map((_, at) => path.slice(0, path.length - at)) };
    });
    const sizes = new Map(images.flatMap(({ layers }) => layers.map((id) => [id, 10 * id.length])));
    const sizeOf = (some) =>
      [...new Set(some.flatMap(({ layers }) => layers))].reduce((sum, id) => sum + sizes.get(id), some.length);
    const victims = chooseVictims(images, sizes, { usedSince, maxSize });
    const rest = images.filter((each) => !victims.includes(each));
    expect(victims.every(({ isSpare }) => isSpare)).toBe(true);
    expect(rest.filter(({ isSpare, usedAt }) => isSpare && usedAt < usedSince)).toEqual([]);
    if (sizeOf(images.filter(({ isSpare }) => !isSpare)) <= maxSize) expect(sizeOf(rest)).toBeLessThanOrEqual(maxSize);
    const last = victims.at(-1);
    if (last?.usedAt >= usedSince) expect(sizeOf([...rest, last])).toBeGreaterThan(maxSize);
  };
  fc.assert(fc.property(fc.array(image, { maxLength: 8 }), fc.nat(10), fc.nat(300), holds), { seed: 1, numRuns: 500 });
});
