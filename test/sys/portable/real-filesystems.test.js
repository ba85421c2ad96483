// The portable executor on real filesystems that fold names, or lack links.
// @module-tag root
import '../../support/portable/as-linux.js';
import { mkdirSync, mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { copy, extract } from 'overmount/archive';
import { afterAll, describe, expect, test } from 'vitest';
import { nameCollisionTests } from '../../support/portable/name-collisions.js';
import { fails, mountsUnder, needs, run } from '../../support/system.js';
import { file, link, symlink, tar } from '../../support/tar.js';
import { filesIn, treeOf } from '../../support/tree.js';

/** Gives a function that makes a directory on one filesystem, which `mount` sets up at its first use. */
function filesystem(mount) {
  let base;
  afterAll(() => {
    if (!base) return;
    for (const path of mountsUnder(base)) run('umount', [path]);
    rmSync(base, { recursive: true });
  });
  return () => {
    if (!base) {
      base = mkdtempSync(join(tmpdir(), 'overmount-test-'));
      mkdirSync(join(base, 'mount'));
      writeFileSync(join(base, 'image'), '');
      truncateSync(join(base, 'image'), 2 ** 27);
      mount(join(base, 'image'), join(base, 'mount'));
    }
    return mkdtempSync(join(base, 'mount/d'));
  };
}

describe('NTFS, ignoring case', () => {
  needs('mount', 'mkntfs', 'lowntfs-3g');
  const fresh = filesystem((image, target) => {
    run('mkntfs', ['--fast', '--force', '--quiet', image]);
    run('lowntfs-3g', ['-o', 'ignore_case,windows_names', image, target]);
  });
  // This driver lists every name in lower case.
  nameCollisionTests(fresh, ['name', 'NAME']);

  test('a name that the filesystem refuses is reported', async () => {
    const directory = fresh();
    const { omitted } = await extract(tar(file('a:b'), file('d?/f'), file('caf\udce9'), file('z', 'z')), directory);
    expect(omitted).toEqual(['a:b', 'd?/f', 'caf\udce9'].map((path) => ({ path, kind: 'name' })));
    expect(filesIn(directory)).toEqual({ z: 'z' });
  });

  test('a file is not copied onto itself under another spelling', async () => {
    const directory = fresh();
    writeFileSync(join(directory, 'f'), 'only copy');
    await fails(copy(join(directory, 'f'), join(directory, 'F')), 'INVALID_COPY_SOURCE');
    expect(filesIn(directory)).toEqual({ f: 'only copy' });
  });
});

describe('exFAT', () => {
  needs('mount', 'mkfs.exfat', 'mount.exfat-fuse');
  const fresh = filesystem((image, target) => {
    run('mkfs.exfat', [image]);
    run('mount', ['-t', 'exfat-fuse', '-o', 'loop', image, target]);
  });
  nameCollisionTests(fresh, ['Écu', 'éCU'], { links: false });

  test('links are reported, and the rest is made', async () => {
    const directory = fresh();
    const { omitted } = await extract(
      tar(file('f', 'f'), link('h', 'f'), symlink('l', 'f'), file('z', 'z')),
      directory,
    );
    expect(omitted.map(({ kind, path }) => `${kind} ${path}`)).toEqual(['hardlink h', 'symlink l']);
    expect(filesIn(directory)).toEqual({ f: 'f', z: 'z' });
  });
});

describe('a bind mount', () => {
  needs('mount');
  test('is never emptied', async () => {
    const directory = treeOf({ 'd/mounted': '<dir>' });
    run('mount', ['--bind', treeOf({ kept: 'kept' }), join(directory, 'd/mounted')]);
    await fails(extract(tar(file('d')), directory, { overwrite: 'always' }), 'SYSTEM', 'busy');
    expect(filesIn(directory)).toEqual({ 'd/mounted/kept': 'kept' });
  });
});
