// @module-tag portable
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import {
  changes,
  compress,
  copy,
  decompress,
  diff,
  extract,
  generate,
  get,
  list,
  pack,
  Root,
  spool,
} from 'overmount/archive';
import { expect, test } from 'vitest';
import { collect, fails, inSmallChunks, openDescriptors, tempDir, tempFile } from '../../support/system.js';
import { tagged, testEach } from '../../support/tags.js';
import { dir, file, header, member, paxHeader, sparse, symlink, tar } from '../../support/tar.js';
import { treeOf } from '../../support/tree.js';

/** A start, then one piece without end. `given` counts what was taken. */
function endless(start, pieceAt) {
  const source = {
    given: 0,
    async *[Symbol.asyncIterator]() {
      for (let at = 0, piece = start; ; piece = pieceAt(at++)) {
        source.given += piece.length;
        yield piece;
      }
    },
  };
  return source;
}
const zeros = () => Buffer.alloc(2 ** 16);
const none = Buffer.alloc(0);
const sparseHeader = (pax) => Buffer.concat([paxHeader(pax), header({ ...file('s'), size: 2 ** 32 })]);
const SPARSE_1_0 = [
  ['GNU.sparse.major', '1'],
  ['GNU.sparse.realsize', '1'],
];

testEach([
  ['bytes', 'a file of 1 TiB', Buffer.concat([paxHeader([['size', `${2 ** 40}`]]), header(file('big'))]), zeros],
  ['headerBytes', 'a PAX header of 4 GiB', header({ path: 'x', flag: 'x', size: 2 ** 32 }), zeros],
  ['headerBytes', 'a long name of 4 GiB', header({ path: 'x', flag: 'L', size: 2 ** 32 }), zeros],
  ['headerBytes', 'headers that never reach an entry', none, () => header({ path: 'x', flag: 'g' })],
  [
    'sparseExtents',
    'a sparse map of a billion extents',
    Buffer.concat([sparseHeader(SPARSE_1_0), Buffer.from('1000000000\n')]),
    zeros,
  ],
  tagged('posix', [
    'pathLength',
    'a long path',
    member(file('a/'.repeat(500) + `${'n'.repeat(250)}/`.repeat(13))),
    zeros,
  ]),
  ['pathLength', 'a long link target', member(symlink('l', 'x'.repeat(5000))), zeros],
  tagged('posix', ['depth', 'a deep path', member(file(`${'a/'.repeat(1024)}f`)), zeros]),
])('by default, limits.%s refuses %s without reading on', async (limit, _name, start, pieceAt) => {
  const source = endless(start, pieceAt);
  await fails(extract(source, tempDir()), 'LIMIT_EXCEEDED', `(limits.${limit})`);
  expect(source.given).toBeLessThan(2 ** 21);
});

testEach([
  [{ entries: 50 }, 'entries without end', none, (at) => member(file(`f${at}`))],
  [{ entries: 50 }, 'one name without end', none, () => member(dir('d'))],
  [{ entries: 50 }, 'implied directories', member(file(`${'a/'.repeat(60)}f`)), zeros],
  [{ bytes: 10_000 }, 'small files without end', none, () => member(file('f', 'x'.repeat(999)))],
  [{ metadataBytes: 100_000 }, 'directories without end', none, (at) => member(dir(`d${at}`))],
  [
    { bytes: 1000 },
    'large PAX headers',
    none,
    () => member(file('f', '', { pax: [['comment', 'x'.repeat(200_000)]] })),
  ],
  [{ bytes: 10_000 }, 'zeros without end after the trailer', tar(), zeros],
  [
    { metadataBytes: 100_000 },
    "directories' xattrs",
    none,
    (at) => member(dir(`d${at}`, { xattrs: { 'user.a': 'x'.repeat(3000) } })),
  ],
  [
    { sparseExtents: 2 },
    'three extents',
    member(
      sparse('s', 9, [
        [0, 'a'],
        [2, 'b'],
        [4, 'c'],
      ]),
    ),
    zeros,
  ],
  tagged('posix', [
    { pathLength: 20 },
    'a path that a symlink makes longer',
    Buffer.concat([symlink('l', 'x'.repeat(15)), file('l/yyyyyyyy')].map(member)),
    zeros,
  ]),
])('%o refuses %s', async (limits, _name, start, pieceAt) => {
  const source = endless(start, pieceAt);
  await fails(extract(source, tempDir(), { limits }), 'LIMIT_EXCEEDED', `(limits.${Object.keys(limits)[0]})`);
  expect(source.given).toBeLessThan(2 ** 21);
});

test('content counts even if it is left out, or only listed', async () => {
  const [bytes, limits] = [tar(file('big', Buffer.alloc(2000))), { bytes: 1000 }];
  await fails(extract(bytes, tempDir(), { limits, stripComponents: 1 }), 'LIMIT_EXCEEDED', 'entry "big"');
  await fails(list(bytes, { limits }).next(), 'LIMIT_EXCEEDED');
});

