// @module-tag portable
import { chmodSync, createReadStream, existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { applyLayer, extract, FilterSpec, list, put, Root } from 'overmount/archive';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collect, fails, IS_ROOT, inSmallChunks, runScript, tempDir, tempFile } from '../../support/system.js';
import {
  CAPABILITY,
  device,
  dir,
  fifo,
  file,
  link,
  opaque,
  sparse,
  symlink,
  tar,
  whiteout,
} from '../../support/tar.js';
import { filesIn, outline, snapshot, treeOf } from '../../support/tree.js';

const me = { uid: process.geteuid?.(), gid: process.getegid?.() };

async function extracted(bytes, options, existing = {}) {
  const directory = treeOf(existing);
  await extract(bytes, directory, options);
  return filesIn(directory);
}

describe('by default', () => {
  const hostile = tar(
    dir('./', { mode: 0o777, uid: 9 }),
    file('tool', 'x', {
      mode: 0o6777,
      uid: 1234,
      gid: 1234,
      xattrs: { 'security.capability': CAPABILITY, 'trusted.t': '1', 'user.kept': '2' },
    }),
    [
      device('disk', 8, 0, { flag: '4' }),
      link('alias', 'disk'),
      fifo('pipe'),
      link('second', 'tool', { mode: 0o4755 }),
    ],
    dir('shared', {
      mode: 0o3777,
      pax: [['SCHILY.acl.access', 'user:bob:rwx']],
      xattrs: { 'user.overlay.opaque': 'y' },
    }),
  );

  test("files are the caller's, without privilege, and what is left out is reported", {
    tags: ['native'],
  }, async () => {
    const umask = process.umask(0o027);
    onTestFinished(() => process.umask(umask));
    const directory = tempDir();
    const { omitted, entries, bytes } = await extract(hostile, directory);
    const tree = snapshot(directory);
    expect(outline(tree)).toEqual({ pipe: '<fifo>', second: 'x', shared: '<dir>', tool: 'x' });
    expect([tree['.'], tree.tool, tree.shared]).toMatchObject([0o700, 0o750, 0o1750].map((mode) => ({ ...me, mode })));
    expect([tree.tool.xattrs, tree.shared.xattrs, tree.tool.mtime]).toEqual([
      { 'user.kept': '2' },
      {},
      1600000000000000000n,
    ]);
    expect([entries, bytes, omitted.map((each) => Object.values(each).join(' '))]).toEqual([
      5,
      1,
      [
        ...['tool setuid', 'tool setgid', 'tool xattr security.capability', 'tool xattr trusted.t'],
        ...['disk device', 'alias hardlink', 'shared acl', 'shared setgid', 'shared xattr user.overlay.opaque'],
      ],
    ]);
  });

  test('preserve keeps everything for root, and tells anyone else why it cannot', { tags: ['native'] }, async () => {
    const directory = tempDir();
    const attempt = extract(hostile, directory, { preserve: true });
    if (!IS_ROOT) return void (await fails(attempt, 'PRIVILEGE_REQUIRED', /entry "tool".*only root/));
    expect((await attempt).omitted).toEqual([{ path: 'shared', kind: 'acl' }]);
    const tree = snapshot(directory);
    expect([tree['.'], tree.tool, tree.alias]).toMatchObject([
      { mode: 0o777, uid: 9 },
      { mode: 0o6777, uid: 1234 },
      { content: '8:0' },
    ]);
    expect(Object.keys(tree.tool.xattrs).sort()).toEqual(['security.capability', 'trusted.t', 'user.kept']);
  });

  test('an xattr that the filesystem refuses is reported, or is an error if asked', { tags: ['native'] }, async () => {
    const bytes = tar(file('f', 'x', { xattrs: { 'user.big': Buffer.alloc(70_000) } }));
    expect((await extract(bytes, tempDir())).omitted).toEqual([{ path: 'f', kind: 'xattr', name: 'user.big' }]);
    await fails(extract(bytes, tempDir(), { ignoreXattrErrors: false }), 'SYSTEM', /entry "f".*user.big/);
  });

  test('whiteouts are ordinary files', async () => {
    expect(await extracted(tar(whiteout('a')), {}, { a: 'stays' })).toEqual({ '.wh.a': '', a: 'stays' });
  });

  test('absolute names, and symlinks old and new, resolve inside', { tags: ['posix'] }, async () => {
    const bytes = tar(
      file('/etc/a', 'a'),
      file('lib/b', 'b'),
      symlink('new', '/etc'),
      file('new/c', 'c'),
      link('d', '/lib/old'),
    );
    expect(await extracted(bytes, {}, { lib: '-> /usr/lib', 'usr/lib/old': 'old' })).toEqual({
      ...{ 'etc/a': 'a', 'etc/c': 'c', 'usr/lib/b': 'b', 'usr/lib/old': 'old', d: 'old' },
      ...{ lib: '-> /usr/lib', new: '-> /etc' },
    });
  });
});

