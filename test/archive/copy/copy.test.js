// @module-tag portable
import { chmodSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { copy, generate, get, mkdir, packPath, put, stat } from 'overmount/archive';
import { setXattr } from 'overmount/sys';
import { describe, expect, test } from 'vitest';
import { collect, fails, mkfifo, NATIVE, tempDir } from '../../support/system.js';
import { tagged, testEach } from '../../support/tags.js';
import { file, members, namesIn, symlink, tar } from '../../support/tar.js';
import { filesIn, snapshot, treeOf } from '../../support/tree.js';

describe.each([
  ['on this machine', (root, path) => `${root}/${path}`],
  ['inside roots', (root, path) => ({ root, path })],
])('copy, %s', (_name, at) => {
  const sources = { f: 'F', 'd/x': 'X', lf: '-> f', ld: '-> d' };
  const existing = { old: 'O', 'dir/y': 'Y', 'busy/f/z': 'Z', link: '-> dir', dangling: '-> made' };

  testEach([
    ['f', 'new', { new: 'F' }],
    ['f', 'old', { old: 'F' }],
    ['f', 'dir', { 'dir/f': 'F' }],
    tagged('posix', ['f', 'link/', { 'dir/f': 'F' }]),
    tagged('posix', ['f', 'dangling', { made: 'F' }]),
    ['d', 'new', { 'new/x': 'X' }],
    ['d/', 'new/', { 'new/x': 'X' }],
    ['d/.', 'new', { 'new/x': 'X' }],
    ['d', 'dir', { 'dir/d/x': 'X' }],
    ['d/', 'dir/.', { 'dir/d/x': 'X' }],
    ['d/.', 'dir', { 'dir/x': 'X' }],
    ['lf', 'dir', { 'dir/lf': '-> f' }],
    ['ld', 'new', { new: '-> d' }],
    tagged('posix', ['ld/', 'dir', { 'dir/ld/x': 'X' }]),
    tagged('posix', ['lf', 'dir', { 'dir/lf': 'F' }, { followLink: true }]),
  ])('%s to %s gives %j', async (from, to, added, options) => {
    const target = treeOf(existing);
    await copy(at(treeOf(sources), from), at(target, to), options);
    expect(filesIn(target)).toEqual({ ...existing, ...added });
  });

  testEach([
    ['f', 'new/', 'DIRECTORY_NOT_FOUND'],
    ['f', 'none/new', 'DIRECTORY_NOT_FOUND'],
    ['d', 'none/new', 'DIRECTORY_NOT_FOUND'],
    tagged('posix', ['f', 'old/', 'NOT_DIRECTORY']),
    ['f/', 'new', 'NOT_DIRECTORY'],
    ['d', 'old', 'CANNOT_COPY_DIRECTORY'],
    ['f', 'busy', 'TYPE_CONFLICT'],
    ['none', 'new', 'NOT_FOUND'],
  ])('%s to %s is %s', async (from, to, code) => {
    const target = treeOf(existing);
    await fails(copy(at(treeOf(sources), from), at(target, to)), code);
    expect(filesIn(target)).toEqual(existing);
  });

  testEach([
    ['f', 'f'],
    ['f', '.'],
    tagged('posix', ['f', 'lf']),
    ['d', '.'],
    ['d/.', 'd'],
    tagged('posix', ['d', 'ld/inside']),
    ['.', 'd'],
  ])('%s onto itself, as %s, is refused', async (from, to) => {
    const root = treeOf(sources);
    await fails(copy(at(root, from), at(root, to)), 'INVALID_COPY_SOURCE');
    expect(filesIn(root)).toEqual(sources);
  });
});

test('a FIFO or device is not replaced, and packPath treats a symlink as copy does', { tags: ['posix'] }, async () => {
  const root = treeOf({ f: 'F', l: '-> nowhere', 'd/x': '' });
  mkfifo(join(root, 'pipe'));
  await fails(copy(join(root, 'f'), join(root, 'pipe')), 'TYPE_CONFLICT', 'is a fifo');
  const names = async (path) => namesIn(await collect(packPath({ root, path })));
  expect([await names('l'), await names('d'), await names('d/.')]).toEqual([['l'], ['d/', 'd/x'], ['x']]);
});

test.each([
  ['a symlink named "."', tar(symlink('.', '/')), {}],
  ['a file that is stripped whole', tar(file('data')), { spec: { strip: 'data' } }],
])('%s does not replace the directory that it is put into', async (_name, bytes, options) => {
  const root = treeOf({ 'etc/kept': 'x' });
  await fails(put(bytes, root, '/etc', { ...options, overwrite: 'always' }), 'UNSAFE_PATH', 'the destination itself');
  expect(filesIn(root)).toEqual({ 'etc/kept': 'x' });
});

test("a root's symlinks lead neither a read nor a write out of it", { tags: ['posix'] }, async () => {
  const outside = treeOf({ secret: 'outside' });
  const root = treeOf({ out: `-> ${outside}`, [`${outside.slice(1)}/secret`]: 'inside' });
  const target = tempDir();
  await copy({ root, path: '../out/secret' }, target);
  await copy(join(target, 'secret'), { root, path: 'out/planted' });
  expect([filesIn(target), filesIn(outside)]).toEqual([{ secret: 'inside' }, { secret: 'outside' }]);
});

const rootfs = () =>
  treeOf({
    ...{ 'etc/a.conf': 'a', 'etc/.b.conf': 'b', 'etc/sub/c': 'c', 'etc/sub/l': '-> ../a.conf', 'other/sub': 'flat' },
    ...{
      'etc/pack.tgz': gzipSync(tar(file('./inner', 'i', { uid: 8 }))),
      conf: '-> /etc',
      alias: '-> /etc/a.conf',
      broken: '-> none',
    },
  });

describe('get', () => {
  testEach([
    tagged('posix', ['/conf/*.conf', {}, '.b.conf a.conf']),
    ['alias', {}, 'alias'],
    ['etc/sub', {}, 'c l'],
    tagged('posix', ['s[t-v]?', { directory: 'conf', keepDirectoryNames: true }, 'sub/ sub/c sub/l']),
    ['.', { directory: '/etc', exclude: ['*.*', 'sub', '!sub/c'] }, 'sub/c'],
    ['../../e*/', { directory: 'etc', exclude: ['[.as]*'], keepDirectoryNames: true }, 'etc/ etc/pack.tgz'],
    [['etc/a.conf', 'etc/pack.tgz'], { expandArchives: true }, 'a.conf inner'],
    tagged('posix', [['etc/a.conf', 'conf/a*', 'etc/sub', 'other/sub'], { keepDirectoryNames: true }, 'a.conf sub']),
  ])('%j with %j', async (globs, options, names) => {
    expect((await namesIn(await collect(get(rootfs(), globs, options)))).join(' ')).toBe(names);
  });

  testEach([
    ['none*', {}],
    tagged('posix', ['broken', {}]),
    tagged('posix', ['etc/a.conf/', {}]),
    tagged('posix', ['alias', { exclude: ['etc/a.conf'] }]),
  ])('%s with %j matches nothing', async (glob, options) => {
    await fails(collect(get(rootfs(), glob, options)), 'NOT_FOUND', glob);
  });

  test('sets owners and modes, and maps IDs, but not in an expanded archive', { tags: ['posix'] }, async () => {
    const root = rootfs();
    chmodSync(join(root, 'etc/sub'), 0o3755);
    if (NATIVE) setXattr(join(root, 'etc/sub/c'), 'user.k', 'v');
    const [uidMap, gidMap] = [process.geteuid(), process.getegid()].map((hostId) => [
      { hostId, containerId: 42, size: 1 },
    ]);
    const options = { uidMap, gidMap, files: { owner: { uid: 1, gid: 2 }, mode: 0o600 }, drop: ['setgid', 'xattrs'] };
    const all = await members(
      await collect(
        get(root, ['etc/sub', 'etc/*.tgz'], { ...options, keepDirectoryNames: true, expandArchives: true }),
      ),
    );
    expect(all.map(({ name, uid, gid, mode, pax }) => [name, uid, gid, mode, pax?.['SCHILY.xattr.user.k']])).toEqual([
      ['sub/', 42, 42, 0o1755, undefined],
      ['sub/c', 1, 2, 0o600, undefined],
      ['sub/l', 1, 2, 0o777, undefined],
      ['inner', 8, 0, 0o644, undefined],
    ]);
    await fails(
      collect(get(root, 'alias', { uidMap: [{ hostId: 77, containerId: 0, size: 1 }] })),
      'UNMAPPED_ID',
      'entry "alias": uid',
    );
  });
});

test('stat describes where each match leads', { tags: ['posix'] }, async () => {
  const [links, none, files] = await stat(rootfs(), ['[a-c]*', 'none', 'etc/*.*'], {
    checkArchives: true,
    exclude: ['**/.b*'],
  });
  expect(links).toMatchObject([
    { path: 'alias', type: 'file', size: 1, linkTarget: '/etc/a.conf' },
    { path: 'broken', type: 'symlink', linkTarget: 'none' },
    { path: 'conf', type: 'directory', isArchive: false },
  ]);
  expect([none, files.map(({ path, isArchive }) => [path, isArchive])]).toEqual([
    [],
    [
      ['etc/a.conf', false],
      ['etc/pack.tgz', true],
    ],
  ]);
  await fails(stat(rootfs(), '[x'), 'INVALID_FILTER', 'not closed');
});

test('a pattern may come to a directory by many ways, but not without end', async () => {
  const root = treeOf(Object.fromEntries(Array.from({ length: 10 }, (_, at) => [`d/${at}`, '<dir>'])));
  expect((await stat(root, 'd/*/../*/../[12]'))[0].map(({ path }) => path).slice(-3)).toEqual([
    'd/9/../8/../2',
    'd/9/../9/../1',
    'd/9/../9/../2',
  ]);
  await fails(stat(root, `d/${'*/../'.repeat(9)}`), 'LIMIT_EXCEEDED', 'the same files again more than 100000 times');
});

test('put and mkdir work through symlinks, and change only the directories that they make', {
  tags: ['posix'],
}, async () => {
  const root = rootfs();
  const options = { files: { mode: 0o640 }, directories: { mode: 0o750 }, implied: { mode: 0o711 } };
  await put(generate({ 'stated/': '', 'implied/f': 'x' }), root, 'conf/new', options);
  await mkdir(root, '../conf/sub/p/q', { mode: 0o2770 });
  await mkdir(root, 'broken');
  const tree = snapshot(root);
  const modes = {
    'etc/new': 0o711,
    'etc/new/stated': 0o750,
    'etc/new/implied': 0o711,
    'etc/new/implied/f': 0o640,
    'etc/sub/p': 0o2770,
    'etc/sub/p/q': 0o2770,
    none: 0o755,
  };
  expect(Object.keys(modes).map((name) => tree[name].mode)).toEqual(Object.values(modes));
  expect(tree['etc/sub'].mode).toBe(statSync(join(root, 'other')).mode & 0o7777);
  await fails(mkdir(root, 'alias/x'), 'NOT_DIRECTORY', 'etc/a.conf');
  await fails(put(generate({}), join(root, 'absent')), 'SYSTEM', 'absent');
});

test('a chain of symlinks that adds 78,000 absent names is resolved', { tags: ['posix'] }, async () => {
  const root = treeOf({ f: 'F', back: '-> absent/deeper/../../alias', alias: '-> f' });
  for (let at = 0; at < 39; at++) symlinkSync(`link${at + 1}${'/x'.repeat(2000)}`, join(root, `link${at}`));
  const [[dangling], [back]] = await stat(root, ['link0', 'back']);
  expect([dangling.type, back.type]).toEqual(['symlink', 'file']);
  expect(await stat(root, '*', { directory: 'link0' })).toEqual([[]]);
});
