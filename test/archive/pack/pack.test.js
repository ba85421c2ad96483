// @module-tag portable
import { chmodSync, linkSync, readdirSync, truncateSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import {
  compress,
  concatenate,
  decompress,
  detectCompression,
  extensionOf,
  generate,
  isArchive,
  pack,
  parseIgnoreFile,
  spool,
} from 'overmount/archive';
import { setXattr } from 'overmount/sys';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Pattern } from '../../../dist/archive/select/pattern.js';
import { collect, fails, IS_ROOT, NATIVE, tempDir, tempFile } from '../../support/system.js';
import { tagged, testEach } from '../../support/tags.js';
import { file, members, namesIn, paxHeader, tar } from '../../support/tar.js';
import { treeOf } from '../../support/tree.js';

const packed = async (...args) => namesIn(await collect(pack(...args)));
const project = () =>
  treeOf({ 'README.md': '', 'docs/a.md': '', 'docs/keep/b.md': '', 'src/x.js': '', 'src/x.log': '', l: '-> src' });

testEach([
  tagged('posix', [{}, 'README.md docs/ docs/a.md docs/keep/ docs/keep/b.md l src/ src/x.js src/x.log']),
  [
    { include: ['src/x.js', './docs/keep/', 'docs/keep/b.md'], includeRoot: true },
    './ docs/keep/ docs/keep/b.md src/x.js',
  ],
  [{ exclude: ['*.md', '**/*.log', '/docs/'] }, 'l src/ src/x.js'],
  [{ exclude: ['*', '!docs/keep', '!*/*.js'] }, 'docs/keep/ docs/keep/b.md src/x.js'],
  [{ exclude: ['!docs/a.md', 'docs', 's?[a-c]', 'l'] }, 'README.md'],
  [{ include: ['.', 'docs/keep/b.md'], exclude: ['**'] }, 'docs/keep/b.md'],
  [{ include: ['src'], rename: { src: 'app/lib' } }, 'app/lib/ app/lib/x.js app/lib/x.log'],
  tagged('posix', [{ filter: ({ type }) => type === 'symlink' }, 'l']),
  [{ spec: { include: ['docs/keep'], strip: 'docs', rebase: 'site' } }, 'site/keep/ site/keep/b.md'],
])('packs with %j', async (options, names) => {
  expect((await packed(project(), options)).join(' ')).toBe(names);
});

test('packs one file, and refuses what is absent, outside, or would be written twice', async () => {
  const root = project();
  expect(await packed(join(root, 'src/x.js'))).toEqual(['x.js']);
  await fails(packed(join(root, 'none')), 'SYSTEM', 'none');
  for (const path of ['none', 'l/x.js']) await fails(packed(root, { include: [path] }), 'NOT_FOUND', path);
  expect(() => pack(root, { include: ['../x'] })).toThrow('climbs out');
  await fails(packed(root, { rename: { 'src/x.js': 'README.md' } }), 'INVALID_FILTER', 'which is taken');
});

test('the bytes do not depend on the order of making or, with SOURCE_DATE_EPOCH, on the time', async () => {
  onTestFinished(() => vi.unstubAllEnvs());
  const names = Array.from({ length: 40 }, (_, at) => `f${at}`);
  const roots = [names, names.toReversed()].map((order) =>
    treeOf(Object.fromEntries(order.map((name) => [name, name]))),
  );
  for (const root of roots) utimesSync(join(root, 'f0'), 5, 5);
  vi.stubEnv('SOURCE_DATE_EPOCH', '1000');
  const [first, second] = await Promise.all(roots.map((root) => collect(pack(root, { compression: 'gzip' }))));
  expect(first).toEqual(second);
  expect((await members(gunzipSync(first))).slice(0, 2).map(({ mtime }) => mtime / 1000)).toEqual([5, 1000]);
  vi.stubEnv('SOURCE_DATE_EPOCH', 'yesterday');
  expect(() => pack(roots[0])).toThrow('SOURCE_DATE_EPOCH must be whole seconds');
});

test('a hard link points to the first name that is packed', async () => {
  const root = treeOf({ a: 'body' });
  for (const name of ['b', 'c']) linkSync(join(root, 'a'), join(root, name));
  const all = await members(await collect(pack(root, { exclude: ['a'], rename: { b: 'x' } })));
  expect(all.map(({ name, type, linkname, content }) => [name, type, linkname, `${content}`])).toEqual([
    ['x', 'file', null, 'body'],
    ['c', 'link', 'x', ''],
  ]);
});

test('a file that cannot be read is an error only if it is wanted', { tags: ['posix'] }, async () => {
  // An empty file is never opened, but the addon must still read its xattrs.
  const root = treeOf({ open: '', secret: NATIVE ? '' : 'text' });
  if (NATIVE) setXattr(join(root, 'secret'), 'user.k', 'v');
  chmodSync(join(root, 'secret'), 0);
  expect(await packed(root, { exclude: ['secret'] })).toEqual(['open']);
  if (!IS_ROOT) await fails(packed(root), 'SYSTEM', '"secret": permission denied');
});

