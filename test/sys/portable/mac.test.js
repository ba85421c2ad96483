// The rules for macOS, on imitations of its filesystems.
import '../../support/portable/as-mac.js';
import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { applyLayer, extract, Root } from 'overmount/archive';
import { expect, test } from 'vitest';
import { foldingDir } from '../../support/portable/folding.js';
import { nameCollisionTests } from '../../support/portable/name-collisions.js';
import { fails, tempDir } from '../../support/system.js';
import { describeEach, tagged } from '../../support/tags.js';
import { file, link, sparse, symlink, tar, whiteout } from '../../support/tar.js';
import { filesIn, treeOf } from '../../support/tree.js';

const apfsKey = (name) => name.normalize('NFD').toLowerCase().replaceAll('ß', 'ss');
const apfs = () => foldingDir({ same: (a, b) => apfsKey(a) === apfsKey(b) });
/** HFS+ passes over some invisible characters, and stores a name decomposed. */
const hfsKey = (name) =>
  name
    .normalize('NFD')
    .toLowerCase()
    .replace(/[\u200c-\u200f\ufeff]/g, '');
const hfs = () => foldingDir({ same: (a, b) => hfsKey(a) === hfsKey(b), store: (name) => name.normalize('NFD') });

describeEach([
  tagged('slow', ['APFS, by case and ligature', apfs, ['Straße', 'STRASSE']]),
  tagged('slow', ['APFS, by Unicode form', apfs, ['caf\u00e9', 'cafe\u0301']]),
  tagged('slow', ['HFS+, by Unicode form', hfs, ['cafe\u0301', 'caf\u00e9']]),
  ['HFS+, by an invisible character', hfs, ['.git', '.g\u200cit']],
])('%s', (_name, fresh, pair) => nameCollisionTests(fresh, pair, { sampled: true }));

test('a whiteout finds a name that HFS+ has decomposed, but reports one in another case', async () => {
  const [directory, options] = [hfs(), { preserve: false }];
  await applyLayer(tar(file('caf\u00e9'), file('Makefile')), directory, options);
  const { omitted } = await applyLayer(tar(whiteout('caf\u00e9'), whiteout('makefile')), directory, options);
  expect(omitted).toEqual([{ path: '.wh.makefile', kind: 'collision', name: 'Makefile' }]);
  expect(filesIn(directory)).toEqual({ Makefile: '' });
});

test('a hard link to a symlink is a second symlink, since link(2) would follow it', async () => {
  const [outside, directory] = [treeOf({ secret: 'secret' }), apfs()];
  const target = join(outside, 'secret');
  await extract(tar(symlink('l', target), link('h', 'l')), directory);
  await (await Root.open(directory)).link('l', 'r');
  expect(filesIn(directory)).toEqual({ h: `-> ${target}`, l: `-> ${target}`, r: `-> ${target}` });
  expect(lstatSync(target).nlink).toBe(1);
});

test('holes count toward limits.bytes, since the filesystem may fill them', async () => {
  const bytes = tar(file('a', '12345'), sparse('s', 1000, [[7, 'xy']]));
  await fails(extract(bytes, tempDir(), { limits: { bytes: 1004 } }), 'LIMIT_EXCEEDED', 'with their holes');
  expect((await extract(bytes, tempDir(), { limits: { bytes: 1005 } })).entries).toBe(2);
});
