import {
  closeSync,
  existsSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import {
  getXattr,
  isMountPoint,
  listXattrs,
  MountFlags,
  mknod,
  mount,
  mountFilesystem,
  Root,
  removeXattr,
  setXattr,
  unmount,
} from 'overmount/sys';
import { describe, expect, test } from 'vitest';
import { removeTree } from '../../dist/sys/io/batch.js';
import { fails, mountsUnder, mountTable, needs, run, runScript, tempDir, tempFile } from '../support/system.js';

describe('xattrs', () => {
  needs('getfattr');
  test('hold any bytes, as getfattr sees them', () => {
    const path = tempFile('');
    setXattr(path, 'user.binary', Uint8Array.of(0, 255, 10));
    setXattr(path, 'user.empty', '');
    expect(run('getfattr', ['-d', '-e', 'hex', path])).toContain('user.binary=0x00ff0a\nuser.empty=0x\n');
    expect(getXattr(path, 'user.binary')).toEqual(Buffer.of(0, 255, 10));
    removeXattr(path, 'user.binary');
    removeXattr(path, 'user.binary');
    expect(getXattr(path, 'user.binary')).toBeUndefined();
    expect(listXattrs(path)).toContain('user.empty');
    symlinkSync(path, `${path}-link`);
    expect(listXattrs(`${path}-link`)).not.toContain('user.empty');
    expect(() => listXattrs(`${path}-none`)).toThrow(
      expect.objectContaining({ systemCode: 'ENOENT', path: `${path}-none` }),
    );
  });
});

test('a wrong argument is a TypeError that names it', async () => {
  const target = join(tempDir(), 'none');
  expect(() => setXattr('a\0b', 'user.x', '')).toThrow('expected path to be a string without NUL');
  expect(() => setXattr(target, 'user.x', 5)).toThrow('expected value to be a string or a Uint8Array, but got 5');
  expect(() => mknod(target, { type: 'block-device', major: 5000, minor: 0 })).toThrow('options.major');
  expect(() => mknod(target)).toThrow('options.type');
  await expect(mount()).rejects.toThrow('options.target');
  await expect(mount({ target, data: 'x'.repeat(4096) })).rejects.toThrow('at most 4095 bytes');
  await expect(mountFilesystem({ target, type: 'tmpfs', parameters: 'ro' })).rejects.toThrow('options.parameters');
  await expect(unmount(target, { lazy: 'yes' })).rejects.toThrow(TypeError);
});

test('removal reaches any depth', async () => {
  const top = join(tempDir(), 'top');
  runScript(`
    import { mkdirSync } from 'node:fs';
    for (const name of [${JSON.stringify(top)}, ...Array(2500).fill('deep')]) { mkdirSync(name); process.chdir(name); }`);
  await removeTree(top);
  expect(existsSync(top)).toBe(false);
});

describe('as root', () => {
  needs('mount');

  test('mknod makes devices', () => {
    const path = join(tempDir(), 'node');
    mknod(path, { type: 'block-device', major: 300, minor: 70000, mode: 0o600 });
    expect(run('stat', ['-c', '%F %Hr:%Lr %a', path])).toBe('block special file 300:70000 600\n');
  });

  test.each([
    ['mount', (target) => mount({ source: 'x', target, type: 'tmpfs', flags: MountFlags.NOEXEC, data: 'mode=705' })],
    [
      'mountFilesystem',
      (target) => mountFilesystem({ target, type: 'tmpfs', flags: MountFlags.NOEXEC, parameters: [['mode', '705']] }),
    ],
  ])('%s passes flags and options', async (_name, attach) => {
    const target = tempDir();
    const before = mountsUnder(target).length;
    await attach(target);
    expect(mountTable()).toMatch(new RegExp(`${target} tmpfs rw,noexec`));
    expect(lstatSync(target).mode & 0o777).toBe(0o705);
    await unmount(target);
    expect(mountsUnder(target)).toHaveLength(before);
  });

  test("a failed mount carries the source, target, flags and the kernel's message", async () => {
    const target = tempDir();
    const attempt = mountFilesystem({
      source: 'mine',
      target,
      type: 'tmpfs',
      flags: 1,
      parameters: [['size', 'huge']],
    });
    const error = await fails(attempt, 'MOUNT_FAILED', /"mine" on ".*" with flags 0x1: invalid argument \(.*size/);
    expect(error).toMatchObject({
      source: 'mine',
      target,
      flags: 1,
      errno: -22,
      kernelMessage: expect.stringContaining('size'),
    });
  });

  test("a bind mount resolves against cwd, leaves the process's alone, and is never removed into", async () => {
    const cwd = tempDir();
    for (const name of ['source', 'tree/target']) mkdirSync(join(cwd, name), { recursive: true });
    writeFileSync(join(cwd, 'source/precious'), 'data');
    const before = run('pwd');
    await mount({ source: 'source', target: 'tree/target', flags: MountFlags.BIND, cwd });
    expect(run('pwd')).toBe(before);
    expect(await Promise.all(['tree/target', 'tree', 'none'].map((name) => isMountPoint(join(cwd, name))))).toEqual([
      true,
      false,
      false,
    ]);
    const root = await Root.open(cwd);
    expect((await fails(root.remove('tree', { recursive: true }), 'SYSTEM')).systemCode).toBe('EBUSY');
    root.close();
    expect(readFileSync(join(cwd, 'source/precious'), 'utf8')).toBe('data');
  });

  test('a busy mount is retried, then offers a lazy unmount; what is not mounted unmounts', async () => {
    const target = join(tempDir(), 'target');
    mkdirSync(target);
    await mount({ target, type: 'tmpfs' });
    const brief = openSync(join(target, 'f'), 'w');
    setTimeout(() => closeSync(brief), 10);
    await unmount(target);

    await mount({ target, type: 'tmpfs' });
    const lasting = openSync(join(target, 'f'), 'w');
    await fails(unmount(target), 'UNMOUNT_FAILED', /busy.*lazily/);
    await unmount(target, { lazy: true });
    closeSync(lasting);
    await unmount(target);
    await unmount(join(target, 'absent'));
    expect(mountsUnder(target)).toEqual([]);
  });
});

describe('isMountPoint', () => {
  needs('mount');

  test('goes by where a path leads, but follows no symlink in last place', async () => {
    const base = tempDir();
    mkdirSync(join(base, 'tmpfs'));
    await mount({ source: 'tmpfs', type: 'tmpfs', target: join(base, 'tmpfs') });
    mkdirSync(join(base, 'tmpfs/inner'));
    symlinkSync('tmpfs', join(base, 'link'));
    const ask = (names) => Promise.all(names.map((name) => isMountPoint(`${base}/${name}`)));
    expect(await ask(['tmpfs', 'tmpfs/', 'tmpfs/.', 'tmpfs/inner/..', 'link/'])).toEqual(Array(5).fill(true));
    expect(await ask(['link', 'link/inner', 'tmpfs/inner/.', 'absent/', 'absent/x'])).toEqual(Array(5).fill(false));
    expect(await isMountPoint('/')).toBe(true);
  });
});
