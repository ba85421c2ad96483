// @module-tag portable
import { linkSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pack } from 'overmount/archive';
import { expect, test } from 'vitest';
import { collect, fails, openDescriptors } from '../../support/system.js';
import { members } from '../../support/tar.js';
import { treeOf } from '../../support/tree.js';

const LARGE = Buffer.alloc(2 ** 20 + 7, 'large');

/** The filter sees the name `a` after the directory was listed, and before any file is read. */
function packWhile(root, change, options = {}) {
  const vanished = [];
  const filter = ({ path }) => {
    if (path === 'a') change();
    return true;
  };
  const tar = collect(
    pack(root, { ignoreVanished: true, onVanished: (path) => vanished.push(path), filter, ...options }),
  );
  return tar.then(members).then((all) => ({ names: all.map(({ name }) => name), all, vanished }));
}
const remove = (root, name) => () => rmSync(join(root, name), { recursive: true });

test.each([
  ['a small file', 'small'],
  ['a large file', LARGE],
  ['a sparse file', '', 2 ** 25],
])('%s that vanishes is an error, or is left out and reported', async (_name, content, size = content.length) => {
  const fresh = () => {
    const root = treeOf({ a: 'a', gone: content, z: 'z' });
    truncateSync(join(root, 'gone'), size);
    return [root, remove(root, 'gone')];
  };
  await fails(packWhile(...fresh(), { ignoreVanished: false }), 'SYSTEM', 'no such file');
  const { all, vanished } = await packWhile(...fresh(), { rename: { '': 'moved' } });
  expect(all.map(({ name, content }) => `${name}=${content}`)).toEqual(['moved/a=a', 'moved/z=z']);
  expect(vanished).toEqual(['gone']);
});

test.each([{}, { include: ['a', 'b', 'c', 'gone'] }])('so is a directory, with %j', async (options) => {
  // The first two directories are read ahead.
  const root = treeOf({ a: 'a', b: '<dir>', c: '<dir>', 'gone/f': 'f' });
  const { names, vanished } = await packWhile(root, remove(root, 'gone'), options);
  expect([names, vanished]).toEqual([['a', 'b/', 'c/'], ['gone']]);
});

test('when the first name of a file vanishes, the second gets the content', async () => {
  const root = treeOf({ a: 'a', first: 'shared' });
  linkSync(join(root, 'first'), join(root, 'second'));
  const { all } = await packWhile(root, remove(root, 'first'));
  expect(all.slice(1)).toMatchObject([{ name: 'second', type: 'file', content: Buffer.from('shared') }]);
});

test('a file that is deleted after its header was written is packed whole', async () => {
  const content = Buffer.alloc(2 ** 24 - 1, 'content');
  const root = treeOf({ big: content });
  const chunks = [];
  for await (const chunk of pack(root, { ignoreVanished: true })) {
    if (chunks.push(chunk) === 1) rmSync(join(root, 'big'));
  }
  expect((await members(Buffer.concat(chunks)))[0].content.equals(content)).toBe(true);
});

test.each(['small', LARGE])(
  'a file that shrinks, or turns into a symlink, is still an error (%#)',
  { tags: ['posix'] },
  async (content) => {
    for (const change of [
      (path) => truncateSync(path, 1),
      (path) => {
        rmSync(path);
        symlinkSync('a', path);
      },
    ]) {
      const root = treeOf({ a: LARGE, b: content });
      await fails(
        packWhile(root, () => change(join(root, 'b'))),
        'FILE_CHANGED',
        '"b"',
      );
    }
  },
);

test('when nothing vanishes the bytes are the same, and no file stays open', { tags: ['posix'] }, async () => {
  const many = Array.from({ length: 600 }, (_, index) => [`d/${index}`, `${index}`]);
  const root = treeOf({ ...Object.fromEntries(many), empty: '', large: LARGE, link: '-> d' });
  linkSync(join(root, 'large'), join(root, 'linked'));
  writeFileSync(join(root, 'sparse'), 'data');
  truncateSync(join(root, 'sparse'), 2 ** 25);
  const plain = await collect(pack(root));
  const before = openDescriptors();
  expect((await collect(pack(root, { ignoreVanished: true }))).equals(plain)).toBe(true);
  expect(openDescriptors()).toBe(before);
  expect(() => pack(root, { ignoreVanished: 'yes' })).toThrow(TypeError);
  expect(() => pack(root, { onVanished: [] })).toThrow(TypeError);
});
