import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { check, pull, Repository, readStorageConfig } from 'overmount';
import { expect, test } from 'vitest';
import { answer, collectWarnings, cutShort, LOCAL } from '../../support/fake-registry.js';
import { DRIVERS, listStore, loadLayers, openRepo } from '../../support/images.js';
import { bytesIn, casesOf, FORMS, indexStart, noise, rangeRegistry } from '../../support/ranges.js';
import { fails, needs, tempDir, tempFile, written } from '../../support/system.js';
import { slowUnlessOverlay, testEach } from '../../support/tags.js';
import { dir, file, link, sha256, tar } from '../../support/tar.js';

needs('mount');

const files = (count, seed = (at) => `${at}`) =>
  Array.from({ length: count }, (_, at) => file(`lib/${at}`, noise(seed(at), 20_000 + at)));
const BIG = noise('big', 2.2 * 2 ** 20);
const OLD = tar(dir('lib/'), files(40), file('big', BIG), file('empty'));
// Two files change, one moves, and every header has another time.
const NEW = tar(
  [
    dir('lib/'),
    ...files(40, (at) => (at === 0 || at === 25 ? `new ${at}` : `${at}`)),
    file('moved', BIG),
    link('linked', 'moved'),
    file('last', 'added'),
  ].map((entry) => ({ ...entry, mtime: 1_700_000_000 })),
);

async function nextVersion(options) {
  const [registry, repo, heard] = [(await rangeRegistry()).serveRanges(), await openRepo(options), collectWarnings()];
  await loadLayers(repo, [OLD]);
  const pushed = await registry.pushLayers('2', [NEW, tar(file('top', 'new'))], FORMS['zstd:chunked']);
  const fetch = (more) => pull(repo, pushed.name, { ...heard.options, partial: true, ...more });
  return { ...pushed, registry, repo, fetch, warnings: heard.warnings, layer: pushed.manifest.layers[0] };
}

async function expectWhole(repo, image) {
  const [layer] = await image.layers();
  expect(sha256(await written((stream) => layer.pack(stream)))).toBe(sha256(NEW));
  expect((await check(repo)).problems).toEqual([]);
  expect(listStore(repo).filter((path) => path.startsWith('tmp/'))).toEqual([]);
}

testEach(casesOf(DRIVERS, 0, 2), slowUnlessOverlay)(
  'with the %s driver, only the files that the repository lacks are fetched',
  async (driver) => {
    const { registry, repo, fetch, id, layer, manifest, warnings } = await nextVersion({ driver });
    const image = await fetch();
    expect([image.id, warnings]).toEqual([id, []]);
    expect(registry.wholeBlobs(manifest)).toEqual([manifest.layers[1]]);
    expect(bytesIn(registry.ranges.filter(({ digest }) => digest === layer.digest))).toBeLessThan(50_000);
    await expectWhole(repo, image);
    // The blob was never seen whole, so nothing vouches for it.
    expect((await (await image.layers())[0].blobs()).map(({ compression }) => compression)).toEqual(['none']);
  },
);

test('it is off unless the call, the repository or storage.conf asks for it', { tags: ['slow'] }, async () => {
  const { registry, name, manifest, fetch } = await nextVersion({ driver: 'virtual' });
  await fetch({ partial: undefined });
  expect([registry.ranges, registry.wholeBlobs(manifest)]).toEqual([[], manifest.layers]);

  const text = `[storage]\ngraphroot = "${tempDir()}"\n[storage.options.pull_options]\nenable_partial_images = "true"\n`;
  const { path, options } = await readStorageConfig({ file: tempFile(text) });
  const repo = await Repository.open(path, { ...options, runRoot: tempDir(), sync: false });
  await loadLayers(repo, [OLD]);
  registry.log.length = 0;
  await pull(repo, name, LOCAL);
  expect(registry.wholeBlobs(manifest)).toEqual([manifest.layers[1]]);
});

test('an empty repository, or one that keeps blobs, asks for no range', { tags: ['slow'] }, async () => {
  const { registry, name, fetch } = await nextVersion({ driver: 'virtual', keepBlobs: true });
  await fetch();
  await pull(await openRepo({ driver: 'virtual' }), name, { ...LOCAL, partial: true });
  expect(registry.ranges).toEqual([]);
});

test('a range that is dropped or spoilt once is asked for again', { tags: ['slow'] }, async () => {
  const { registry, repo, fetch, layer, manifest, warnings } = await nextVersion({ driver: 'virtual' });
  const faults = [
    (response, bytes) => cutShort(response, bytes, 100, { status: 206 }),
    (response, bytes) => answer(response, 206, Buffer.from(bytes).fill(1, 50, 60)),
  ];
  registry.meddle = ({ to }, response, bytes) =>
    to < indexStart(layer) && bytes.length > 1000 && faults.length > 0 && (faults.shift()(response, bytes) ?? true);
  await expectWhole(repo, await fetch());
  expect([faults, warnings, registry.wholeBlobs(manifest)]).toEqual([[], [], [manifest.layers[1]]]);
});

const FAULTS = {
  'does not serve ranges': ({ registry }) => {
    registry.meddle = ({ digest }, response) => answer(response, 200, registry.blobs.get(digest));
  },
  'do not match its index': ({ registry, layer }) => {
    registry.meddle = ({ to }, response, bytes) =>
      to < indexStart(layer) && answer(response, 206, Buffer.alloc(bytes.length));
  },
  'is not the one that the manifest names': ({ registry }) => {
    registry.meddle = (_range, response, bytes) => answer(response, 206, Buffer.alloc(bytes.length));
  },
  // The table of the old layer's files leads to the wrong bytes.
  'its tar should have the digest': async ({ repo, fetch }) => {
    const [{ id }] = await repo.layers.list();
    await (await fetch()).remove();
    const path = join(repo.path, 'layers', id, 'copies/files/table');
    writeFileSync(path, readFileSync(path).fill(0, 44 + 32, 44 + 38));
  },
};

test.each(casesOf(Object.keys(FAULTS), -1))(
  'the image is pulled whole, with a warning, if: %s',
  { tags: ['slow'] },
  async (reason) => {
    const setting = await nextVersion({ driver: 'virtual' });
    await FAULTS[reason](setting);
    await expectWhole(setting.repo, await setting.fetch());
    expect(setting.warnings).toEqual([expect.stringContaining(reason)]);
  },
);

test('an abort is no reason to pull whole, and leaves nothing', { tags: ['slow'] }, async () => {
  const { registry, repo, fetch, layer, manifest } = await nextVersion({ driver: 'virtual' });
  const abort = new AbortController();
  registry.meddle = ({ digest, to }) => digest === layer.digest && to < indexStart(layer) && (abort.abort() ?? true);
  await fails(fetch({ signal: abort.signal }), 'ABORTED');
  expect(registry.wholeBlobs(manifest)).not.toContainEqual(layer);
  expect([(await repo.layers.list()).length, listStore(repo).filter((path) => path.startsWith('tmp/'))]).toEqual([
    1,
    [],
  ]);
});
