// The rules for Windows. They run on Linux, which has the symlinks that Wine lacks, and under Wine.
// @module-tag windows
import '../../support/portable/as-windows.js';
import fs from 'node:fs';
import { join } from 'node:path';
import { applyLayer, extract, list, pack, put, Root, secureJoin } from 'overmount/archive';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { foldingDir } from '../../support/portable/folding.js';
import { nameCollisionTests } from '../../support/portable/name-collisions.js';
import { fails, tempDir } from '../../support/system.js';
import { dir, file, link, symlink, tar, whiteout } from '../../support/tar.js';
import { filesIn, outline, treeOf } from '../../support/tree.js';

const UNSAFE = [
  ...['..\\canary', 'a\\..\\..\\canary', '\\canary', '\\\\?\\C:\\canary', '\\\\.\\NUL'],
  ...['C:\\canary', 'C:/canary', 'C:../canary', 'c:canary', '//?/C:/canary'],
  ...['kept:stream', 'kept::$DATA', 'd::$INDEX_ALLOCATION/f'],
  ...['NUL', 'con', 'Aux.js', 'prn .tar.gz', 'COM1', 'lpt9.txt', 'COM\u00b9', 'CONIN$', 'nul/f'],
  ...['kept.', 'kept ', '.. /canary', '.../canary', ' '],
  ...['a*', 'a?', 'a"', 'a<', 'a>', 'a|', 'a\x01', 'a\n', 'caf\udce9'],
];
const HARMLESS = ['console', 'com10', 'nul_', 'a.con', ' a', '.a', 'a..b', 'a~1', '$a', 'é💀'];

describe('a name that Windows would read as something else', () => {
  test.each(UNSAFE)('%j is reported, and touches nothing', async (name) => {
    for (const apply of [extract, applyLayer]) {
      const top = treeOf({ canary: 'canary', 'dest/kept': 'kept' });
      const bytes = tar(file(name, 'EVIL'), link('h', name), dir(name), symlink(name, 'kept'), link(name, 'kept'));
      const { omitted, entries } = await apply(bytes, join(top, 'dest'), { preserve: false });
      expect([entries, omitted.map(({ kind }) => kind)]).toEqual([0, ['name', 'hardlink', 'name', 'name', 'name']]);
      expect(outline(top)).toEqual({ canary: 'canary', dest: '<dir>', 'dest/kept': 'kept' });
    }
  });

  test('is no way for a whiteout or a hard link to reach a file', async () => {
    const top = treeOf({ canary: 'canary', 'dest/kept': 'kept' });
    const dest = join(top, 'dest');
    await applyLayer(tar(['..\\canary', 'kept.', 'kept::$DATA', '*'].map(whiteout)), dest, { preserve: false });
    for (const target of ['..\\canary', 'C:../canary', join(top, 'canary')]) {
      const outcome = await extract(tar(link('h', target)), dest).catch(({ code }) => code);
      expect(outcome).toBe('INVALID_ARCHIVE');
    }
    expect(filesIn(top)).toEqual({ canary: 'canary', 'dest/kept': 'kept' });
  });

  test('is an error where the caller gave it', async () => {
    const directory = tempDir();
    const root = await Root.open(directory);
    for (const name of ['nul', 'a:b', 'a.', 'C:\\x']) {
      await fails(put(tar(file('f')), directory, name, { preserve: false }), 'UNSAFE_PATH', 'Windows');
      await fails(root.mkdir(name, { recursive: true }), 'UNSAFE_PATH', 'Windows');
      await fails(secureJoin(directory, name), 'UNSAFE_PATH', 'Windows');
    }
    await fails(root.writeFile('con', ''), 'UNSAFE_PATH', 'reserves that name');
    expect(outline(directory)).toEqual({});
  });

  test('and names that only look so are made', async () => {
    const directory = tempDir();
    expect((await extract(tar(HARMLESS.map((name) => file(name))), directory)).omitted).toEqual([]);
    expect(Object.keys(filesIn(directory))).toEqual(HARMLESS.toSorted());
  });
});

test("the caller's backslashes separate, and cannot climb out", async () => {
  const top = treeOf({ canary: 'outside', 'root/canary': 'inside' });
  const directory = join(top, 'root');
  await extract(tar(file('f', 'f')), directory, { into: 'a\\b' });
  const root = await Root.open(directory);
  await root.mkdir('a\\c\\d', { recursive: true });
  await root.rename('a\\b\\f', 'a\\c\\d\\g');
  expect(await root.readFile('a\\..\\..\\canary', 'utf8')).toBe('inside');
  expect(await secureJoin(directory, '..\\a\\c')).toBe(join(directory, 'a/c'));
  expect((await list(pack(directory, { include: ['a\\c\\d\\g'] })).next()).value.path).toBe('a/c/d/g');
});

