// Odd archives, extracted with `preserve`.
// @module-tag portable
// @module-tag posix
// @module-tag root
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { applyLayer, extract } from 'overmount/archive';
import { expect, test } from 'vitest';
import { fails, needs, tempDir } from '../../support/system.js';
import { dir, file, tar } from '../../support/tar.js';
import { filesIn } from '../../support/tree.js';

needs('root');

test('an ID of 2^32-1 is root, and gives no setuid root outside a layer', async () => {
  const [bytes, plain, layer] = [tar(file('a', '', { uid: 2 ** 32 - 1, gid: 5, mode: 0o6755 })), tempDir(), tempDir()];
  expect((await extract(bytes, plain, { preserve: true })).omitted).toEqual([{ path: 'a', kind: 'setuid' }]);
  await applyLayer(bytes, layer);
  expect(statSync(join(plain, 'a'))).toMatchObject({ uid: 0, gid: 5, mode: 0o102755 });
  expect(statSync(join(layer, 'a'))).toMatchObject({ uid: 0, gid: 5, mode: 0o106755 });
});

test('a directory keeps a mode that shuts its owner out', async () => {
  const directory = tempDir();
  await extract(tar(dir('d', { mode: 0o666 })), directory, { preserve: true });
  expect(statSync(join(directory, 'd')).mode & 0o7777).toBe(0o666);
});

test('a text ACL that lacks its mask is reported, and the file is made', async () => {
  const pax = [['SCHILY.acl.access', 'user::rw-,user:7:r--,group::r--,other::r--']];
  const directory = tempDir();
  const { omitted } = await extract(tar(file('a', 'a', { pax })), directory, { preserve: true });
  expect([omitted, filesIn(directory)]).toEqual([[{ path: 'a', kind: 'acl' }], { a: 'a' }]);
});

test('an xattr that is too large is called so', { tags: ['native'] }, async () => {
  const bytes = tar(file('a', '', { xattrs: { 'user.big': 'x'.repeat(70_000) } }));
  await fails(extract(bytes, tempDir(), { preserve: true }), 'SYSTEM', 'the xattr is too large');
});