test('the destination is made, or may be a Root; a source that is missing makes nothing', async () => {
  const directory = join(tempDir(), 'new/deep');
  await fails(extract(join(tempDir(), 'none.tar'), directory), 'SYSTEM', 'none.tar');
  expect(existsSync(directory)).toBe(false);
  const events = [];
  const bytes = gzipSync(tar(file('a', '1')));
  await extract(tempFile(bytes), directory, { onProgress: (event) => events.push(event) });
  expect(events.at(-1)).toMatchObject({ phase: 'unpack', bytes: bytes.length, total: bytes.length, done: true });
  const root = await Root.open(directory);
  await extract(new Response(tar(file('b', '2'))).body, root);
  expect(await root.readdir()).toEqual(['a', 'b']);
  root.close();
});

test.each([1000, 2 ** 22])(
  'a cut archive leaves its whole entries, and no part of a file of %i bytes',
  { tags: ['posix'] },
  async (size) => {
    const directory = tempDir();
    const bytes = tar(dir('d', { mode: 0o750 }), file('d/whole', 'x'), file('d/cut', Buffer.alloc(size)));
    await fails(extract(bytes.subarray(0, 2048 + size - 1), directory), 'INVALID_ARCHIVE', 'entry "d/cut"');
    expect([filesIn(directory), snapshot(directory).d.mode]).toEqual([{ 'd/whole': 'x' }, 0o750]);
  },
);

test('a text ACL with IDs is kept by preserve, and a file that loses its ACL gains no access', {
  tags: ['native'],
}, async () => {
  const withAcl = (name, text) => file(name, '', { ...me, mode: 0o664, pax: [['SCHILY.acl.access', text]] });
  const bytes = tar(
    withAcl('bsdtar', 'user::rw-,group::r--,other::r--,user:bob:rw-:1000,mask::rw-'),
    withAcl('gnu', 'user::rw-\nuser:bob:rw-\ngroup::r--\nmask::rw-\nother::r--\n'),
    withAcl('plain', 'user::rw-\ngroup::rw-\nother::r--\n'),
  );
  const directory = tempDir();
  expect((await extract(bytes, directory, { preserve: true })).omitted).toEqual([{ path: 'gnu', kind: 'acl' }]);
  const tree = snapshot(directory);
  expect([tree.bsdtar.mode, tree.gnu.mode, tree.plain.mode]).toEqual([0o664, 0o644, 0o664]);
  expect(Buffer.from(tree.bsdtar.xattrs['system.posix_acl_access'], 'latin1').toString('hex', 12, 20)).toBe(
    '02000600e8030000',
  );
});

test('a stream is let go of when an argument is wrong, or a listing is never read', async () => {
  const streams = [];
  // Each is made as it is handed over: until then, nobody listens for its failure.
  const failing = () => streams[streams.push(createReadStream(join(tempDir(), 'none'))) - 1];
  await expect(put(failing(), tempDir(), 5)).rejects.toThrow();
  expect(() => list(failing(), { limits: { x: 1 } })).toThrow(TypeError);
  await list(failing()).return();
  await expect.poll(() => streams.map(({ closed }) => closed)).toEqual([true, true, true]);
});

