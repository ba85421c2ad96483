import fc from 'fast-check';
import { DEFAULT_LIMITS } from 'overmount/archive';
import { describe, expect, test } from 'vitest';
import { encodeEntry, makeEntry, padding, TRAILER } from '../../dist/tar/encode.js';
import { TarParser } from '../../dist/tar/parser.js';
import { needs, run } from '../support/system.js';
import { dir, file, header, member, members, paxHeader, resealed, sparse, symlink, tar } from '../support/tar.js';

/** Also checks that the raw bytes and the data, in the order given, are the input. */
function parse(bytes, chunkSize = bytes.length) {
  const [entries, seen] = [[], []];
  const parser = new TarParser(DEFAULT_LIMITS, (raw) => seen.push(Buffer.from(raw)));
  for (let at = 0, event = parser.next(); event !== 'done'; event = parser.next()) {
    if (event === 'entry') entries.push({ ...parser.entry, text: '' });
    if (event === 'data') entries.at(-1).text += parser.data;
    if (event === 'data') seen.push(parser.data);
    if (event !== 'hungry') continue;
    if (at >= bytes.length) parser.finish();
    else parser.feed(bytes.subarray(at, at + chunkSize));
    at += chunkSize;
  }
  expect(Buffer.concat(seen).equals(bytes)).toBe(true);
  return entries;
}

function patched(entry, ...edits) {
  const block = header(entry);
  for (const [at, bytes] of edits) Buffer.from(bytes, 'latin1').copy(block, at);
  return resealed(block);
}

test.each([1, 7, 511, 512, 513, 4096])('chunks of %i bytes give the same entries', (size) => {
  const bytes = tar(
    dir('d/'),
    file(`d/${'n'.repeat(120)}`, 'x'.repeat(1000)),
    sparse('s', 99, [[9, 'ab']]),
    symlink('l', 'd'),
  );
  expect(parse(bytes, size)).toEqual(parse(bytes));
  expect(parse(bytes).map(({ type, size }) => [type, size])).toEqual([
    ['directory', 0],
    ['file', 1000],
    ['file', 99],
    ['symlink', 0],
  ]);
});

test.each([
  [
    'v7, where a slash makes a directory',
    patched(file('old/'), [156, '\0'], [257, '\0'.repeat(8)]),
    { type: 'directory' },
  ],
  ['a ustar prefix', patched(file('name'), [345, 'pre/fix']), { path: 'pre/fix/name' }],
  [
    "GNU's times, which are no prefix",
    patched(file('name'), [257, 'ustar  \0'], [345, '13737204000']),
    { path: 'name' },
  ],
  [
    "star's shorter prefix",
    patched(file('n'), [345, 'p'.repeat(131)], [476, '1373'], [508, 'tar\0']),
    { path: `${'p'.repeat(131)}/n` },
  ],
  [
    'base 256',
    patched(file('n'), [108, '\x80\0\0\0\x3b\xa4\xdc\x20'], [136, '\xff'.repeat(12)]),
    { uid: 1000660000, mtimeNs: -1_000_000_000n },
  ],
  [
    'numbers padded with spaces',
    patched(file('n'), [100, '   755 \0'], [108, '\0'.repeat(8)]),
    { mode: 0o755, uid: 0 },
  ],
  ['an unknown type, as a file', member(file('n', 'x', { flag: 'Z' })), { type: 'file', text: 'x' }],
  ['a size on a type that has no body', header({ ...dir('d'), size: 4096 }), { type: 'directory', size: 0 }],
  ['a PAX size, over the header', member(file('n', 'hello', { size: 0, pax: [['size', '5']] })), { text: 'hello' }],
  ['a PAX time before 1970', member(file('n', '', { mtime: '-1.25' })), { mtimeNs: -1_250_000_000n }],
  [
    'a global header, but for its path',
    Buffer.concat([
      paxHeader(
        [
          ['uid', '7'],
          ['path', 'x'],
        ],
        'g',
      ),
      member(file('n')),
    ]),
    { uid: 7, path: 'n' },
  ],
  [
    'GNU long names',
    Buffer.concat(
      [file('L', 'long\0', { flag: 'L' }), file('K', 'far\0', { flag: 'K' }), symlink('a', 'b')].map(member),
    ),
    { path: 'long', linkTarget: 'far' },
  ],
  [
    "libarchive's xattrs",
    member(file('n', '', { pax: [['LIBARCHIVE.xattr.user.a%20b', 'AP8']] })),
    { xattrs: new Map([['user.a b', Buffer.of(0, 255)]]) },
  ],
])('reads %s', (_name, bytes, expected) => {
  expect(parse(tar(bytes, file('next', 'y')))).toMatchObject([expected, { path: 'next', text: 'y' }]);
});

test('a PAX size does not apply to an extension header between it and its entry', () => {
  const bytes = tar(
    paxHeader([['size', '512']]),
    file('L', 'outer\0', { flag: 'L' }),
    header(file('x')),
    header(file('smuggled')),
  );
  expect(parse(bytes).map(({ path }) => path)).toEqual(['outer']);
});

