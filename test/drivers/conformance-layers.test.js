// Ordinary layers that have broken other tools. `stack` checks each on every form, and its byte-exact round trip.
import { closeSync, ftruncateSync, lstatSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { applyLayer } from 'overmount/archive';
import { describe, expect, onTestFinished, test } from 'vitest';
import { DRIVERS, emptyRoot, listStore, loadLayers, openRepo } from '../support/images.js';
import { stack } from '../support/stack.js';
import { fails, needs, run, tempDir } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';
import {
  acl,
  CAPABILITY,
  device,
  dir,
  fifo,
  file,
  link,
  opaque,
  sha256,
  sparse,
  symlink,
  tar,
  whiteout,
} from '../support/tar.js';
import { outline, snapshot } from '../support/tree.js';

needs('mount');

const shape = async (...layers) => outline((await stack(...layers)).tree);

describe('directories', { tags: ['pool'] }, () => {
  test("an implied parent keeps what is below it, and is otherwise 0755 and root's, whatever the umask", {
    tags: ['pool-sample'],
  }, async () => {
    const umask = process.umask(0o077);
    onTestFinished(() => process.umask(umask));
    const lower = tar(
      dir('tmp', { mode: 0o1777, uid: 5, gid: 6, mtime: 77, xattrs: { 'user.k': 'v' } }),
      file('was-file'),
    );
    const { tree } = await stack(lower, tar(file('other')), tar(file('tmp/a/b'), file('was-file/x')));
    expect(tree.tmp).toMatchObject({ mode: 0o1777, uid: 5, gid: 6, mtime: 77_000_000_000n, xattrs: { 'user.k': 'v' } });
    for (const name of ['tmp/a', 'was-file'])
      expect(tree[name]).toMatchObject({ type: 'dir', mode: 0o755, uid: 0, gid: 0 });
    expect(tree['tmp/a/b'].mode).toBe(0o644);
  });

  test('./ sets the root; without it the root is inherited, else 0755', async () => {
    const rooted = tar(dir('./', { mode: 0o711, uid: 3 }));
    expect((await stack(tar(file('a')))).tree['.']).toMatchObject({ mode: 0o755, uid: 0 });
    expect((await stack(rooted, tar(file('a')))).tree['.']).toMatchObject({ mode: 0o711, uid: 3 });
    expect((await stack(rooted, tar(dir('/', { mode: 0o750 })))).tree['.']).toMatchObject({ mode: 0o750, uid: 0 });
  });

  test('an entry replaces the xattrs below it, and new files inherit neither an ACL nor a group', async () => {
    const lower = tar(
      dir('d', { mode: 0o2775, gid: 9, xattrs: { 'system.posix_acl_default': acl(5), 'user.old': '1' } }),
    );
    const { tree } = await stack(lower, tar(file('d/e/f'), fifo('d/p'), dir('d', { xattrs: { 'user.new': '2' } })));
    expect(tree.d.xattrs).toEqual({ 'user.new': '2' });
    for (const name of ['d/e', 'd/e/f', 'd/p']) expect([tree[name].gid, tree[name].xattrs]).toEqual([0, {}]);
  });

  test('a directory replaces a lower symlink, but one from the same layer is followed, inside the root', async () => {
    const lower = tar(file('usr/lib/old', 'o'), symlink('lib', 'usr/lib'));
    const upper = tar(
      file('lib/x', 'x'),
      symlink('up', '../../usr'),
      file('up/y', 'y'),
      symlink('abs', '/made'),
      file('abs/z', 'z'),
    );
    expect(await shape(lower, upper)).toMatchObject({
      lib: '<dir>',
      'lib/x': 'x',
      'usr/y': 'y',
      'made/z': 'z',
      'usr/lib/old': 'o',
    });
  });
});

describe('whiteouts', { tags: ['pool'] }, () => {
  const lower = tar(file('d/old', 'old'), file('d/sub/old', 'old'), dir('d/sub', { mode: 0o700 }), file('keep', 'k'));

  test.each([
    ['an opaque marker', opaque('d')],
    ['a whiteout of the directory', whiteout('d')],
  ])('%s hides lower layers only, in any order', async (_name, marker) => {
    const files = [file('d/new', 'new'), file('d/sub/new', 'new')];
    for (const upper of [tar(marker, files), tar(files, marker)]) {
      const { tree } = await stack(lower, upper);
      expect(outline(tree)).toEqual({ d: '<dir>', 'd/new': 'new', 'd/sub': '<dir>', 'd/sub/new': 'new', keep: 'k' });
      expect(tree['d/sub'].mode).toBe(0o755);
    }
  });

  test("a whiteout spares its own layer's file", async () => {
    expect((await shape(lower, tar(file('keep', 'mine'), whiteout('keep')))).keep).toBe('mine');
  });

  test('an opaque root hides everything below', { tags: ['pool-sample'] }, async () => {
    expect(await shape(lower, tar(file('d/new', 'n'), opaque('')))).toEqual({ d: '<dir>', 'd/new': 'n' });
  });

  test('a whiteout of nothing leaves no trace', async () => {
    expect(await shape(tar(whiteout('none'), whiteout('fresh/none')))).toEqual({ fresh: '<dir>' });
  });

  test.each([
    [symlink('d', 'other'), '-> other'],
    [file('d', 'flat'), 'flat'],
  ])(
    "a directory's replacement stands, and is not followed by whiteouts of its old children (%#)",
    async (replacement, seen) => {
      const base = tar(file('d/x'), file('other/x', 'safe'));
      expect(await shape(base, tar(replacement, whiteout('d/x'), opaque('d')))).toEqual({
        d: seen,
        other: '<dir>',
        'other/x': 'safe',
      });
    },
  );

  test('a tar cannot speak to overlayfs', async () => {
    const xattrs = {
      'trusted.overlay.opaque': 'y',
      'user.overlay.opaque': 'y',
      'trusted.overlay.redirect': '/d/sub',
      'trusted.mine': '1',
    };
    const { tree } = await stack(lower, tar(dir('d', { xattrs }), device('keep', 0, 0), link('alias', 'keep')));
    expect(outline(tree)).toEqual({ d: '<dir>', 'd/old': 'old', 'd/sub': '<dir>', 'd/sub/old': 'old', keep: 'k' });
    expect(tree.d.xattrs).toEqual({ 'trusted.mine': '1' });
  });

  test("aufs's bookkeeping is dropped, but for the files that are linked from it", async () => {
    const upper = tar(
      file('.wh..wh.aufs'),
      dir('.wh..wh.plnk'),
      file('.wh..wh.plnk/1.2', 'body'),
      link('a', '.wh..wh.plnk/1.2'),
    );
    expect(await shape(upper)).toEqual({ a: 'body' });
  });
});

describe('hard links', { tags: ['pool'] }, () => {
  test('to an absolute target, and to itself', async () => {
    const { tree } = await stack(
      tar(file('a', 'body'), link('b', '/a'), link('a', 'a'), link('c', './b', { mode: 0o4777 })),
    );
    expect([tree.b, tree.c]).toMatchObject(Array(2).fill({ content: 'body', linkedTo: 'a', mode: 0o644 }));
  });

  test('to a file in a lower layer, which is itself left unchanged', async () => {
    const lower = tar(
      file('d/a', 'body', { uid: 4, xattrs: { 'user.k': 'v' } }),
      link('e/b', 'd/a'),
      link('gone', 'd/a'),
    );
    const { tree } = await stack(lower, tar(link('z', 'd/a'), link('e/b', 'e/b'), whiteout('gone')));
    expect(tree.z).toMatchObject({ content: 'body', uid: 4, xattrs: { 'user.k': 'v' }, linkedTo: 'd/a' });
    expect([tree['e/b'].linkedTo, tree.gone]).toEqual(['d/a', undefined]);

    const [base] = await (await loadLayers(await openRepo(), [lower, tar(link('z', 'd/a'))])).layers();
    expect(lstatSync(join(base.path, 'd/a')).nlink).toBe(3);
  });

  test('to a lower file that the same layer then deletes or replaces', async () => {
    const lower = tar(file('a', 'old a'), file('b', 'old b'));
    const upper = tar(whiteout('a'), link('x', 'a'), link('y', 'b'), file('b', 'new b'));
    expect(await shape(lower, upper)).toEqual({ b: 'new b', x: 'old a', y: 'old b' });
  });
});

describe('contents and attributes', { tags: ['pool'] }, () => {
  describe('from GNU tar', () => {
    needs('tar');
    testEach(
      [['gnu'], ['pax', '--sparse-version=0.0'], ['pax', '--sparse-version=0.1'], ['pax', '--sparse-version=1.0']],
      (format) => tagIf(format !== 'gnu', 'slow'),
    )('a sparse member (%#: %s) keeps its holes', async (format, ...flags) => {
      const source = tempDir();
      const fd = openSync(join(source, 'holes'), 'w');
      for (let run = 1; run <= 60; run++) writeSync(fd, `run ${run}`, run * 2 ** 19);
      ftruncateSync(fd, 2 ** 25);
      closeSync(fd);
      const layer = run('tar', [`--format=${format}`, '--sparse', ...flags, '-C', source, '-c', 'holes'], {
        encoding: 'buffer',
      });
      const { tree, places } = await stack(layer);
      expect(tree.holes.content).toBe(sha256(readFileSync(join(source, 'holes'))));
      for (const place of places) expect(Number.parseInt(run('du', ['-skx', place]), 10)).toBeLessThan(1024);
    });
  });

  test('names that are not UTF-8, or are long, keep their bytes', { tags: ['pool-sample'] }, async () => {
    const names = ['caf\udce9', `${'a'.repeat(101)}`, `${'b'.repeat(200)}/${'\udcff'.repeat(255)}`, 'new\nline'];
    const tree = await shape(
      tar(
        names.map((name) => file(name, 'x')),
        symlink('l', names[2]),
        link('h', names[2]),
      ),
    );
    expect(tree).toMatchObject({
      ...Object.fromEntries(names.map((name) => [name, 'x'])),
      l: `-> ${names[2]}`,
      h: 'x',
    });
  });

  test("a capability and setuid survive on a file that is not root's", async () => {
    const { tree } = await stack(
      tar(file('ping', 'x', { uid: 7, gid: 8, mode: 0o6755, xattrs: { 'security.capability': CAPABILITY } })),
    );
    expect(tree.ping).toMatchObject({
      uid: 7,
      gid: 8,
      mode: 0o6755,
      xattrs: { 'security.capability': CAPABILITY.toString('latin1') },
    });
  });

  test('devices and FIFOs are made, and never opened', async () => {
    // Opening the FIFO would hang, and opening a device of the unassigned major 60 would fail.
    const { tree } = await stack(
      tar(fifo('p', { mode: 0o4666, uid: 2 }), device('c', 60, 3), device('b', 60, 4, { flag: '4' })),
    );
    expect([tree.p, tree.c, tree.b]).toMatchObject([
      { type: 'fifo', mode: 0o4666, uid: 2 },
      { type: 'char', content: '60:3', mode: 0o666 },
      { type: 'block', content: '60:4' },
    ]);
  });

  test('large IDs, sizes and times are exact', { tags: ['pool-sample'] }, async () => {
    const times = { early: '-86400.5', late: '4102444800', fine: '1600000000.123456789' };
    const files = Object.entries(times).map(([name, mtime]) =>
      file(name, '', { mtime, uid: 1000660000, gid: 3000000 }),
    );
    const { tree } = await stack(tar(files, sparse('huge', 2 ** 33 + 1, [[2 ** 33, '!']])));
    expect([tree.early.mtime, tree.late.mtime, tree.fine.mtime]).toEqual([
      -86400500000000n,
      4102444800000000000n,
      1600000000123456789n,
    ]);
    expect([tree.fine.uid, tree.fine.gid, tree.huge.content]).toEqual([1000660000, 3000000, '8589934593 bytes']);
  });

  test('files on either side of every buffer size arrive whole', async () => {
    const bodies = [2 ** 18, 2 ** 18 + 1, 2 ** 20 - 512, 3 * 2 ** 20 + 7].map((size) => Buffer.alloc(size, `${size}`));
    const { tree } = await stack(tar(bodies.map((body, at) => file(`f${at}`, body))));
    expect(bodies.map((_, at) => tree[`f${at}`].content)).toEqual(bodies.map(sha256));
  });

  test('sparse data may lie anywhere, and be linked to from above', async () => {
    const runs = [
      [3, 'ab'],
      [511, 'cd'],
      [4096, 'e'.repeat(1024)],
      [70_000, 'f'.repeat(2000)],
    ];
    const expected = Buffer.alloc(72_000);
    for (const [offset, text] of runs) expected.write(text, offset);
    const lower = tar(
      sparse('s', expected.length, runs),
      sparse('void', 5000, []),
      sparse('wide', 2 ** 25, [[2 ** 24 + 1, 'x']]),
    );
    const { tree } = await stack(lower, tar(link('t', 's'), link('wider', 'wide')));
    expect([tree.t.content, tree.void.content]).toEqual([sha256(expected), sha256(Buffer.alloc(5000))]);
  });

  test('a directory of many names, of every length, is listed and searched', { tags: ['slow'] }, async () => {
    const names = Array.from({ length: 700 }, (_, at) =>
      `${['!', '.', 'é', '\udc80', '💀', '\uffff'][at % 6]}${at}`.padEnd(at % 250, 'x'),
    );
    expect(Object.keys(await shape(tar(names.map((name) => file(name, name.slice(0, 6)))))).sort()).toEqual(
      names.sort(),
    );
  });

  test("an ACL follows its file's mode, and many xattrs fit", { tags: ['pool-sample'] }, async () => {
    const many = Object.fromEntries(Array.from({ length: 20 }, (_, at) => [`user.k${at}`, 'v'.repeat(5 * at)]));
    const { tree } = await stack(
      tar(
        dir('.', { xattrs: many }),
        file('f', 'x', { mode: 0o640, xattrs: { ...many, 'system.posix_acl_access': acl(5) } }),
      ),
    );
    expect([tree['.'].xattrs, tree.f.mode, Object.keys(tree.f.xattrs).length]).toEqual([many, 0o640, 21]);
  });

  test('xattrs that Linux has no place for are left out', async () => {
    const { tree } = await stack(
      tar(file('f', '', { xattrs: { 'com.apple.provenance': 'x' } }), symlink('l', 'f', { xattrs: { 'user.k': 'v' } })),
    );
    expect([tree.f.xattrs, tree.l.xattrs]).toEqual([{}, {}]);
  });
});

describe('the archive itself', { tags: ['pool'] }, () => {
  const whole = tar(file('a', 'body'));

  test.each([
    ['no trailer', whole.subarray(0, 1024)],
    ['no last padding', whole.subarray(0, 516)],
    ['half a trailer', whole.subarray(0, 1700)],
    ['bytes after the trailer', Buffer.concat([whole, Buffer.from('anything at all')])],
  ])('with %s is accepted', async (_name, layer) => {
    expect(await shape(layer)).toEqual({ a: 'body' });
  });

  test('the last of two entries for one path wins, whatever their types', async () => {
    const layer = tar(
      [file('a', 'first'), link('kept', 'a'), file('a', 'second')],
      [file('d/inner', 'lost'), file('d', 'flat')],
      [file('e', 'flat'), dir('e'), file('e/inner', 'new'), dir('e', { mode: 0o700 })],
    );
    const { tree } = await stack(tar(file('e/old')), layer);
    expect(outline(tree)).toEqual({ a: 'second', kept: 'first', d: 'flat', e: '<dir>', 'e/inner': 'new' });
    expect(tree.e.mode).toBe(0o700);
  });

  test.each([0, 1024, 10240])('%i zeros are an empty layer', async (size) => {
    expect(await shape(Buffer.alloc(size))).toEqual({});
    expect(await shape(whole, Buffer.alloc(size))).toEqual({ a: 'body' });
  });

  test('layers A, B, A are three layers, in that order', async () => {
    const [a, b] = [whole, tar(file('a', 'other'), file('b', 'b'))];
    expect(await shape(a, b, a)).toEqual({ a: 'body', b: 'b' });
    const layers = await (await loadLayers(await openRepo(), [a, b, a])).layers();
    expect(layers.map(({ digest }) => digest)).toEqual([a, b, a].map(sha256));
    expect(new Set(layers.map(({ id }) => id)).size).toBe(3);
  });
});

describe.each([
  ['a name that climbs out', [file('a/../../x')], 'UNSAFE_PATH', 'a/../../x'],
  ['a hard link that climbs out', [link('x', '../secret')], 'UNSAFE_PATH', 'x'],
  ['a hard link to nothing', [link('x', 'absent')], 'INVALID_ARCHIVE', 'x'],
  ['a hard link to a directory', [link('x', 'lower')], 'INVALID_ARCHIVE', 'x'],
  ['a hard link over its own target', [link('lower', 'lower/file')], 'INVALID_ARCHIVE', 'lower'],
  ['a whiteout of ..', [file('d/.wh...')], 'UNSAFE_PATH', 'd/.wh...'],
  ['a file inside a whiteout', [file('.wh.d/x')], 'INVALID_ARCHIVE', '.wh.d/x'],
  ['a file inside a file', [file('f'), file('f/x')], 'NOT_DIRECTORY', 'f/x'],
  ['a symlink loop', [symlink('l', 'l'), file('l/x')], 'SYSTEM', 'l/x'],
  ['a root that is a symlink', [symlink('.', '/etc')], 'UNSAFE_PATH', '.'],
  ['a symlink of 4096 bytes', [symlink('l', 'x'.repeat(4096))], 'INVALID_ARCHIVE', 'l'],
  [
    'a malformed ACL',
    [file('f', '', { xattrs: { 'system.posix_acl_access': acl(5).subarray(0, 20) } })],
    'INVALID_ARCHIVE',
    'f',
  ],
  ['a malformed capability', [file('f', '', { xattrs: { 'security.capability': 'x' } })], 'INVALID_ARCHIVE', 'f'],
  ['a name of 256 bytes', [file('n'.repeat(256))], 'INVALID_ARCHIVE', 'n'.repeat(256)],
])('%s', { tags: ['pool'] }, (_name, entries, code, entry) => {
  const [lower, upper] = [tar(file('lower/file')), tar(file('fine'), entries)];

  test('is refused by applyLayer', async () => {
    const directory = emptyRoot();
    await applyLayer(lower, directory);
    expect((await fails(applyLayer(gzipSync(upper), directory), code)).entry).toBe(entry);
    expect(snapshot(directory)['lower/file'].type).toBe('file');
  });

  test.each(DRIVERS)('is refused by %s, naming the layer and entry, and leaves no trace', async (driver) => {
    const repo = await openRepo({ driver });
    const before = listStore(repo);
    const error = await fails(loadLayers(repo, [lower, upper]), code, `layer ${sha256(upper)}: entry "${entry}"`);
    expect(error).toMatchObject({ layer: sha256(upper), entry });
    expect(listStore(repo)).toEqual(before);
  });
});
