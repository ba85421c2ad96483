// @module-tag portable
import { chmodSync, linkSync, lutimesSync } from 'node:fs';
import { join } from 'node:path';
import {
  changes,
  changesSize,
  concatenate,
  diff,
  extract,
  FilterSpec,
  layerChanges,
  list,
  pack,
  packChanges,
} from 'overmount/archive';
import { describe, expect, test } from 'vitest';
import { collect, fails, IS_WINDOWS, tempDir } from '../../support/system.js';
import { namesIn } from '../../support/tar.js';
import { filesIn, snapshot, treeOf } from '../../support/tree.js';

/** A tree in which everything has the same time. */
function still(entries) {
  const root = treeOf(entries);
  for (const name of Object.keys(snapshot(root))) lutimesSync(join(root, name), 1000, 1000);
  return root;
}
const brief = (all) => all.map(({ kind, path }) => `${kind[0].toUpperCase()} ${path}`);
const pair = () => [
  still({ same: 'x', 'd/edited': 'old', 'gone/inner': '', kind: 'file', l: '-> a' }),
  still({ same: 'x', 'd/edited': 'new', 'd/added': 'four', 'kind/inner': '', l: '-> b' }),
];

test('changes are listed, sized and packed', async () => {
  const [a, b] = pair();
  const found = await changes(a, b);
  expect(brief(found)).toEqual(['M /d', 'A /d/added', 'M /d/edited', 'D /gone', 'M /kind', 'A /kind/inner', 'M /l']);
  expect(brief(await changes(a, b, { compare: 'metadata' }))).not.toContain('M /d/edited');
  expect(brief(await changes(null, a))).toEqual([
    'A /d',
    'A /d/edited',
    'A /gone',
    'A /gone/inner',
    'A /kind',
    'A /l',
    'A /same',
  ]);
  const layer = await collect(diff(a, b));
  expect(await namesIn(layer)).toEqual(['d/', 'd/added', 'd/edited', '.wh.gone', 'kind/', 'kind/inner', 'l']);
  expect(await collect(packChanges(b, [...found, ...found].reverse()))).toEqual(layer);
  await fails(collect(packChanges(b, [{ kind: 'added', path: '/none' }])), 'NOT_FOUND', 'none');

  linkSync(join(b, 'd/added'), join(b, 'twin'));
  // Under Wine the symlink is a file of four bytes.
  expect(await changesSize(b, await changes(a, b))).toBe(IS_WINDOWS ? 11 : 7);
});

test("the root is a change when its mode is, and a new link brings its file's other names", {
  tags: ['posix'],
}, async () => {
  const [a, b] = [still({ f: 'x' }), still({ f: 'x' })];
  linkSync(join(b, 'f'), join(b, 'g'));
  expect(brief(await changes(a, b))).toEqual(['M /f', 'A /g']);
  chmodSync(b, 0o750);
  expect(brief(await changes(a, b))[0]).toBe('M /');
});

test('a diff may be filtered, without data, and say what kind each change is', async () => {
  const [a, b] = pair();
  const spec = { include: ['d', 'gone/inner'], rebase: 'top' };
  const seen = [];
  for await (const { path, size, xattrs } of list(diff(a, b, { spec, data: false, changeTypes: true }))) {
    seen.push(`${xattrs.get('change_type')} ${path} ${size}`);
  }
  expect(seen).toEqual(['C top/d/ 0', 'A top/d/added 0', 'C top/d/edited 0', 'D top/gone/.wh.inner 0']);
});

test('an unpacked layer is compared with its parents', async () => {
  const parents = [still({ '.wh.long-gone': '', 'o/b': '' }), still({ 'long-gone': '', 'o/a': '', f: 'old', del: '' })];
  const layer = still({ f: 'new', '.wh.del': '', 'long-gone': 'back', 'o/.wh..wh..opq': '', 'o/c': '' });
  expect(brief(await layerChanges(layer, parents))).toEqual([
    'D /del',
    'M /f',
    'A /long-gone',
    'M /o',
    'D /o/a',
    'D /o/b',
    'A /o/c',
  ]);
  expect(brief(await layerChanges(parents[0], []))).toEqual(['A /o', 'A /o/b']);
});