describe('selecting', () => {
  const bytes = tar(
    dir('./pkg/'),
    file('./pkg/a', 'a'),
    file('pkg/sub/b', 'b'),
    link('pkg/c', 'pkg/a'),
    file('top', 't'),
    link('pkg/d', 'top'),
  );

  test.each([
    [{ stripComponents: 1 }, { 'pkg/a': 'a', 'sub/b': 'b', c: 'a' }],
    [{ filter: ({ path }) => path !== 'pkg/a' }, { 'pkg/sub/b': 'b', top: 't', 'pkg/d': 't' }],
    [{ rename: { pkg: 'x', 'pkg/sub': 'y' } }, { 'x/a': 'a', 'y/b': 'b', 'x/c': 'a', top: 't', 'x/d': 't' }],
    [{ rename: (path) => (path.includes('sub') ? path.toUpperCase() : undefined) }, { 'PKG/SUB/B': 'b' }],
    [
      { spec: new FilterSpec({ include: ['pkg/sub'], strip: 'pkg', rebase: 'to' }), into: 'in' },
      { 'in/to/sub/b': 'b' },
    ],
  ])('%o', async (options, expected) => {
    expect(await extracted(bytes, options)).toEqual(expected);
  });

  test('a link to what was left out is reported, and does not find an older file', async () => {
    const directory = treeOf({ 'pkg/a': 'older' });
    const { omitted } = await extract(bytes, directory, { filter: ({ path }) => path !== 'pkg/a' });
    expect([omitted, existsSync(join(directory, 'pkg/c'))]).toEqual([[{ path: 'pkg/c', kind: 'hardlink' }], false]);
  });

  test('whiteouts go where the paths that they delete would', async () => {
    const directory = treeOf({ 'to/a': 'a', 'to/b': 'b', 'to/d/c': 'c' });
    const layer = tar(whiteout('from/a'), whiteout('from/b'), opaque('from/d'));
    await applyLayer(layer, directory, { spec: { exclude: ['from/b'], strip: 'from', rebase: 'to' } });
    expect(filesIn(directory)).toEqual({ 'to/b': 'b' });
  });

  test.each([
    [opaque('a'), { exclude: ['a/keep'] }, ['a/keep/f']],
    [whiteout('a'), { exclude: ['a/keep'] }, ['a/keep/f']],
    [whiteout('a'), { include: ['a/b'] }, ['a/keep/f', 'a/top']],
  ])('a whiteout deletes only what the spec lets it (%#)', async (marker, spec, left) => {
    const directory = treeOf({ 'a/keep/f': '', 'a/b/g': '', 'a/top': '' });
    await applyLayer(tar(marker), directory, { spec });
    expect(Object.keys(filesIn(directory))).toEqual(left);
  });

  test("a caller's mistakes are the caller's errors", async () => {
    await fails(extract(bytes, tempDir(), { rename: () => '../x' }), 'UNSAFE_PATH');
    await expect(extract(bytes, tempDir(), { filter: async () => false })).rejects.toThrow(
      'options.filter to be synchronous',
    );
    await expect(extract(bytes, tempDir(), { filter: () => JSON.parse('{') })).rejects.toThrow(SyntaxError);
    await expect(extract(bytes, tempDir(), { stripComponents: '1' })).rejects.toThrow(TypeError);
    await expect(extract(bytes, tempDir(), { limits: { entrys: 1 } })).rejects.toThrow("but got 'entrys'");
    await expect(extract(42, tempDir())).rejects.toThrow('expected source to be');
  });
});

describe('what is already there', () => {
  const existing = { 'd/inner': 'old', f: 'old' };

  test('is replaced with always, whatever its kind', async () => {
    expect(
      await extracted(tar(file('d', 'new'), dir('f'), file('f/x', 'new')), { overwrite: 'always' }, existing),
    ).toEqual({
      d: 'new',
      'f/x': 'new',
    });
  });

  test.each([
    ['a file over a directory', [file('d')], 'a directory with a file at "d"'],
    ['a symlink over a directory', [symlink('d', 'f')], 'a directory with a file at "d"'],
    ['a hard link over a directory', [link('d', 'f')], 'a directory with a file at "d"'],
    ['a directory over a file', [dir('f')], 'a file with a directory at "f"'],
    ["a file over the archive's own directory", [dir('n'), file('n')], 'a directory with a file at "n"'],
  ])('same-kind refuses %s', async (_name, entries, message) => {
    const directory = treeOf(existing);
    await fails(extract(tar(entries), directory, { overwrite: 'same-kind' }), 'TYPE_CONFLICT', message);
    expect(filesIn(directory)).toEqual(existing);
  });

  test('by default, a directory is replaced only if nothing would be lost with it', async () => {
    expect(
      await extracted(tar(file('d', 'new'), dir('f'), file('n/x'), file('n', 'new')), {}, { d: '<dir>', f: 'old' }),
    ).toEqual({ d: 'new', n: 'new' });
    for (const entries of [[file('d')], [dir('d'), symlink('d', 'f')]]) {
      const directory = treeOf(existing);
      await fails(extract(tar(entries), directory), 'TYPE_CONFLICT', 'option overwrite');
      expect(filesIn(directory)).toEqual(existing);
    }
  });

  test('never is not got round by a link to itself, a whiteout or a directory entry', { tags: ['posix'] }, async () => {
    const directory = treeOf(existing);
    chmodSync(join(directory, 'd'), 0o700);
    const options = { overwrite: 'never' };
    await fails(extract(tar(dir('d'), link('f', 'f'), file('f', 'new')), directory, options), 'TYPE_CONFLICT', '"f"');
    await fails(applyLayer(tar(whiteout('f')), directory, options), 'TYPE_CONFLICT', '"f"');
    expect([filesIn(directory), snapshot(directory).d.mode]).toEqual([existing, 0o700]);
  });

  test('same-kind replaces a file, and never does not', async () => {
    const bytes = tar(dir('d'), file('d/more', 'new'), file('f', 'new'));
    expect(await extracted(bytes, { overwrite: 'same-kind' }, existing)).toEqual({
      'd/inner': 'old',
      'd/more': 'new',
      f: 'new',
    });
    const directory = treeOf(existing);
    await fails(extract(bytes, directory, { overwrite: 'never' }), 'SYSTEM', /entry "f".*already exists/);
    expect(filesIn(directory).f).toBe('old');
  });
});

