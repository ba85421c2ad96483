// What the portable executor does differently, on Linux.
import '../../support/portable/as-linux.js';
import { lstatSync, readdirSync, statSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import zlib from 'node:zlib';
import { changes, compress, copy, decompress, extract, list, pack, Root } from 'overmount/archive';
import { describe, expect, test } from 'vitest';
import { collect, fails, inSmallChunks, openDescriptors, run, tempDir, tempFile } from '../../support/system.js';
import { device, dir, fifo, file, link, symlink, tar } from '../../support/tar.js';
import { filesIn, treeOf } from '../../support/tree.js';

const me = { uid: process.geteuid(), gid: process.getegid() };

test("what Node cannot make is reported, and a lost ACL's mask is not given to the group", async () => {
  const pax = [['SCHILY.acl.access', 'user::rw-,group::r--,other::r--,user:bob:rw-:1000,mask::rw-']];
  const bytes = tar(
    file('f', 'f', { ...me, xattrs: { 'user.k': 'v' } }),
    file('acl', '', { ...me, mode: 0o664, pax }),
    [fifo('pipe', me), link('alias', 'pipe'), device('null', 1, 3, me)],
  );
  const directory = tempDir();
  const { omitted, entries } = await extract(bytes, directory, { preserve: true });
  expect([entries, omitted.map((each) => Object.values(each).join(' '))]).toEqual([
    2,
    ['f xattr user.k', 'acl xattr system.posix_acl_access', 'pipe fifo', 'alias hardlink', 'null device'],
  ]);
  expect([filesIn(directory), statSync(join(directory, 'acl')).mode & 0o777]).toEqual([{ acl: '', f: 'f' }, 0o644]);
  await fails(extract(bytes, tempDir(), { ignoreXattrErrors: false }), 'UNSUPPORTED', /entry "f".*"user.k"/);
});

test('times are kept to the microsecond, before 1970 too, and a copy equals its original', async () => {
  const times = ['-86400', '0', '1700000000.000123', '1700000000.999999', '1700000000.5'];
  const directory = tempDir();
  await extract(tar(times.map((mtime) => file(mtime, '', { mtime }))), directory);
  const microseconds = (name) => Number(lstatSync(join(directory, name), { bigint: true }).mtimeNs / 1000n);
  expect(times.map(microseconds)).toEqual(times.map((time) => Math.round(time * 1e6)));
  const [source, target] = [treeOf({ 'd/f': 'f', l: '-> d' }), tempDir()];
  await copy(`${source}/.`, pathToFileURL(target));
  expect(await changes(pathToFileURL(source), target)).toEqual([]);
});

test('an archive cannot move the destination by replacing a name in its path', async () => {
  const top = treeOf({ 'dest/sub': '<dir>', 'out/deep': '<dir>' });
  await extract(tar(symlink('sub', '../out/deep'), file('f', 'f')), `${top}/dest/sub/..`);
  expect(filesIn(top)).toEqual({ 'dest/f': 'f', 'dest/sub': '-> ../out/deep' });
});

test('a directory that another call of this process swaps for a symlink is not followed', async () => {
  const top = treeOf({ out: '<dir>' });
  const dest = join(top, 'dest');
  async function* halves() {
    yield tar(file('d/first')).subarray(0, 512);
    await extract(tar(symlink('d', '../out')), dest, { overwrite: 'always' });
    yield tar(file('d/second'));
  }
  await fails(extract(halves(), dest), 'SYSTEM', 'symbolic links');
  expect(readdirSync(join(top, 'out'))).toEqual([]);
});

test('two calls can fill one directory at once', async () => {
  const directory = tempDir();
  async function* halves() {
    yield tar(file('first')).subarray(0, 512);
    await extract(tar(file('d/e/other'), file('both', 'other')), directory);
    yield tar(dir('d'), file('d/e/second'), file('both', 'second'));
  }
  expect((await extract(halves(), directory)).omitted).toEqual([]);
  expect(filesIn(directory)).toEqual({ first: '', both: 'second', 'd/e/other': '', 'd/e/second': '' });
});

test('a Root keeps no memory of a directory that has since become a symlink', async () => {
  const top = treeOf({ 'out/f': 'outside', 'root/d/f': 'inside' });
  const root = await Root.open(pathToFileURL(join(top, 'root')));
  await collect(pack(root));
  run('rm', ['-r', join(top, 'root/d')]);
  symlinkSync('../out', join(top, 'root/d'));
  await fails(root.readFile('d/f'), 'SYSTEM', 'no such file');
  await extract(tar(file('d/f', 'new')), root);
  expect(filesIn(top)).toMatchObject({ 'out/f': 'outside', 'root/out/f': 'new' });
});

test('holes are found by reading, and a failed call leaves no file open', async () => {
  const source = treeOf({ sparse: 'data' });
  truncateSync(join(source, 'sparse'), 2 ** 25);
  writeFileSync(join(source, 'sparse'), 'end', { flag: 'a' });
  const bytes = await collect(pack(source));
  expect((await list(bytes).next()).value.extents.filter(({ length }) => length > 0)).toEqual([
    { offset: 0, length: 4096 },
    { offset: 2 ** 25, length: 3 },
  ]);
  const [before, directory] = [openDescriptors(), tempDir()];
  await fails(extract(bytes.subarray(0, 4096), directory), 'INVALID_ARCHIVE');
  expect([openDescriptors(), filesIn(directory)]).toEqual([before, {}]);
});

describe('compression', () => {
  test("gzip's optional fields are passed over, and its header's checksum is checked", async () => {
    const plain = zlib.gzipSync('text');
    const header = Buffer.concat([plain.subarray(0, 10), Buffer.from('\x02\x00abname\0comment\0')]);
    header[3] = 0x1e;
    const sum = Buffer.alloc(2);
    sum.writeUInt16LE(zlib.crc32(header) & 0xffff);
    const bytes = Buffer.concat([header, sum, plain.subarray(10)]);
    expect(`${zlib.gunzipSync(bytes)}`).toBe('text');
    expect(`${await collect(decompress(inSmallChunks(Buffer.concat(Array(20).fill(bytes)), 3)))}`).toBe(
      'text'.repeat(20),
    );
    bytes[header.length] ^= 1;
    await fails(collect(decompress(bytes)), 'INVALID_ARCHIVE', 'header crc mismatch');
  });

  test('a flood of empty members is refused, but not one member for each tar block', { tags: ['slow'] }, async () => {
    const flood = (content) => {
      const member = zlib.gzipSync(content);
      return collect(decompress(Buffer.alloc(17_000 * member.length, member)));
    };
    await fails(flood(''), 'LIMIT_EXCEEDED', 'too many nearly empty parts');
    expect(await flood(Buffer.alloc(512))).toHaveLength(17_000 * 512);
  });

  // Before Node 22 the portable executor has no zstd. CI repeats this file on Node 24.
  if (zlib.zstdCompress)
    test('a flood of empty zstd blocks is refused', async () => {
      const frame = Buffer.concat([Buffer.from('28b52ffd0000', 'hex'), Buffer.alloc(3 * 300_000), Buffer.of(1, 0, 0)]);
      await fails(collect(decompress(frame)), 'LIMIT_EXCEEDED', 'too many nearly empty parts');
    });

  test('a bomb is stopped at limits.bytes, before it is inflated', async () => {
    const member = zlib.gzipSync(Buffer.alloc(2 ** 26));
    const before = process.memoryUsage().arrayBuffers;
    await fails(collect(decompress(tempFile(member), { limits: { bytes: 2 ** 20 } })), 'LIMIT_EXCEEDED');
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(2 ** 24);
  });

  test.each(['xz', 'bzip2', ...(zlib.zstdCompress ? [] : ['zstd'])])('%s says what it needs', async (compression) => {
    await fails(collect(compress(Buffer.of(1), { compression })), 'CODEC_MISSING', `${compression} needs`);
    const magic = { xz: 'fd377a585a00', bzip2: '425a6839', zstd: '28b52ffd' }[compression];
    await fails(extract(Buffer.from(magic, 'hex'), tempDir()), 'CODEC_MISSING', 'addon, which runs on Linux');
  });
});
