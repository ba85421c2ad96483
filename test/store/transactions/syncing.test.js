// What our syncing costs other programs, counted in bytes that reach the disk, and that it is still enough.
import { randomBytes } from 'node:crypto';
import { chownSync, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { build, importRootfs, pull, push, Repository } from 'overmount';
import { describe, expect, test } from 'vitest';
import { contextOf } from '../../support/build.js';
import { newDisk } from '../../support/disk.js';
import { fakeRegistry } from '../../support/fake-registry.js';
import { DRIVERS, loadLayers, openRepo } from '../../support/images.js';
import { machine, SUBORDINATE, USER } from '../../support/machine.js';
import { checkedState, expectIdle, stateOf } from '../../support/state.js';
import { bytesFlushedBy, cutPowerByCopy, MiB, SCRATCH } from '../../support/syncing.js';
import { fails, needs, run, tempDir } from '../../support/system.js';
import { tagIf } from '../../support/tags.js';
import { CAPABILITY, device, dir, fifo, file, link, opaque, symlink, tar, whiteout } from '../../support/tar.js';
import { outline, snapshot } from '../../support/tree.js';

needs('mount', 'mkfs.ext4', 'mkfs.xfs', 'mkfs.btrfs', 'xfs_io', 'fuse-overlayfs');

const BASE = tar(
  file('gone'),
  file('emptied/old'),
  file('bin/ping', randomBytes(100_000), { mode: 0o4755, xattrs: { 'security.capability': CAPABILITY } }),
  link('bin/pong', 'bin/ping'),
  dir('closed', { mode: 0, uid: 7, xattrs: { 'user.long': 'x'.repeat(2000) } }),
  file('closed/secret', 'hidden', { mode: 0 }),
  symlink('short', 'bin', { uid: 5 }),
  symlink('long', 'far/'.repeat(200)),
  device('null', 1, 3, { gid: 6 }),
  fifo('pipe'),
);
const TOP = tar(whiteout('gone'), opaque('emptied'), file('emptied/new', 'new'));
const MAPPED = { uidMap: [{ containerId: 0, hostId: 100_000, size: 65_536 }] };

const CASES = [
  ...['ext4', 'xfs'].flatMap((type) => DRIVERS.filter((name) => name !== 'btrfs').map((name) => [name, type])),
  ['btrfs', 'btrfs'],
  ['overlay', 'btrfs'],
];

async function filesOf(object) {
  const mount = await object.mount();
  try {
    return snapshot(mount.path);
  } finally {
    await mount[Symbol.asyncDispose]();
  }
}

describe.each(CASES)('%s on %s', (driver, type) => {
  test("writes none of a neighbour's data, and loses none of its own in a power cut", {
    tags: tagIf(type !== 'ext4' || !['overlay', 'erofs'].includes(driver), 'slow'),
  }, async () => {
    const disk = newDisk(type);
    const path = join(disk.path, 'store');
    let repo;
    const step = async (name, body) => {
      expect(await bytesFlushedBy(disk, body), name).toBeLessThan(SCRATCH / 2);
      const layers = () => snapshot(join(path, 'layers'));
      const expected = [await stateOf(repo), layers()];
      if (type === 'btrfs') cutPowerByCopy(disk);
      else disk.cutPower();
      expect([await stateOf(repo), layers()], name).toEqual(expected);
    };
    await step('load', async () => {
      repo = await Repository.open(path, { driver });
      await loadLayers(repo, [BASE, TOP], ['app:1']);
    });
    if (driver === 'virtual') {
      await step('createLayer', () => repo.createLayer('open'));
      return await step('unpack', async () => (await repo.layers.get('open')).unpack(TOP));
    }
    await step('create', () => repo.containers.create('app:1', { name: 'work' }));
    await step('create, mapped', () => repo.containers.create('app:1', MAPPED));
    const container = await repo.containers.get('work');
    const change = tar(symlink('added', 'x'), file('data', 'data'), link('copied', 'bin/ping'), whiteout('short'));
    await step('unpack', async () => (await container.layer()).unpack(change));
    await step('commit', () => container.commit());
    expect((await checkedState(path)).images).toHaveLength(2);
  });
});

test.each(['overlay', 'erofs', 'vfs', 'virtual'])(
  'a source that trickles and stalls flushes nothing else (%s)',
  async (driver) => {
    const disk = newDisk('ext4');
    const repo = await Repository.open(join(disk.path, 'store'), { driver });
    const bytes = tar(Array.from({ length: 400 }, (_, at) => file(`${at}`, 'content')));
    async function* slowly() {
      for (let at = 0; at < bytes.length; at += 50_000) {
        yield bytes.subarray(at, at + 50_000);
        await sleep(at === 50_000 ? 450 : 20);
      }
    }
    expect(await bytesFlushedBy(disk, () => importRootfs(repo, slowly()))).toBeLessThan(SCRATCH / 2);
    disk.cutPower();
    expect((await checkedState(repo.path)).images).toHaveLength(1);
  },
);

test.each(['overlay', 'erofs', 'vfs'])('a pull and a build flush nothing else (%s)', async (driver) => {
  const [disk, registry, origin] = [newDisk('ext4'), await fakeRegistry(), await openRepo({ driver: 'virtual' })];
  const [name, access] = [`${registry.host}/app:1`, { tlsVerify: false, authFile: false }];
  await push(origin, await loadLayers(origin, [BASE, TOP]), name, access);
  const repo = await Repository.open(join(disk.path, 'store'), { driver });
  const context = contextOf(`FROM ${name}\nCOPY one /\nCOPY two /`, { one: '1', two: '2' });
  const written = await bytesFlushedBy(disk, async () => {
    await pull(repo, name, access);
    await build(repo, { context, pull: 'never', layers: true });
  });
  expect(written).toBeLessThan(SCRATCH / 2);
  const expected = await stateOf(repo);
  disk.cutPower();
  expect(await checkedState(repo.path)).toEqual(expected);
});

describe.each(['overlay', 'erofs'])('unpacking into an open layer on %s', (driver) => {
  async function openLayer() {
    const disk = newDisk('xfs');
    const repo = await Repository.open(join(disk.path, 'store'), { driver });
    const layer = await repo.createLayer('open', { parent: await repo.createLayerFromAsset(tar(file('old', 'old'))) });
    return { disk, repo, layer };
  }

  test('shares no volatile mount with a caller who mounts the layer meanwhile', async () => {
    const { layer } = await openLayer();
    let mounting;
    const filter = () => {
      mounting ??= layer.mount();
      return true;
    };
    await layer.unpack(tar(file('new', 'new')), { filter });
    const mount = await mounting;
    expect(run('findmnt', ['-no', 'OPTIONS', mount.path])).not.toContain('volatile');
    await layer.unpack(tar(file('later', 'later')));
    expect(outline(mount.path)).toEqual({ old: 'old', new: 'new', later: 'later' });
    await mount.close();
  });

  test('lets the source of the tar mount the layer', async () => {
    const { layer } = await openLayer();
    async function* source() {
      const bytes = tar(file('new', 'x'.repeat(5000)));
      yield bytes.subarray(0, 2048);
      await (await layer.mount()).close();
      yield bytes.subarray(2048);
    }
    await layer.unpack(source());
    expect(Object.keys(outline(layer.path))).toEqual(['new']);
  });

  test('leaves no mount when it fails', async () => {
    const { repo, layer } = await openLayer();
    await expect(layer.unpack(tar(link('new', 'absent')))).rejects.toThrow(/^(?!.*\/proc\/).*absent/);
    await expectIdle(repo);
  });

  test('keeps a tar that is too long to read ahead through a power cut', async () => {
    const { disk, layer } = await openLayer();
    await layer.unpack(tar(file('big', randomBytes(17 * MiB)), file('last', 'last')));
    const expected = snapshot(layer.path);
    expect(Object.keys(expected).join()).toContain('last');
    disk.cutPower();
    expect(snapshot(layer.path)).toEqual(expected);
  });
});

test.each(['ext4', 'xfs'])('a copy with other owners is whole once it has its name, on %s', async (type) => {
  const disk = newDisk(type);
  // An ID-mapped mount cannot show masked layers.
  const options = { driver: 'fuse-overlayfs', overlay: { forceMask: 0o700 } };
  const repo = await Repository.open(join(disk.path, 'store'), options);
  const container = await repo.containers.create(await loadLayers(repo, [BASE, TOP]), { ...MAPPED, volatile: true });
  expect(await bytesFlushedBy(disk, () => filesOf(container))).toBeLessThan(SCRATCH / 2);
  const copies = join(repo.path, 'layers', container.layerId, 'copies');
  const expected = snapshot(copies);
  expect(Object.keys(expected).join()).toContain('bin/pong');
  run('sync', [copies]);
  disk.cutPower();
  expect(snapshot(copies)).toEqual(expected);
});

test.each([
  ['overlay', ['overmount', 'unshare']],
  ['vfs', []],
])('a user who is not root gets the same on %s', async (driver, wrapper) => {
  const disk = newDisk('xfs');
  const here = machine({
    ...SUBORDINATE,
    'etc/containers/storage.conf': `[storage.options.${driver}]\nignore_chown_errors = true`,
  });
  const [home, source] = [join(here.home, 'disk'), join(here.home, 'in.tar')];
  mkdirSync(home);
  chownSync(disk.path, USER, USER);
  writeFileSync(source, BASE);
  run('mount', ['--bind', disk.path, home]);
  const command = `overmount --root ${home}/store --driver ${driver}`;
  const script = `${command} import ${source} app:1; ${command} create app:1`;
  expect(await bytesFlushedBy(disk, () => here.ok([...wrapper, 'sh', '-ec', script]))).toBeLessThan(SCRATCH / 2);
  run('umount', [home]);
  const expected = snapshot(join(disk.path, 'store/layers'));
  disk.cutPower();
  expect(snapshot(join(disk.path, 'store/layers'))).toEqual(expected);
});

test.each(['overlay', 'erofs'])('a write that the device refuses fails the import (%s)', async (driver) => {
  // The filesystem believes that it has room, but its image lies on one that has less.
  const [image, path] = [join(newDisk('tmpfs').path, 'image'), tempDir()];
  run('truncate', ['-s', '64M', image]);
  run('mkfs.ext4', ['-q', '-b4096', '-E', 'lazy_itable_init=0,lazy_journal_init=0,nodiscard', image]);
  run('fallocate', ['-l', '16M', image]);
  run('mount', ['-o', 'loop', image, path]);
  const repo = await Repository.open(join(path, 'store'), { driver });
  run('fallocate', ['-l', `${24 * MiB - statSync(image).blocks * 512}`, `${image}.filler`]);
  await fails(importRootfs(repo, tar(file('big', Buffer.alloc(15 * MiB, 1)))), 'SYSTEM', /no space|i\/o error/i);
  expect(await repo.images.list()).toEqual([]);
});
