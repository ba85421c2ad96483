import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { check, gc, listMounts, Repository } from 'overmount';
import { getXattr, isMountPoint } from 'overmount/sys';
import { describe, expect, test, vi } from 'vitest';
import { command } from '../support/cli.js';
import { newDisk } from '../support/disk.js';
import { archive, dockerFiles, listStore, loadLayers, openRepo, STACKING_DRIVERS } from '../support/images.js';
import { checkedState, expectIdle } from '../support/state.js';
import { denying, fails, mountLines, mountsUnder, needs, run, tempDir, tempFile } from '../support/system.js';
import { acl, CAPABILITY, device, dir, file, symlink, tar, whiteout } from '../support/tar.js';
import { outline, snapshot } from '../support/tree.js';

needs('mount', 'fuse-overlayfs', 'mkfs.btrfs', 'mkfs.xfs', 'g++');

const base = tar(file('motd', 'hello'), file('run', '#!/bin/sh\n', { mode: 0o755 }));
const optionsOf = (path) => mountLines(path).at(-1).split(' ')[3].split(',');
const isVolatile = (path) => optionsOf(path).some((word) => word.endsWith('volatile'));

async function containerIn(repo, options) {
  return repo.containers.create(await loadLayers(repo, [base]), options);
}

describe('mount options', () => {
  test.each(STACKING_DRIVERS)('reach the mounts of %s, but cannot turn metacopy on', async (driver) => {
    const repo = await openRepo({
      driver,
      overlay: { mountOptions: ['nodev', 'nosuid', 'noexec', 'suid', 'noatime', 'metacopy=on'] },
    });
    const container = await containerIn(repo);
    for (const { path } of [await container.mount(), await (await container.image()).mount()]) {
      expect(optionsOf(path)).toEqual(expect.arrayContaining(['nodev', 'noexec', 'noatime']));
      expect(optionsOf(path).filter((word) => /nosuid|metacopy=on/.test(word))).toEqual([]);
      expect(() => run(join(path, 'run'))).toThrow(/EACCES/);
    }
  });

  test('reach mount(2) too', async () => {
    const cli = command('--config', tempFile('[storage.options.overlay]\nmountopt = "nodev,xino=off,sync"'));
    cli.ok('load', '-i', tempFile(await archive(dockerFiles({ layers: [base], tags: ['app:1'] }))));
    const [program, ...args] = [...denying('fsopen', 'ENOSYS'), ...cli.argv];
    const path = run(program, [...args, 'mount', cli.ok('create', 'app:1')]).trim();
    expect(optionsOf(path)).toEqual(expect.arrayContaining(['nodev', 'sync']));
  });

  test('one that the kernel does not know fails in its words, and one that hides another is refused', async () => {
    const repo = await openRepo({ overlay: { mountOptions: ['nonsense'] } });
    await fails((await containerIn(repo)).mount(), 'MOUNT_FAILED', /nonsense/);
    await fails(
      openRepo({ overlay: { mountOptions: ['nodev,upperdir=/'] } }),
      'INVALID_CONFIG',
      'is not NAME or NAME=VALUE',
    );
    await expect(openRepo({ overlay: { mountopt: 'nodev' } })).rejects.toThrow(/each key of options.overlay/);
  });

  test('a label must be one, and changes nothing where SELinux is off', async () => {
    const repo = await openRepo();
    await expect(containerIn(repo, { mountLabel: 'a:b:c",upperdir="/' })).rejects.toThrow(/SELinux context/);
    const container = await containerIn(repo, { mountLabel: 'system_u:object_r:container_file_t:s0:c1,c2' });
    expect(outline((await container.mount()).path).motd).toBe('hello');
    await fails(container.mount({ mountLabel: 'a:b:c' }), 'MOUNT_EXISTS', 'another ID mapping or SELinux label');
  });
});

test('a volatile container can be mounted again, and allowVolatile overrules it', async () => {
  const repo = await openRepo({ sync: true });
  const [plain, container] = [await containerIn(repo), await containerIn(repo, { volatile: true })];
  expect(isVolatile((await plain.mount()).path)).toBe(false);
  for (const text of ['first', 'second']) {
    const mount = await container.mount();
    expect(isVolatile(mount.path)).toBe(true);
    fs.appendFileSync(join(mount.path, 'log'), text);
    await mount.close();
  }
  const strict = await Repository.open(repo.path, { allowVolatile: false });
  const { path } = await (await strict.containers.get(container.id)).mount();
  expect([isVolatile(path), outline(path).log]).toEqual([false, 'firstsecond']);
});

