// What only Windows's own paths and calls can show. `npm run test:lane -- wine` runs it.
// @module-tag windows
import { execSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join, parse, relative, toNamespacedPath } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Repository } from 'overmount';
import { changes, copy, currentExecutor, extract, get, pack, packPath, Root, secureJoin } from 'overmount/archive';
import { listXattrs } from 'overmount/sys';
import { testImage } from 'overmount/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { nameCollisionTests } from '../../support/portable/name-collisions.js';
import { collect, fails, tempDir, tempFile } from '../../support/system.js';
import { file, namesIn, tar } from '../../support/tar.js';
import { filesIn, treeOf } from '../../support/tree.js';

test('the other entry points load, and say that they need Linux', async () => {
  expect(currentExecutor()).toBe('portable');
  const cause = 'this needs Linux, and the system is win32';
  await fails(Repository.open(tempDir()), 'UNSUPPORTED', cause);
  await fails(testImage({ archive: tempFile('') }).prepare(), 'UNSUPPORTED', cause);
  expect(() => listXattrs(tempDir())).toThrow(cause);
});

function inParentOf(path) {
  const before = process.cwd();
  process.chdir(parse(path).root);
  onTestFinished(() => process.chdir(before));
  return relative(process.cwd(), path);
}

describe.each([
  ['with a drive and backslashes', (path) => path],
  ['with slashes', (path) => path.replaceAll('\\', '/')],
  ['as a file URL', pathToFileURL],
  ['in its long form', toNamespacedPath],
  ['that is relative', inParentOf],
  ['that is relative to a drive', (path) => path.slice(0, 2) + inParentOf(path)],
])('a path %s', (_name, spell) => {
  test('is extracted from and to, packed, compared, and opened as a Root', async () => {
    const directory = join(tempDir(), 'néw 💀', 'deep');
    await extract(spell(tempFile(tar(file('d/f', 'f')))), spell(directory));
    expect(filesIn(directory)).toEqual({ 'd/f': 'f' });
    expect(await namesIn(await collect(pack(spell(directory))))).toEqual(['d/', 'd/f']);
    expect(await namesIn(await collect(pack(spell(join(directory, 'd', 'f')))))).toEqual(['f']);
    expect(await namesIn(await collect(get(spell(directory), 'd/*')))).toEqual(['f']);
    expect((await changes(null, spell(directory))).map(({ path }) => path)).toEqual(['/d', '/d/f']);
    expect(await (await Root.open(spell(directory))).readFile('..\\d/f', 'utf8')).toBe('f');
  });

  test('is copied from and to', async () => {
    const [source, target] = [treeOf({ 'd/f': 'f' }), tempDir()];
    await copy(spell(join(source, 'd')), spell(target));
    await copy(spell(join(source, 'd', 'f')), spell(join(target, 'g')));
    expect(filesIn(target)).toEqual({ 'd/f': 'f', g: 'f' });
    expect(await namesIn(await collect(packPath(spell(join(source, 'd')))))).toEqual(['d/', 'd/f']);
    await fails(copy(spell(source), spell(join(source, 'D'))), 'INVALID_COPY_SOURCE');
  });
});

test('a source that ends in "\\." stands for its contents, and a copy equals its original', async () => {
  const [source, target] = [treeOf({ 'd/f': 'f' }), tempDir()];
  await copy(`${source}\\.`, `${target}\\`);
  expect([filesIn(target), await changes(source, target)]).toEqual([{ 'd/f': 'f' }, []]);
});

test('a path may be longer than 260 characters, and the root of a drive may be the destination', async () => {
  const [directory, long] = [tempDir(), `${`${'d'.repeat(100)}/`.repeat(4)}f`];
  const { root } = parse(directory);
  await extract(tar(file(long, 'f')), root, { into: relative(root, directory) });
  expect(readFileSync(await secureJoin(directory, long), 'utf8')).toBe('f');
});

test('a read-only file is replaced', async () => {
  const directory = tempDir();
  for (const content of ['old', 'new']) await extract(tar(file('f', content, { mode: 0o444 })), directory);
  expect(filesIn(directory)).toEqual({ f: 'new' });
});

describe('by case', () => nameCollisionTests(tempDir, ['Écu', 'éCU'], { links: false }));

describe('by 8.3 short name', () => {
  // Wine makes it from the long name alone, so it is the same in every directory.
  const [long, probe] = ['a-long-name', join(process.env.TEMP, 'a-long-name')];
  writeFileSync(probe, '');
  const short = /\S+~\S+/.exec(execSync(`dir /x "${probe}"`, { encoding: 'latin1' }))[0];
  nameCollisionTests(tempDir, [long, short], { merges: false, links: false });
});