test.each([
  ['text', Buffer.from('hello\n'), 'not a tar archive'],
  [
    'a bad checksum',
    Buffer.concat([member(file('a')), Buffer.alloc(512, 1)]),
    'after entry "a": the header at byte 512 is corrupt',
  ],
  [
    'a cut header',
    tar(file('a'), file('b')).subarray(0, 700),
    'after entry "a": the archive is cut short inside a header',
  ],
  ['a cut body', tar(file('a', 'body')).subarray(0, 514), 'entry "a": the archive is cut short inside its content'],
  ['a PAX header with no entry', tar(paxHeader([['path', 'x']])), 'cut short after an extended header'],
  ['a lone zero block', tar(file('a'), Buffer.alloc(512), file('b')), 'blank, but entries follow'],
  ['a wrong record length', tar(file('p', '99 a=b\n', { flag: 'x' }), file('a')), 'PAX record is malformed'],
  ['a negative PAX size', tar(file('a', '', { pax: [['size', '-1']] })), 'PAX size is not a valid number'],
  ['a NUL in a PAX path', tar(file('a', '', { pax: [['path', 'a\0b']] })), 'NUL'],
  ['a size that is no number', tar(patched(file('a'), [124, '12x4'])), 'entry "a": its size is not a valid number'],
  [
    'overlapping extents',
    tar(
      sparse('s', 9, [
        [0, 'abc'],
        [2, 'd'],
      ]),
    ),
    'entry "s": the sparse map overlaps',
  ],
  ['an extent past the end', tar(sparse('s', 2, [[0, 'abc']])), 'the end of the file'],
])('refuses %s', (_name, bytes, message) => {
  expect(() => parse(bytes)).toThrow(
    expect.objectContaining({ code: 'INVALID_ARCHIVE', message: expect.stringContaining(message) }),
  );
});

describe('the writer', () => {
  const name = fc
    .array(fc.constantFrom('a', 'é', '\udce9', ' ', '=', '%3D', '\n', 'x'.repeat(45)), { minLength: 1, maxLength: 5 })
    .map((parts) => parts.join(''));
  const path = fc.array(name, { minLength: 1, maxLength: 4 }).map((names) => names.join('/'));
  const id = fc.constantFrom(0, 2097151, 2097152, 1000660000, 2 ** 32 - 2);
  const common = {
    path,
    uid: id,
    gid: id,
    mode: fc.nat(0o7777),
    mtimeNs: fc.oneof(
      fc.bigInt(-(10n ** 19n), 10n ** 20n),
      fc.nat().map((seconds) => BigInt(seconds) * 10n ** 9n),
    ),
    uname: name,
    xattrs: fc
      .array(
        fc.tuple(
          name,
          fc.uint8Array().map((bytes) => Buffer.from(bytes)),
        ),
        { maxLength: 2 },
      )
      .map((pairs) => new Map(pairs)),
  };
  const entry = fc.oneof(
    fc.record({ ...common, type: fc.constant('file'), size: fc.nat(1100) }),
    fc.record({
      ...common,
      type: fc.constant('file'),
      size: fc.constant(2 ** 40),
      extents: fc.constant([{ offset: 2 ** 33, length: 3 }]),
    }),
    fc.record({ ...common, type: fc.constantFrom('symlink', 'hardlink'), linkTarget: path }),
    fc.record({ ...common, type: fc.constant('block-device'), major: fc.nat(4095), minor: fc.nat(2 ** 20 - 1) }),
  );

  test('writes what the reader reads', () => {
    fc.assert(
      fc.property(entry, (fields) => {
        const stored = fields.extents ? 3 : (fields.size ?? 0);
        const bytes = Buffer.concat([
          encodeEntry(makeEntry(fields)),
          Buffer.alloc(stored, 'z'),
          padding(stored),
          TRAILER,
        ]);
        expect(parse(bytes)).toMatchObject([{ ...fields }]);
      }),
      { seed: 4, numRuns: 1000 },
    );
  });

  test('is understood by tar-stream', async () => {
    const paths = ['short', `${'p'.repeat(150)}/${'n'.repeat(99)}`, 'é'.repeat(200)];
    const bytes = Buffer.concat([
      ...paths.map((each) => encodeEntry(makeEntry({ path: each, type: 'file' }))),
      TRAILER,
    ]);
    expect((await members(bytes)).map((each) => each.name)).toEqual(paths);
  });

  describe('with GNU tar', () => {
    needs('tar', 'bash');
    test('a dense file of 8 GiB keeps its size and owner', () => {
      const input = encodeEntry(makeEntry({ path: 'big', type: 'file', size: 2 ** 33, uid: 1000660000 }));
      const listing = run('bash', ['-c', 'tar --numeric-owner -tvf - || true'], { input });
      expect(listing).toMatch(/1000660000\/0 +8589934592 /);
      const parser = new TarParser(DEFAULT_LIMITS);
      parser.feed(input);
      expect([parser.next(), parser.entry.size]).toEqual(['entry', 2 ** 33]);
    });
  });
});