describe('FilterSpec', () => {
  test.each([
    [{}, ['', 'a'], []],
    [{ include: ['/mnt/'] }, ['mnt', 'mnt/a'], ['', 'mnt2', 'other']],
    [{ exclude: ['mnt'] }, ['', 'mnt2'], ['mnt', '/mnt/a']],
    [{ include: ['files'], exclude: ['/'] }, ['files/a'], ['', 'other']],
    [{ include: ['a', 'a/b/c'], exclude: ['a/b'] }, ['a/x', 'a/b/c/d', 'a/bb', 'other'], ['a/b', 'a/b/x']],
    [{ include: ['a'], exclude: ['a'] }, ['a', 'a/b'], []],
  ])('%j', (rules, kept, excluded) => {
    const spec = FilterSpec.decode(new FilterSpec(rules).encode());
    expect([...kept, ...excluded].filter((path) => spec.excludes(path))).toEqual(excluded);
  });

  test('strips whole components, then rebases', () => {
    const spec = new FilterSpec({ strip: '/mnt', rebase: 'to/' });
    expect(['mnt/a', 'mnt', 'mnt2/a'].map((path) => spec.move(path))).toEqual(['to/a', 'to', 'to/mnt2/a']);
  });

  test('is encoded as padded base64 of JSON', () => {
    const text = '{"Inclusions":{"a":{}},"Exclusions":{"__proto__":{}},"RebasePath":"rr","StripPath":"s"}';
    const encoded = Buffer.from(text).toString('base64');
    expect(new FilterSpec({ include: ['a'], exclude: ['__proto__'], rebase: 'rr', strip: 's' }).encode()).toBe(encoded);
    expect(FilterSpec.decode(`${encoded}\r\n`).exclude).toEqual(['__proto__']);
    expect(FilterSpec.decode(btoa('{"Inclusions":null}'))).toEqual(FilterSpec.decode(''));
    for (const bad of [
      'e30',
      '!!!!',
      btoa('[]'),
      btoa('{"Inclusions":[]}'),
      btoa('{"Exclusion":{}}'),
      btoa('{"StripPath":1}'),
    ]) {
      expect(() => FilterSpec.decode(bad), bad).toThrow(expect.objectContaining({ code: 'INVALID_FILTER' }));
    }
    expect(() => FilterSpec.decode(btoa('{"RebasePath":"../x"}'))).toThrow('climbs out');
  });

  describe('across nested mounts', () => {
    const points = ['/mnt/a', '/mnt/a/deep', '/mnt/a2', '/elsewhere'];

    test.each([
      ['/mnt', { 'mnt/own': 'root', 'mnt/a/f': 'a', 'mnt/a/deep/f': 'deep', 'mnt/a2/f': 'a2' }],
      ['/mnt/a/.', { f: 'a', 'deep/f': 'deep' }],
      ['/mnt/a/deep/f', { f: 'deep' }],
    ])('copying %s out shows what a process would see', async (path, expected) => {
      const volumes = {
        '/': treeOf({ top: '', 'mnt/own': 'root', 'mnt/a/covered': '' }),
        '/mnt/a': treeOf({ f: 'a', 'deep/covered': '' }),
        '/mnt/a/deep': treeOf({ f: 'deep' }),
        '/mnt/a2': treeOf({ f: 'a2' }),
      };
      const parts = [...FilterSpec.forMounts(path, points, 'out')].map(([point, spec]) =>
        pack(volumes[point], { spec, includeRoot: true }),
      );
      const directory = tempDir();
      await extract(concatenate(parts), directory);
      expect(filesIn(directory)).toEqual(expected);
    });

    test('copying in puts each file on the filesystem that holds its path', async () => {
      const bytes = await collect(pack(treeOf({ own: '1', 'a/f': '2', 'a/deep/f': '3', 'a2/f': '4' })));
      const results = {};
      for (const [point, spec] of FilterSpec.forMounts('/mnt', points, 'in')) {
        const volume = tempDir();
        await extract(bytes, volume, { spec });
        results[point] = filesIn(volume);
      }
      expect(results).toEqual({
        '/': { 'mnt/own': '1' },
        '/mnt/a': { f: '2' },
        '/mnt/a/deep': { f: '3' },
        '/mnt/a2': { f: '4' },
      });
    });
  });
});
