import { gzipSync } from 'node:zlib';
import { extract, isArchive } from 'overmount/archive';
import { describe, expect, test } from 'vitest';
import { describeErrno } from '../../dist/common/errors.js';
import { fails, needs, run, tempDir } from '../support/system.js';
import { file, tar } from '../support/tar.js';
import { treeOf } from '../support/tree.js';

const refused = (bytes, message) => fails(extract(bytes, tempDir()), 'INVALID_ARCHIVE', message);

describe('as bsdtar writes them', () => {
  needs('bsdtar');
  test.each([
    ['-Z', 'compressed with compress (.Z)'],
    ['--lz4', 'compressed with lz4'],
    ['--lzip', 'compressed with lzip'],
    ['--lzma', 'compressed with lzma'],
    ['--format=zip', 'a zip archive'],
    ['--format=7zip', 'a 7z archive'],
    ['--format=newc', 'a cpio archive'],
    ['--format=odc', 'a cpio archive'],
    ['--format=ar', 'an ar archive'],
  ])('%s is named', async (flag, message) => {
    const bytes = run('bsdtar', ['-cf', '-', flag, '-C', treeOf({ a: 'a' }), 'a'], { encoding: 'buffer' });
    await refused(bytes, message);
    await refused(gzipSync(bytes), message);
    expect(await isArchive(bytes)).toBe(false);
  });
});

test('lz4 after a skippable frame is not taken for zstd', () =>
  refused(Buffer.from('502a4d18010000007804224d186440a7', 'hex'), 'compressed with lz4'));

test('lzma with a small dictionary is named', () =>
  refused(Buffer.from('5d00100000ffffffffffffffff00', 'hex'), 'compressed with lzma'));

test('a tar that was compressed twice is called so', () =>
  refused(gzipSync(gzipSync(tar(file('a')))), 'compressed twice'));

test("a damaged tar is not judged by its first file's name", () =>
  refused(tar(file('LZIP.txt')).fill('7', 148, 154), 'its first header is damaged'));

test('a tar that is cut inside its first header is called so', () =>
  refused(tar(file('a')).subarray(0, 300), 'cut short inside a header'));

test.each([
  [-95, 'ENOTSUP', 'operation not supported'],
  [-117, 'EUCLEAN', 'the filesystem is corrupt'],
  [-10, 'ECHILD', 'system error ECHILD'],
])('errno %i is named for what it is', (errno, ...expected) => {
  expect(describeErrno(errno)).toEqual(expected);
});
