// @module-tag portable
// @module-tag posix
import { mkdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { applyLayer, changes, diff, extract, list, OvermountError, pack, packChanges } from 'overmount/archive';
import { expect, test } from 'vitest';
import { entries, settings } from '../support/arbitrary.js';
import { collect, IS_ROOT, inSmallChunks, tempDir } from '../support/system.js';
import { dir, file, link, resealed, sparse, symlink, tar } from '../support/tar.js';
import { snapshot } from '../support/tree.js';

const refusal = (error) => (error instanceof OvermountError ? error : Promise.reject(error));

/** Someone who is not root can only pack what they can read. */
const readable = (layer) => (IS_ROOT ? layer : layer.map((entry) => ({ ...entry, mode: entry.mode | 0o700 })));

function directories() {
  const base = tempDir();
  let count = 0;
  return async (...layers) => {
    const directory = join(base, `${count++}`);
    mkdirSync(directory, 0o755);
    utimesSync(directory, 0, 0);
    for (const layer of layers) await applyLayer(tar(readable(layer)), directory).catch(refusal);
    return directory;
  };
}
const layers = fc.array(entries, { minLength: 1, maxLength: 3 });

test('pack, then extract, is the identity', { tags: ['zstd'] }, async () => {
  const make = directories();
  await fc.assert(
    fc.asyncProperty(layers, fc.constantFrom('none', 'gzip', 'zstd'), async (stack, compression) => {
      const [original, copy] = [await make(...stack), await make()];
      const options = { includeRoot: true, compression, sourceDateEpoch: null };
      const bytes = await collect(pack(original, options));
      await extract(bytes, copy, { preserve: true });
      expect(snapshot(copy)).toEqual(snapshot(original));
      expect((await collect(pack(copy, options))).equals(bytes)).toBe(true);
    }),
    settings(150),
  );
});

test('applying diff(a, b) to a gives b', async () => {
  const make = directories();
  await fc.assert(
    fc.asyncProperty(layers, layers, layers, fc.boolean(), async (common, onlyA, onlyB, inTwoSteps) => {
      const [a, b] = [await make(...common, ...onlyA.slice(1)), await make(...common, ...onlyB)];
      const options = { sourceDateEpoch: null };
      const layer = inTwoSteps
        ? packChanges(b, [{ kind: 'modified', path: '/' }, ...(await changes(a, b))], options)
        : diff(a, b, options);
      await applyLayer(await collect(layer), a, { preserve: true });
      expect(snapshot(a)).toEqual(snapshot(b));
      expect(await changes(a, b)).toEqual([]);
    }),
    settings(150),
  );
});

test('a mutated tar gives a result or an OvermountError', { tags: ['slow', 'native'] }, async () => {
  const make = directories();
  const gnuSparse = tar(file('g', 'abc', { flag: 'S' }));
  gnuSparse.write(`${'0'.repeat(11)}\0${'3'.padStart(11, '0')}`, 386);
  gnuSparse.write('11'.padStart(11, '0'), 483);
  const seeds = [
    tar(
      dir('d'),
      file('d/f', 'body', { mtime: '1.5', uid: 2 ** 22, xattrs: { 'user.k': 'v' } }),
      link('h', 'd/f'),
      symlink('l', 'd'),
      file('l/.wh.f'),
    ),
    tar(
      sparse('s', 5000, [
        [10, 'ab'],
        [4000, 'cd'],
      ]),
      file('L', 'long\0', { flag: 'L' }),
      file('x', 'y'),
    ),
    tar(
      file('z', 'ab', {
        pax: [
          ['GNU.sparse.size', '9'],
          ['GNU.sparse.map', '1,2'],
        ],
      }),
    ),
    resealed(gnuSparse),
  ];
  // Mostly the fields that steer the parser, and the text at the start of a block.
  const offset = fc.oneof(fc.nat(60), fc.integer({ min: 100, max: 160 }), fc.integer({ min: 257, max: 511 }));
  const value = fc.oneof(fc.constantFrom(0, 0x80, 0xff, ...Buffer.from('0123456789 ./\n=-xgLKSDMV')), fc.nat(255));
  const edits = fc.array(fc.tuple(fc.nat(8), offset, value), { minLength: 1, maxLength: 4 });
  const outcomes = { result: 0, error: 0 };
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...seeds), edits, fc.nat(9), fc.nat(), async (seed, changed, manner, at) => {
      let bytes = Buffer.from(seed);
      for (const [index, position, byte] of changed) {
        const block = bytes.subarray((512 * index) % bytes.length);
        const isHeader = block.toString('latin1', 257, 262) === 'ustar';
        block[position] = byte;
        if (isHeader) resealed(block);
      }
      if (manner < 2) bytes = gzipSync(bytes);
      if (manner === 0) bytes[at % bytes.length] ^= 1;
      if (manner === 1 || manner === 2) bytes = bytes.subarray(0, at % bytes.length);
      const apply = manner % 2 ? extract : applyLayer;
      const outcome = await apply(inSmallChunks(bytes, 300 + (at % 900)), await make(), { preserve: false }).catch(
        refusal,
      );
      outcomes[outcome instanceof Error ? 'error' : 'result']++;
      await collect(
        (async function* () {
          for await (const { body } of list(bytes)) yield* body;
        })(),
      ).catch(refusal);
    }),
    settings(1200),
  );
  expect(Math.min(outcomes.result, outcomes.error)).toBeGreaterThan(100);
});
