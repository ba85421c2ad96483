// Writing over files that a mounted container so far has only in its image.
// @module-tag root
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { applyLayer, copy } from 'overmount/archive';
import { getXattr, removeXattr, setXattr } from 'overmount/sys';
import { expect, test } from 'vitest';
import { command } from '../support/cli.js';
import { needs, tempFile } from '../support/system.js';
import { acl, dir, file, tar } from '../support/tar.js';
import { treeOf } from '../support/tree.js';

const [ACCESS, DEFAULT] = ['system.posix_acl_access', 'system.posix_acl_default'];

needs('mount');

test.each(['overlay', 'erofs'])('ACLs can be set and removed on %s', async (driver) => {
  const cli = command('--driver', driver);
  const old = { xattrs: { [DEFAULT]: acl(1) } };
  const image = tar(dir('copied'), dir('cleared', old), dir('removed', old), file('tool', 'x', { mode: 0o4755 }));
  cli.ok('import', tempFile(image), 'example.test/a:1');
  cli.ok('create', '--name', 'work', 'example.test/a:1');
  const root = cli.ok('mount', 'work');
  const source = treeOf({ copied: '<dir>' });
  for (const name of [ACCESS, DEFAULT]) setXattr(join(source, 'copied'), name, acl(33));

  await copy(`${source}/.`, { root, path: '/' }, { preserve: true });
  await applyLayer(tar(dir('cleared')), root);
  removeXattr(join(root, 'removed'), DEFAULT);
  setXattr(join(root, 'tool'), ACCESS, acl(33));

  const defaults = ['copied', 'cleared', 'removed'].map((name) => getXattr(join(root, name), DEFAULT));
  expect(defaults).toEqual([acl(33), undefined, undefined]);
  for (const name of ['copied', 'tool']) expect(getXattr(join(root, name), ACCESS)).toEqual(acl(33));
  expect(statSync(join(root, 'tool'))).toMatchObject({ mode: 0o104755, mtimeMs: 1_600_000_000_000 });
});