test('owners cannot be kept, and what is packed has the usual modes', async () => {
  const directory = tempDir();
  const bytes = tar(dir('d', { mode: 0o700 }), file('d/ro', '', { mode: 0o400 }), file('d/rw', '', { mode: 0o700 }));
  await fails(extract(bytes, directory, { preserve: true }), 'UNSUPPORTED', 'no numeric owners');
  await extract(bytes, directory);
  const modes = [];
  for await (const { mode } of list(pack(directory))) modes.push(mode);
  expect(modes).toEqual([0o755, 0o444, 0o644]);
});

function spyOnSymlinks(implementation) {
  onTestFinished(() => vi.restoreAllMocks());
  const spy = vi.spyOn(fs, 'symlinkSync');
  return implementation ? spy.mockImplementation(implementation) : spy;
}

test.each(['..\\..\\x', 'C:\\x', 'C:../x', '/etc', '//server/share', 'f:stream', 'NUL', '.. /x', 'f.'])(
  'a symlink to %j is reported, and not tried',
  async (target) => {
    const [directory, spy] = [tempDir(), spyOnSymlinks()];
    const { omitted } = await extract(tar(symlink('l', target)), directory);
    expect([omitted, spy.mock.calls, outline(directory)]).toEqual([[{ path: 'l', kind: 'symlink' }], [], {}]);
  },
);

test.each(['refuses', 'silently ignores'])(
  'where Windows %s a symlink, it is reported, and the rest is made',
  async (name) => {
    spyOnSymlinks(() => {
      if (name === 'refuses') throw Object.assign(new Error('no right'), { code: 'EPERM' });
    });
    const directory = tempDir();
    const { omitted } = await extract(tar(symlink('l', 'd'), link('h', 'l'), file('l/f', 'f')), directory);
    expect([omitted.map(({ kind }) => kind), filesIn(directory)]).toEqual([['symlink', 'hardlink'], { 'l/f': 'f' }]);
    const over = tar(dir('l'), symlink('l', 'd'), file('l/g', 'g'));
    await extract(over, directory, { overwrite: 'always' });
    expect(filesIn(directory)).toEqual({ 'l/g': 'g' });
    await fails((await Root.open(directory)).symlink('l', 'm'), 'UNSUPPORTED', 'may not make them');
  },
);

describe('with symlinks', { tags: ['posix'] }, () => {
  test('each is told what it leads to, also if that comes later, and never by looking outside', async () => {
    const [top, spy] = [treeOf({ out: '<dir>' }), spyOnSymlinks()];
    const links = { early: 'd', chained: 'early', file: 'd/f', outside: '../out' };
    const entries = Object.entries(links).map(([path, target]) => symlink(path, target));
    await extract(tar(entries, file('d/f'), symlink('late', 'd')), join(top, 'dest'));
    const types = Object.fromEntries(spy.mock.calls.map(([, path, type]) => [path.split('/').at(-1), type]));
    expect(types).toEqual({ early: 'dir', chained: 'dir', late: 'dir', file: 'file', outside: 'file' });
  });

  test('a junction that was there is replaced, and never entered', async () => {
    const top = treeOf({ 'C:/out/canary': 'canary', 'dest/a': '-> C:\\out', 'dest/b': '-> C:\\out' });
    const { omitted } = await extract(tar(file('a/canary', 'EVIL'), file('b', 'b')), join(top, 'dest'));
    expect([omitted, filesIn(top)]).toEqual([
      [{ path: 'a/canary', kind: 'name' }],
      { 'C:/out/canary': 'canary', 'dest/a': '-> C:\\out', 'dest/b': 'b' },
    ]);
  });

  const shortName = (name) => (name.length > 8 ? `${name.slice(0, 6)}~1` : name).toUpperCase();
  const same = (stored, given) => [stored.toUpperCase(), shortName(stored)].includes(given.toUpperCase());
  const ntfs = () => foldingDir({ same, createFollows: true });
  describe('by case', { tags: ['slow'] }, () => nameCollisionTests(ntfs, ['name', 'NAME']));
  describe('by 8.3 short name', () =>
    nameCollisionTests(ntfs, ['a-long-name', 'A-LONG~1'], { merges: false, sampled: true }));
});