test('a file that shrinks while it is packed is an error', async () => {
  const root = treeOf({ a: 'body' });
  await fails(packed(root, { filter: () => !truncateSync(join(root, 'a')) }), 'FILE_CHANGED', '"a"');
});

describe('patterns', () => {
  test.each([
    ['a/**/z', ['a/z', 'a/b/c/z', 'a/z/inner'], ['az', 'a/bz']],
    ['**/z', ['z', 'a/b/z'], ['az', 'a/bz']],
    ['a/**', ['a/b', 'a/b/c'], ['a', 'ab']],
    ['**.go', ['x.go', 'a/x.go'], ['x.gox']],
    ['*.[^a-cx]?', ['f.dé', '.d💀'], ['f.ax', 'f.xx', 'a/f.dd', 'f.d']],
    ['\\*.(a|b)+', ['*.(a|b)+'], ['x.a', '*.a']],
  ])('%s', (text, matching, others) => {
    const pattern = new Pattern(text);
    expect([...matching, ...others].filter((path) => pattern.covers(path))).toEqual(matching);
  });

  test('one that would take a regular expression for ever is answered', () => {
    expect(new Pattern(`${'*a'.repeat(60)}b`).covers('a'.repeat(250))).toBe(false);
  });

  const text = '# a comment\n\n  café/*.log  \n!keep\n';
  test.each([
    ['clean', Buffer.from(text)],
    ['with a byte-order mark and CRLF', Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`)],
    ['as UTF-16', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['as a string with a byte-order mark', `\ufeff${text}`],
  ])('an ignore file is read %s', (_name, content) => {
    expect(parseIgnoreFile(content)).toEqual(['café/*.log', '!keep']);
  });

  test('an ignore file that cannot be read rightly is refused by line', () => {
    expect(() => parseIgnoreFile(Buffer.from(text, 'latin1'), 'mine')).toThrow('mine is not valid UTF-8 on line 3');
    expect(() => parseIgnoreFile('ok\n[a-')).toThrow('line 2: the pattern "[a-" is malformed');
    expect(() => parseIgnoreFile('!')).toThrow('line 1');
  });
});

describe('streams', () => {
  const bytes = tar(file('a', '1'));

  test('generate makes a tar from strings', async () => {
    const all = await members(
      await collect(
        generate(
          { 'd/': '', 'd/é': 'text', raw: Uint8Array.of(255) },
          { owner: { uid: 3, gid: 4 }, sourceDateEpoch: 9 },
        ),
      ),
    );
    expect(
      all.map(({ name, mode, uid, mtime, content }) => [name, mode, uid, mtime / 1000, content.toString('latin1')]),
    ).toEqual([
      ['d/', 0o755, 3, 9, ''],
      ['d/é', 0o644, 3, 9, 'text'],
      ['raw', 0o644, 3, 9, '\xff'],
    ]);
    expect(() => generate({ '../a': '' })).toThrow('climbs out');
  });

  testEach([
    ['none', 'tar'],
    ['gzip', 'tar.gz'],
    tagged('zstd', ['zstd', 'tar.zst']),
    tagged('native', ['xz', 'tar.xz']),
    tagged('native', ['bzip2', 'tar.bz2']),
  ])('%s is written, detected and read', async (compression, extension) => {
    const squeezed = await collect(compress(bytes, { compression }));
    expect([detectCompression(squeezed), extensionOf(compression), await isArchive(squeezed)]).toEqual([
      compression,
      extension,
      true,
    ]);
    expect(await collect(decompress(tempFile(squeezed)))).toEqual(bytes);
  });

  test('what is no tar is no archive', async () => {
    const others = [
      Buffer.from('text'),
      gzipSync('text'),
      Buffer.from('1f8b0800', 'hex'),
      Buffer.alloc(0),
      Buffer.alloc(2048),
    ];
    expect(await Promise.all(others.map((each) => isArchive(each)))).toEqual(Array(5).fill(false));
  });

  test("tars are joined, and one's global header does not reach into the next", async () => {
    const first = tar(paxHeader([['uid', '7']], 'g'), file('first', '1'));
    const all = await members(await collect(concatenate([gzipSync(first), Buffer.alloc(0), generate({ last: '2' })])));
    expect(all.map(({ name, uid, content }) => `${name} ${uid} ${content}`)).toEqual(['first 7 1', 'last 0 2']);
    await fails(collect(concatenate([bytes, bytes.subarray(0, 100)])), 'INVALID_ARCHIVE');
  });

  test('a spooled archive knows its size, and leaves no file', { tags: ['posix'] }, async () => {
    const dir = tempDir();
    const stream = await spool(generate({ a: '1' }), { dir });
    expect([stream.size, readdirSync(dir)]).toEqual([2048, []]);
    expect(await namesIn(await collect(stream))).toEqual(['a']);
  });
});