test('an xattr that is kept does not keep a shared buffer alive', async () => {
  for await (const { xattrs } of list(tar(dir('d', { xattrs: { 'user.a': '1' } })))) {
    expect(xattrs.get('user.a').buffer.byteLength).toBe(1);
  }
  expect.assertions(1);
});

test('what is exactly at a limit passes, and holes do not count', { tags: ['posix'] }, async () => {
  const bytes = tar(file('a/b', '12345'), sparse('s', 2 ** 30, [[7, 'xy']]));
  expect((await extract(bytes, tempDir(), { limits: { entries: 3, bytes: 7, depth: 2, pathLength: 3 } })).bytes).toBe(
    7,
  );
});

test('a limit can be lifted', { tags: ['slow', 'native'] }, async () => {
  const deep = `${'a/'.repeat(2500)}f`;
  expect((await extract(tar(file(deep)), tempDir(), { limits: { depth: Infinity, pathLength: 6000 } })).entries).toBe(
    1,
  );
});

testEach([tagged('zstd', ['zstd']), tagged('native', ['xz'])])(
  'limits.decoderMemory bounds what a %s stream may ask for',
  async (compression) => {
    const packed = await collect(compress(Buffer.alloc(2 ** 22), { compression }));
    await fails(
      collect(decompress(packed, { limits: { decoderMemory: 2 ** 16 } })),
      'LIMIT_EXCEEDED',
      'limits.decoderMemory',
    );
    await fails(collect(decompress(packed, { limits: { bytes: 2 ** 21 } })), 'LIMIT_EXCEEDED', 'limits.bytes');
    expect(await collect(decompress(packed))).toHaveLength(2 ** 22);
  },
);

test('a thousand calls, failed and aborted ones too, leak no descriptor or thread', {
  tags: ['slow', 'zstd'],
}, async () => {
  const good = tar(dir('d'), file('d/small', 'x'), file('d/large', Buffer.alloc(300_000)), symlink('l', 'd'));
  const [zstd, source, target] = [
    await collect(compress(good, { compression: 'zstd' })),
    treeOf({ 'a/b': 'x', c: Buffer.alloc(3e6) }),
    tempDir(),
  ];
  const paths = {
    evil: tempFile(tar(file('../x'))),
    good: tempFile(good),
    gzip: tempFile(gzipSync(good)),
    cut: tempFile(good.subarray(0, 200_000)),
  };
  const aborting = () => {
    const abort = new AbortController();
    return { signal: abort.signal, onProgress: ({ bytes }) => bytes > 0 && abort.abort() };
  };
  const first = async (iterable) => {
    for await (const item of iterable) return item;
  };
  const closed = (stream) => new Promise((resolve) => stream.destroy().once('close', resolve));
  const calls = [
    () => extract(paths.good, target),
    () => extract(paths.gzip, target),
    () => extract(zstd, target),
    () => fails(extract(paths.cut, target), 'INVALID_ARCHIVE'),
    () => fails(extract(zstd.subarray(0, -3), target), 'INVALID_ARCHIVE'),
    () => fails(extract(paths.evil, target), 'UNSAFE_PATH'),
    () => fails(extract(paths.good, target, { overwrite: 'never' }), 'SYSTEM'),
    () => fails(extract(inSmallChunks(good, 100_000), target, aborting()), 'ABORTED'),
    () => fails(extract(paths.gzip, target, aborting()), 'ABORTED'),
    () => collect(pack(source, { include: ['a'], compression: 'zstd' })),
    () => fails(collect(pack(source, { ...aborting(), compression: 'gzip', level: 1 })), 'ABORTED'),
    () => first(pack(source)),
    () => first(list(paths.gzip)),
    () => fails(collect(get(source, 'none')), 'NOT_FOUND'),
    () => collect(diff(null, join(source, 'a'))),
    () => changes(source, source),
    () => copy(join(source, 'a'), target),
    async () => closed(await spool(generate({ a: 'b' }))),
    () => closed(decompress(paths.gzip)),
    async () => {
      const root = await Root.open(source);
      await fails(root.readFile('a'), 'TYPE_CONFLICT');
      root.close();
    },
  ];
  const threads = () => readdirSync('/proc/self/task').length;
  for (const call of calls) await call();
  await setTimeout(200);
  const before = [openDescriptors(), threads()];
  for (let round = 0; round < 1000 / calls.length; round++) for (const call of calls) await call();
  // A job's thread ends just after it reports, and an abandoned stream closes just after it is left.
  await expect.poll(() => [openDescriptors(), threads()], { timeout: 5000 }).toEqual(before);
});