test.each([true, false])('with privateMounts %s, mounts stay in their namespace or not', async (privateMounts) => {
  const { path: place } = newDisk('tmpfs');
  const peer = tempDir();
  run('mount', ['--make-shared', place]);
  run('mount', ['--bind', place, peer]);
  const repo = await Repository.open(join(place, 'store'), { sync: false, overlay: { privateMounts } });
  const mount = await (await containerIn(repo)).mount();
  expect([await mount.mounted(), await isMountPoint(mount.path.replace(place, peer))]).toEqual([true, !privateMounts]);
  await mount.close();
  await expectIdle(repo);
});

test('a run directory goes under runRoot, and away with its container', async () => {
  const runRoot = tempDir();
  const container = await containerIn(await openRepo({ runRoot }));
  const path = await container.runDirectory();
  expect([path.startsWith(`${runRoot}/overmount-`), fs.existsSync(path)]).toEqual([true, true]);
  await container.remove();
  expect(fs.existsSync(path)).toBe(false);
});

describe('force_mask', () => {
  const layers = [
    tar(dir('etc', { mode: 0o711, uid: 3 }), file('etc/shadow', 'secret', { mode: 0o600, gid: 42 }), file('gone')),
    tar(
      [
        file('etc/su', 'x', { mode: 0o4755, uid: 3000000000, xattrs: { 'security.capability': CAPABILITY } }),
        whiteout('gone'),
      ],
      [
        symlink('link', 'etc'),
        device('disk', 60, 1),
        file('liar', '', { xattrs: { 'user.containers.override_stat': '0:0:04777' } }),
      ],
    ),
  ];
  const open = (forceMask) => openRepo({ driver: 'fuse-overlayfs', overlay: { forceMask } });

  test('every file has the mask on disk, and its own owner and mode in a mount', async () => {
    const repo = await open(0o700);
    const image = await loadLayers(repo, layers);
    const [bottom, top] = await image.layers();
    expect(snapshot(bottom.path)['etc/shadow']).toMatchObject({ mode: 0o700, uid: 0, gid: 0 });
    expect(`${getXattr(join(bottom.path, 'etc/shadow'), 'user.containers.override_stat')}`).toBe('0:42:0600');
    expect(snapshot(top.path)['etc/su'].mode).toBe(0o700);
    const plain = await loadLayers(await openRepo(), layers);
    expect(snapshot((await image.mount()).path, ['xattrs'])).toEqual(snapshot((await plain.mount()).path, ['xattrs']));
    await checkedState(repo.path);
  });

  test.each([0o700, 0o755])('a container that writes beneath a directory leaves it as it was: %o', async (mask) => {
    const repo = await open(mask);
    const image = await loadLayers(repo, [...layers, tar(dir('tmp', { mode: 0o1777 }), dir('tmp/own', { gid: 5 }))]);
    const container = await repo.containers.create(image);
    expect(await container.changes()).toEqual([]);
    const { path } = await container.mount();
    for (const name of ['etc/new', 'etc/shadow', 'tmp/own/new']) fs.appendFileSync(join(path, name), 'x');
    for (const tree of [snapshot(path), snapshot((await (await container.commit()).mount()).path)]) {
      expect(tree).toMatchObject({
        etc: { mode: 0o711, uid: 3 },
        'etc/shadow': { mode: 0o600, gid: 42, content: 'secretx' },
        tmp: { mode: 0o1777 },
        'tmp/own': { mode: 0o755, gid: 5 },
      });
    }
  });

  test("a file that loses its ACL does not give its group the ACL's mask", async () => {
    const wide = acl(5);
    wide.writeUInt16LE(7, 4 + 8 * 3 + 2);
    const layer = tar(file('f', '', { mode: 0o775, xattrs: { 'system.posix_acl_access': wide } }));
    const repo = await open(0o700);
    expect(snapshot((await (await loadLayers(repo, [layer])).mount()).path).f.mode).toBe(0o755);
    await checkedState(repo.path);
  });

  test('where others may read the store, nothing in it gives them privilege', async () => {
    const repo = await open(0o755);
    const [, top] = await (await loadLayers(repo, layers)).layers();
    const tree = snapshot(top.path);
    expect([tree.disk, tree['etc/su'].mode, Object.keys(tree['etc/su'].xattrs)]).toEqual([
      undefined,
      0o755,
      ['user.containers.override_stat'],
    ]);
    const modes = ['', 'layers', 'mount', 'containers', 'tmp'].map(
      (name) => fs.statSync(join(repo.path, name)).mode & 0o777,
    );
    expect(modes).toEqual([0o755, 0o755, 0o700, 0o700, 0o700]);
  });

  test('it needs a mount program, and cannot change', async () => {
    await fails(openRepo({ overlay: { forceMask: 0o700 } }), 'INVALID_CONFIG', 'force_mask needs mount_program');
    await fails(
      Repository.open((await open(0o700)).path, { overlay: { forceMask: 0o755 } }),
      'INVALID_REPOSITORY',
      'force_mask 0700',
    );
    await fails(
      Repository.open((await openRepo()).path, { overlay: { mountProgram: 'x' } }),
      'INVALID_REPOSITORY',
      'unset mount_program',
    );
  });
});

