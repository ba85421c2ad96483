import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { applyDelta, createDelta, createDeltaImage, load, mountArchive, pull, push, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { archive, configOf, DRIVERS, dockerFiles, hex, listStore, loadLayers, openRepo } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { collect, fails, inSmallChunks, needs, run, tempDir, tempFile, written } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { file, sha256, tar } from '../../support/tar.js';

const noise = (seed, length) => createHash('shake128', { outputLength: length }).update(`${seed}`).digest();
const BASE = noise('base', 3_000_000);
const EDITED = Buffer.concat([
  BASE.subarray(1_500_001),
  noise('new', 70_000),
  BASE.subarray(0, 999),
  Buffer.from('x'),
  BASE.subarray(999, 1_400_000),
]);
const delta = (text) => Buffer.from(`72730236${text.replaceAll(' ', '')}`, 'hex');

function rdiffDelta(base, target) {
  const [signature, output] = ['signature', 'delta'].map((name) => join(tempDir(), name));
  run('rdiff', ['signature', tempFile(base), signature]);
  run('rdiff', ['delta', signature, tempFile(target), output]);
  return readFileSync(output);
}

describe('with rdiff', () => {
  needs('rdiff');
  test.each([
    ['moved and changed bytes', BASE, EDITED, 72_000],
    ['the same bytes', BASE, BASE, 20],
    ['zeros', Buffer.alloc(2 ** 20), Buffer.alloc(2 ** 22, 0).fill(1, 77, 78), 200],
    ['an empty base', Buffer.alloc(0), Buffer.from('short'), 11],
    ['an empty target', BASE, Buffer.alloc(0), 5],
  ])('each applies the delta of the other, for %s', async (_name, base, target, most) => {
    const path = tempFile(base);
    expect(sha256(await collect(applyDelta(inSmallChunks(rdiffDelta(base, target), 4093), path)))).toBe(sha256(target));
    const [ours, result] = [await collect(createDelta(path, target)), join(tempDir(), 'result')];
    run('rdiff', ['patch', path, tempFile(ours), result]);
    expect(sha256(readFileSync(result))).toBe(sha256(target));
    expect(ours.length).toBeLessThanOrEqual(most);
  });
});

test('any mix of old and new bytes, in any chunks, comes back', async () => {
  const base = Buffer.concat([BASE.subarray(0, 6000), Buffer.alloc(2000), BASE.subarray(0, 1500)]);
  const piece = fc.tuple(fc.boolean(), fc.nat(base.length), fc.nat(3000));
  const property = fc.asyncProperty(fc.array(piece), fc.integer({ min: 50, max: 4000 }), async (pieces, size) => {
    const target = Buffer.concat(
      pieces.map(([old, at, length]) => (old ? base.subarray(at, at + length) : noise(at, length + 1))),
    );
    const short = { size: base.length, read: async (at, length) => base.subarray(at, at + Math.min(length, size)) };
    const made = await collect(createDelta(short, inSmallChunks(target, size)));
    return (await collect(applyDelta(inSmallChunks(made, size), short))).equals(target);
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

test('every width of number is read, and with no base the bytes pass through', async () => {
  const wide = delta('44 0000000000000001 78  54 0000000000000001 0000000000000002  4b 0000 00000001  00');
  expect(`${await collect(applyDelta(inSmallChunks(wide, 1), Buffer.from('abc')))}`).toBe('xbca');
  expect(await collect(applyDelta(wide))).toEqual(wide);
});

test.each([
  [Buffer.from('plain text'), "librsync's format"],
  [delta('03 6162'), 'cut short'],
  [delta('45 00 01'), 'cut short'],
  [delta('55'), 'unknown command 0x55'],
  [delta('45 02 02 00'), 'made for another base'],
  [delta('54 ffffffffffffffff 0000000000000002 00'), 'made for another base'],
  [delta('00 00'), 'bytes after its end'],
])('a wrong delta is refused (%#)', (bytes, message) =>
  fails(collect(applyDelta(bytes, Buffer.from('abc'))), 'INVALID_DELTA', message),
);

test('a small delta cannot make more than the limit', async () => {
  const bomb = delta(`${'47 00 00200000'.repeat(99)}00`);
  await fails(collect(applyDelta(bomb, BASE, { limits: { bytes: 2 ** 22 } })), 'LIMIT_EXCEEDED');
});

describe('a delta image', () => {
  needs('mount', 'rdiff');
  const old = [tar(file('system', noise('system', 50_000))), tar(file('big', BASE), file('small', 'one'))];
  const next = [old[0], tar(file('big', BASE), file('small', 'two')), tar(file('moved', noise('system', 50_000)))];
  const [BASE_ID, TARGET_ID] = [old, next].map((layers) => hex(configOf(layers)));

  /** As another tool would make it. */
  function foreign({
    labels,
    patches = [tar(), ...next.slice(1).map((layer) => tar(file('delta', rdiffDelta(Buffer.concat(old), layer))))],
  } = {}) {
    const Labels = {
      'io.resin.delta.base': `sha256:${BASE_ID}`,
      'io.resin.delta.config': `${configOf(next)}`,
      ...labels,
    };
    return { layers: patches, config: configOf(patches, { config: { Labels } }), tags: ['app:2'] };
  }

  async function withBase(driver) {
    const repo = await openRepo({ driver });
    await loadLayers(repo, old, ['app:1']);
    return repo;
  }

  testEach(DRIVERS, (driver) => tagIf(driver !== 'erofs', 'slow'))(
    'that we make is small, and gives the target when pulled or loaded (%s)',
    async (driver) => {
      const [maker, registry] = [await withBase(driver), await fakeRegistry()];
      await loadLayers(maker, next, ['app:2']);
      const made = await createDeltaImage(maker, 'app:1', 'app:2', { name: registry.app });
      expect((await made.layers()).map(({ size }) => size <= 4096)).toEqual([true, true, true]);
      await push(maker, made, undefined, LOCAL);
      const saved = await written((stream) =>
        save(maker, made, stream, { format: 'oci-archive', compression: 'gzip' }),
      );
      for (const receive of [(repo) => pull(repo, registry.app, LOCAL), async (repo) => (await load(repo, saved))[0]]) {
        const bare = await openRepo({ driver });
        const before = listStore(bare);
        await fails(receive(bare), 'NOT_FOUND', `sha256:${BASE_ID}`);
        expect(listStore(bare)).toEqual(before);

        const repo = await withBase(driver);
        const image = await receive(repo);
        expect([image.id, await image.names.list()]).toEqual([TARGET_ID, [`${registry.app}:latest`]]);
        await (await repo.images.get('app:1')).remove();
        expect([(await receive(repo)).id, (await checkedState(repo.path)).layers.length]).toEqual([TARGET_ID, 3]);
        await expectIdle(repo);
      }
      await expectIdle(maker);
    },
  );

  test("made of rdiff's deltas gives the target, even beside its base in one archive", async () => {
    const images = await load(await openRepo(), await archive(dockerFiles(foreign(), { layers: old })));
    expect(images.map(({ id }) => id)).toEqual([BASE_ID, TARGET_ID]);
    await fails(mountArchive(tempFile(await archive(dockerFiles(foreign())))), 'UNSUPPORTED', 'delta image');
  });

  test.each([
    [{ patches: [tar(), tar(file('delta', delta('45 00 00 00'))), tar()] }, /DIGEST_MISMATCH|INVALID_/],
    [{ patches: [tar(), tar(), tar()] }, /INVALID_DELTA.*is empty/],
    [{ patches: [tar(), tar(file('other')), tar(file('other'))] }, /INVALID_DELTA.*"other"/],
    [{ patches: [tar()] }, /INVALID_IMAGE.*lists 3 layers/],
    [{ labels: { 'io.resin.delta.base': '../x' } }, /INVALID_DELTA.*no image ID/],
    [{ labels: { 'io.resin.delta.config': `${configOf(next.with(2, tar(file('x'))))}` } }, /DIGEST_MISMATCH/],
  ])('that is wrong changes nothing (%#)', async (edits, expected) => {
    const [repo, registry, image] = [await withBase('overlay'), await fakeRegistry(), foreign(edits)];
    registry.image('latest', image.layers, { config: image.config });
    const before = listStore(repo);
    for (const receive of [
      async () => load(repo, await archive(dockerFiles(image))),
      () => pull(repo, registry.app, LOCAL),
    ]) {
      expect(await receive().catch(({ code, message }) => `${code}: ${message}`)).toMatch(expected);
      expect(listStore(repo)).toEqual(before);
    }
  });

  test('is made by the command', async () => {
    const [maker, receiver, path] = [command(), command(), join(tempDir(), 'delta.tar')];
    for (const cli of [maker, receiver])
      cli.ok('load', '-i', tempFile(await archive(dockerFiles({ layers: old, tags: ['app:1'] }))));
    maker.ok('load', '-i', tempFile(await archive(dockerFiles({ layers: next, tags: ['app:2'] }))));
    maker.ok('delta', 'app:1', 'app:2', 'app:update');
    maker.ok('save', '-o', path, 'app:update');
    receiver.ok('load', '-i', path);
    expect(JSON.parse(receiver.ok('inspect', 'app:update'))[0].id).toBe(TARGET_ID);
  });
});