describe('read-only directories', () => {
  const locked = tar(
    dir('ro', { mode: 0o555 }),
    dir('ro/shut', { mode: 0 }),
    file('ro/shut/deep/f', '1', { mode: 0o400, xattrs: { 'user.k': 'v' } }),
  );
  const modes = (root, ...names) => names.map((name) => statSync(join(root, name)).mode & 0o777);

  test.each([extract, applyLayer])(
    'are filled, filled again, and end with their modes (%#)',
    { tags: ['posix'] },
    async (apply) => {
      const directory = tempDir();
      await apply(locked, directory);
      expect(modes(directory, 'ro', 'ro/shut')).toEqual([0o555, apply === extract ? 0o700 : 0]);
      chmodSync(join(directory, 'ro/shut'), 0);
      await apply(tar(file('ro/shut/deep/f', '2'), file('ro/more')), directory);
      expect(modes(directory, 'ro', 'ro/shut')).toEqual([0o555, 0]);
      await fails(apply(tar(file('ro/shut/x'), file('../bad')), directory), 'UNSAFE_PATH');
      expect(modes(directory, 'ro', 'ro/shut')).toEqual([0o555, 0]);
      chmodSync(join(directory, 'ro/shut'), 0o700);
      expect(filesIn(directory)).toMatchObject({ 'ro/more': '', 'ro/shut/deep/f': '2' });
    },
  );

  test('are deleted by a whiteout', async () => {
    const directory = tempDir();
    await applyLayer(locked, directory);
    await applyLayer(tar(whiteout('ro')), directory);
    expect(outline(directory)).toEqual({});
  });

  test('an extraction that failed can be repeated', { tags: ['posix'] }, async () => {
    const directory = tempDir();
    await fails(
      extract(inSmallChunks(tar(dir('d'), file('d/big', Buffer.alloc(2 ** 23)), file('../bad')), 2 ** 20), directory),
      'UNSAFE_PATH',
    );
    await extract(tar(dir('d'), file('d/big', 'whole')), directory);
    expect([modes(directory, 'd'), filesIn(directory)]).toEqual([[0o755], { 'd/big': 'whole' }]);
  });
});

describe('list', () => {
  const bytes = tar(
    dir('d/'),
    file('../raw', 'body', { uid: 5 }),
    file('skipped', 'x'.repeat(2000)),
    sparse('s', 9, [[4, 'ab']]),
  );

  test('gives entries as they are, with bodies for those who ask', async () => {
    const seen = [];
    for await (const { path, type, size, body } of list(inSmallChunks(gzipSync(bytes), 7))) {
      seen.push([path, type, size, path === 'skipped' ? undefined : `${await collect(body)}`]);
    }
    expect(seen).toEqual([
      ['d/', 'directory', 0, ''],
      ['../raw', 'file', 4, 'body'],
      ['skipped', 'file', 2000, undefined],
      ['s', 'file', 9, 'ab'],
    ]);
  });

  test('fails on a cut body, even if the caller passes over that', async () => {
    const read = async () => {
      for await (const { body } of list(bytes.subarray(0, 2500))) await collect(body).catch(() => {});
    };
    await fails(read(), 'INVALID_ARCHIVE', 'entry "skipped"');
  });
});

test('overmount/archive loads no store code, and works through require', () => {
  const script = `
    import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    const hasStoreCode = () => Object.keys(require.cache).some((path) => /dist.(store|drivers|transports|oci)\\b/.test(path));
    const { extract } = await import('overmount/archive');
    console.log(extract === require('overmount/archive').extract, hasStoreCode());
    await import('overmount');
    console.log(hasStoreCode());`;
  expect(runScript(script)).toBe('true false\ntrue\n');
});

test.each(['exclude', 'include', 'strip'])("pack's or node-tar's option %s is refused, not ignored", async (key) => {
  const [directory, warnings] = [tempDir(), []];
  const options = { [key]: ['a'], onWarning: (message) => warnings.push(message) };
  await expect(extract(tar(file('a')), directory, options)).rejects.toThrow(
    `options.${key} to be left out in favour of`,
  );
  expect(warnings).toEqual([expect.stringContaining(`has no option "${key}"`)]);
  expect(existsSync(join(directory, 'a'))).toBe(false);
});