test("a mount program's failure is told in its words, and leaves nothing", async () => {
  const mountProgram = tempFile('#!/bin/sh\necho "no luck" >&2\nexit 1\n');
  fs.chmodSync(mountProgram, 0o755);
  const repo = await Repository.open((await openRepo({ driver: 'fuse-overlayfs' })).path, {
    overlay: { mountProgram },
  });
  await fails((await containerIn(repo)).mount(), 'MOUNT_FAILED', /cannot mount on .*: no luck$/);
  await expectIdle(repo);
});

describe('quotas', () => {
  function fill(path) {
    const fd = fs.openSync(join(path, 'big'), 'w');
    try {
      for (let megabytes = 0; megabytes < 64; megabytes++) fs.writeSync(fd, Buffer.alloc(2 ** 20, megabytes + 1));
    } finally {
      fs.closeSync(fd);
    }
  }

  test('a btrfs container over its size gets a quota error, and can still be removed', async () => {
    const repo = await openRepo({ driver: 'btrfs', btrfs: { size: 2 ** 24, minSpace: 2 ** 23 } });
    const [small, large] = [await containerIn(repo), await containerIn(repo, { size: 2 ** 28 })];
    const mount = await small.mount();
    expect(() => fill(mount.path)).toThrow(expect.objectContaining({ errno: -122 }));
    fill((await large.mount()).path);
    await mount.close();
    await small.remove();
    // One for the image, and a snapshot of it.
    expect(run('btrfs', ['subvolume', 'list', repo.path]).trim().split('\n')).toHaveLength(2);
    expect(run('btrfs', ['subvolume', 'list', '-s', repo.path])).toContain(large.id);
    await fails(containerIn(repo, { size: 2 ** 20 }), 'INVALID_CONFIG', 'under min_space');
  });

  test.each([
    ['vfs', { size: 1 }, "the vfs driver cannot bound a layer's size"],
    ['btrfs', { inodes: 1 }, "the btrfs driver cannot bound a layer's inodes"],
    ['overlay', { size: 2 ** 20 }, 'XFS or ext4 mounted with prjquota'],
  ])('what %s cannot bound is refused', async (driver, quota, message) => {
    const repo =
      driver === 'overlay' ? await Repository.open(join(newDisk('ext4').path, 'store')) : await openRepo({ driver });
    const image = await loadLayers(repo, [base]);
    const before = listStore(repo);
    await fails(repo.containers.create(image, quota), 'UNSUPPORTED', message);
    expect(listStore(repo)).toEqual(before);
  });

  test('btrfs elsewhere is refused', async () => {
    await fails(
      Repository.open(join(newDisk('tmpfs').path, 'store'), { driver: 'btrfs' }),
      'UNSUPPORTED',
      'does not lie on btrfs',
    );
  });
});

describe('vfs', () => {
  test('copies share their blocks where the filesystem has reflinks', async () => {
    const { path } = newDisk('xfs');
    const repo = await Repository.open(join(path, 'store'), { driver: 'vfs' });
    const image = await loadLayers(repo, [tar(file('big', Buffer.alloc(2 ** 24, 1)))]);
    await repo.containers.create(image);
    const free = () => fs.statfsSync(path).bfree * 4096;
    const before = free();
    for (let count = 0; count < 4; count++) await repo.containers.create(image);
    expect(before - free()).toBeLessThan(2 ** 23);
  });

  test('without the privilege to mount, what is written to an image goes with its mount', async () => {
    const cli = command('--driver', 'vfs');
    const powerless = (...args) => run('setpriv', ['--bounding-set', '-sys_admin', ...cli.argv, ...args]).trim();
    powerless('load', '-i', tempFile(await archive(dockerFiles({ layers: [base], tags: ['app:1'] }))));
    const path = powerless('mount', 'app:1');
    fs.writeFileSync(join(path, 'motd'), 'vandalized');
    expect(outline(powerless('mount', powerless('create', 'app:1'))).motd).toBe('hello');
    expect(() => powerless('rmi', 'app:1')).toThrow(/used by container/);
    powerless('unmount', path);
    expect([fs.existsSync(path), outline(powerless('mount', 'app:1')).motd]).toEqual([false, 'hello']);
    powerless('unmount', '--all');
    await expectIdle(await Repository.open(cli.root));
  });

  test("a dead process's mount holds nothing, and gc clears it away", async () => {
    const repo = await openRepo({ driver: 'vfs' });
    const containers = [await containerIn(repo), await containerIn(repo)];
    const script = `const { Repository } = await import('overmount');
      for (const each of await (await Repository.open(process.argv[1])).containers.list()) await each.mount();`;
    run(process.execPath, ['--input-type=module', '-e', script, repo.path]);
    expect((await listMounts(repo)).map(({ users }) => users)).toEqual([0, 0]);
    await containers[0].remove();
    expect((await gc(repo)).mounts).toEqual([(await containers[1].layer()).mountPath]);
    await expectIdle(repo);
  });

  test("check finds a change to an image's tree, and repair makes it anew from the tar", async () => {
    const repo = await openRepo({ driver: 'vfs' });
    const image = await (await containerIn(repo)).image();
    const motd = join(repo.path, 'layers', image.layerId, 'copies/tree/rootfs/motd');
    const { mtime } = fs.statSync(motd);
    fs.writeFileSync(motd, 'jello');
    fs.utimesSync(motd, mtime, mtime);
    expect(await check(repo, { repair: true })).toMatchObject({
      ok: true,
      problems: [
        {
          id: image.layerId,
          message: 'in its unpacked tree, "/motd" has been modified since it was stored',
          outcome: 'mended',
        },
      ],
      removed: [],
    });
    expect(outline((await image.mount()).path).motd).toBe('hello');
  });
});

test('private mounts that come and go together never hide each other', async () => {
  const repo = await openRepo({ overlay: { privateMounts: true } });
  const containers = await Promise.all([1, 2, 3, 4].map(() => containerIn(repo)));
  const use = async (container, at) => {
    for (let round = 0; round < 12; round++) {
      await setTimeout((at * round) % 7);
      const mount = await container.mount();
      expect(fs.readFileSync(join(mount.path, 'motd'), 'utf8')).toBe('hello');
      await mount.close();
    }
  };
  await Promise.all(containers.map(use));
  expect(mountsUnder(repo.path)).toEqual([]);
});

test('a mount option cannot make a mount volatile where that is forbidden', async () => {
  const repo = await openRepo({ allowVolatile: false, overlay: { mountOptions: ['nodev', 'volatile'] } });
  const { path } = await (await containerIn(repo)).mount();
  expect([isVolatile(path), optionsOf(path)]).toEqual([false, expect.arrayContaining(['nodev'])]);
});

test('no driver is fallen back on that would drop the options', async () => {
  const overlay = { mountProgram: '/absent/fuse-overlayfs' };
  await fails(Repository.open(join(tempDir(), 'store'), { overlay }), 'UNSUPPORTED', 'cannot run the mount program');
});

test('fuse-overlayfs is not given a second writer after a lazy unmount', async () => {
  const container = await containerIn(await openRepo({ driver: 'fuse-overlayfs' }));
  const mount = await container.mount();
  const held = fs.openSync(join(mount.path, 'motd'), 'a');
  await mount.close({ lazy: true });
  await fails(container.mount(), 'MOUNT_EXISTS', 'lazy unmount');
  await fails(container.remove(), 'IN_USE');
  fs.closeSync(held);
  await vi.waitFor(() => container.remove(), { timeout: 60_000 });
});

describe.each(['vfs', 'overlay'])(
  'on %s, a process with less privilege than the one that made the repository',
  (driver) => {
    const layer = tar(device('null', 1, 3), file('own', 'x', { uid: 1000 }));

    test('fails where it would leave something out for the others', () => {
      const cli = command('--driver', driver);
      cli.ok('images');
      const script = '"$@" import "$0" app:1 && "$@" create app:1';
      const lesser = ['--bounding-set=-mknod', 'sh', '-c', script, tempFile(layer), ...cli.argv];
      expect(() => run('setpriv', lesser)).toThrow(/not permitted/);
      cli.ok('import', tempFile(layer), 'app:1');
      expect(snapshot(cli.ok('mount', cli.ok('create', 'app:1'))).null).toBeDefined();
    });

    test('is refused in a user namespace, where owners would be misread', () => {
      const cli = command('--driver', driver);
      cli.ok('import', tempFile(layer), 'app:1');
      const { status, stderr } = cli.attempt([
        'unshare',
        ...cli.argv,
        'export',
        '-o',
        join(tempDir(), 'out'),
        cli.ok('create', 'app:1'),
      ]);
      expect([status, stderr]).toEqual([1, expect.stringContaining('outside a user namespace')]);
    });
  },
);

test("someone else's mount on mount/ is left alone", async () => {
  const repo = await openRepo();
  run('mount', ['-t', 'tmpfs', 'theirs', join(repo.path, 'mount')]);
  await (await (await containerIn(repo)).mount()).close();
  expect(mountsUnder(repo.path)).toEqual([join(repo.path, 'mount')]);
});
