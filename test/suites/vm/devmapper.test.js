import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { gc, shutdown, wipe } from 'overmount';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { command, launch } from '../../support/cli.js';
import { loadLayers, openRepo } from '../../support/images.js';
import { checkedState } from '../../support/state.js';
import { fails, mountLines, needs, run, tempDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';
import { outline } from '../../support/tree.js';
import { base, inside, poolTests, setUp, write } from './support/pool-tests.js';
import { claimsIn, lines, MiB, newLoopDevice, newThinPool } from './support/pools.js';

needs('mount', 'dmsetup', 'lvm');

poolTests('devmapper', { overQuota: -28 });

test("a container's device has its files at the root, and is never ours and a guest's at once", async () => {
  const pool = newThinPool();
  const { repo, container } = await setUp(pool);
  const device = await container.device();
  expect(command().ok('--root', repo.path, 'device', 'work')).toBe(device);
  expect(mountLines(join(repo.path, 'mount', container.layerId))).toEqual([]);
  const guest = fs.openSync(device, 'r+');
  await fails(container.mount(), 'IN_USE', 'such as a virtual machine');
  await fails(container.commit(), 'IN_USE', 'such as a virtual machine');
  await fails(container.remove(), 'IN_USE', 'open as a block device');
  await container.snapshot('running');
  fs.closeSync(guest);

  const place = tempDir();
  run('mount', [device, place]);
  expect(outline(place)).toEqual({ motd: 'hello', su: 'x' });
  fs.writeFileSync(join(place, 'new'), 'by the guest');
  run('umount', [place]);
  expect(await container.changes()).toEqual([{ kind: 'added', path: '/new' }]);
  await inside(container, () => fails(container.device(), 'IN_USE', 'unmount it first'));
  await shutdown(repo);
  expect([pool.active(), fs.existsSync(device)]).toEqual([[], false]);
  expect([await container.device(), pool.active().length]).toEqual([device, 1]);
});

test('a node that leads to another device is replaced', async () => {
  const { container } = await setUp(newThinPool());
  const device = await container.device();
  fs.rmSync(device);
  run('cp', ['-a', newLoopDevice(1), device]);
  expect(await inside(container, outline)).toEqual({ motd: 'hello', su: 'x' });
});

test('XFS takes its arguments and options, and grows to a larger size', async () => {
  const own = { mkfsArgs: ['-L', 'mine'], mountOptions: ['discard'], xfsNospaceMaxRetries: 3 };
  const { repo, image } = await setUp(newThinPool({ filesystem: 'xfs' }), own);
  const container = await repo.containers.create(image, { size: 1024 * MiB });
  const device = await container.device();
  expect(run('blkid', ['-p', device])).toMatch(/LABEL="mine".*TYPE="xfs"/);
  await inside(container, (root) => {
    const { blocks, bsize } = fs.statfsSync(root);
    const kernelName = `dm-${lines('dmsetup', 'info', '-c', '--noheadings', '-o', 'minor', basename(device))[0]}`;
    expect(blocks * bsize).toBeGreaterThan(900 * MiB);
    expect(mountLines(root).at(-1)).toContain('discard');
    expect(fs.readFileSync(`/sys/fs/xfs/${kernelName}/error/metadata/ENOSPC/max_retries`, 'utf8')).toBe('3\n');
  });
  await fails(
    repo.containers.create(image, { size: 16 * MiB }),
    'SYSTEM',
    /cannot make an xfs filesystem: .*\b(300MB|small)/,
  );
});

test('a full pool is a clear error that loses nothing, and min_free_space comes before it', async () => {
  const pool = newThinPool({ megabytes: 32 });
  pool.message('create_thin 1');
  const { repo, image, container } = await setUp(pool, { minFreeSpace: 40 });
  await inside(container, (root) => fs.writeFileSync(join(root, 'precious'), 'kept'));
  const big = await loadLayers(repo, [base, tar(file('big', randomBytes(40 * MiB)))]);
  const before = pool.contents();
  const error = await fails(repo.containers.create(big), 'SYSTEM', /the thin pool "\w+" is full.*extend the pool/);
  expect([error.systemCode, pool.contents()]).toEqual(['ENOSPC', before]);

  const greedy = await repo.containers.create(image);
  await write(greedy, 'first', 16);
  await fails(container.fork(), 'SYSTEM', /has \d+% of its data space free, and min_free_space is 40%/);
  await expect(write(greedy, 'second', 24)).rejects.toThrow(/ENOSPC|EIO/);
  await fails(container.mount(), 'SYSTEM', 'is full');
  expect(await container.changes()).toEqual([{ kind: 'added', path: '/precious' }]);
  await greedy.remove();
  expect((await inside(await container.fork(), outline)).precious).toBe('kept');
  await checkedState(repo.path);
  await wipe(repo);
  expect(pool.contents()).toEqual(['1']);
});

test.each([
  [true, true],
  [true, false],
  [false, false],
])('a device that is open, with deferred removal %s and deletion %s', async (deferredRemoval, deferredDeletion) => {
  const pool = newThinPool();
  const { repo, image, container } = await setUp(pool, { deferredRemoval, deferredDeletion });
  const device = await container.device();
  const guest = fs.openSync(device);
  const removal = container.remove({ force: true });
  await (deferredDeletion ? removal : fails(removal, 'IN_USE', 'cannot be deleted, since it is still open'));
  expect([await container.exists(), (await gc(repo)).errors]).toMatchObject([false, [{ code: 'IN_USE' }]]);
  fs.closeSync(guest);
  await expect.poll(() => pool.active().some(([name]) => name === basename(device))).toBe(!deferredRemoval);
  if (deferredDeletion) await repo.containers.create(image);
  else expect(await gc(repo)).toMatchObject({ staging: 1, errors: [] });
  expect(pool.contents()).toHaveLength(claimsIn(repo.path).length);
});

test('an image that is larger than basesize is an error that says so', async () => {
  const repo = await openRepo(newThinPool({ baseSize: 8 }).options);
  const image = await loadLayers(repo, [tar(file('big', Buffer.alloc(10 * MiB, 1)))]);
  await fails(image.mount(), 'SYSTEM', /do not fit.*raise basesize/);
});

/** Until the test ends. */
async function startUdev() {
  const udev = launch(['/usr/lib/systemd/systemd-udevd']);
  onTestFinished(async () => {
    udev.kill();
    await udev.ended;
    fs.rmSync('/run/udev', { recursive: true });
  });
  await expect.poll(() => fs.existsSync('/run/udev/control'), { timeout: 120_000 }).toBe(true);
}

test('where udev runs, and opens each new device, a container is made, lent, snapshotted and removed', async () => {
  await startUdev();
  const pool = newThinPool();
  const { repo, container } = await setUp(pool, { deferredRemoval: false });
  expect(fs.readlinkSync(await container.device())).toMatch(/^\.\.\/dm-\d+$/);
  await inside(container, () => container.snapshot());
  await wipe(repo);
  expect(pool.contents()).toEqual([]);
});

describe('directlvm_device', () => {
  const open = (directlvmDevice, own) =>
    openRepo({ driver: 'devmapper', devmapper: { directlvmDevice, filesystem: 'ext4', baseSize: 256 * MiB, ...own } });
  const sumOf = (device) => run('cksum', [device]);

  // A test extends the pool in the monitoring daemon's place.
  beforeAll(() => {
    fs.mkdirSync('/etc/lvm', { recursive: true });
    fs.writeFileSync('/etc/lvm/lvm.conf', 'activation { monitoring = 0 }\n');
  });

  test('a device that holds data is left as it is, and one that is in use even with force', async () => {
    const [formatted, raw, place] = [newLoopDevice(16), newLoopDevice(16), tempDir()];
    run('mkfs.ext4', ['-q', formatted]);
    fs.writeFileSync(raw, 'no signature', { flag: 'r+' });
    const before = [formatted, raw].map(sumOf);
    await fails(open(formatted), 'INVALID_CONFIG', /holds data \(ext4\).*directlvm_device_force/);
    await fails(open(raw), 'INVALID_CONFIG', 'holds data;');
    run('mount', ['-o', 'ro,noload', formatted, place]);
    await fails(open(formatted, { directlvmDeviceForce: true }), 'INVALID_CONFIG', 'is in use');
    expect([formatted, raw].map(sumOf)).toEqual(before);
  });

  test('with force, it gets a pool as described, which grows, and which the next repository shares', async () => {
    const device = newLoopDevice(160);
    run('mkfs.ext4', ['-q', device]);
    const own = { blockSize: 2 ** 17, metadataSize: 2 * MiB, autoextendThreshold: 50, autoextendPercent: 50 };
    const repo = await open(device, { ...own, directlvmDeviceForce: true });
    const container = await repo.containers.create(await loadLayers(repo, [base]));
    const [group] = run('lvm', ['pvs', '--noheadings', '-o', 'vg_name', device]).trim().split('\n');
    const report = () =>
      run('lvm', ['lvs', '--noheadings', '--nosuffix', '--units=b', '-o', 'lv_size,chunk_size,vg_mda_size', group])
        .trim()
        .split(/\s+/)
        .map(Number);
    const [size, chunk, records] = report();
    expect([chunk, records >= 2 * MiB]).toEqual([2 ** 17, true]);
    await write(container, 'big', 32);
    run('lvm', ['lvextend', '--use-policies', `${group}/pool`]);
    expect(report()[0]).toBeGreaterThan(size * 1.4);

    await shutdown(repo);
    run('lvm', ['vgchange', '-an', group]);
    await fails(container.mount(), 'UNSUPPORTED', /no active thin pool.*vgchange -ay/);
    await open(device, { directlvmDeviceForce: true });
    expect(await inside(container, (root) => fs.statSync(join(root, 'big')).size)).toBe(32 * MiB);
  });

  test('a blank device needs no force, here with udev', async () => {
    await startUdev();
    const repo = await open(newLoopDevice(160), { autoextendThreshold: 100 });
    expect(await inside(await loadLayers(repo, [base]), outline)).toEqual({ motd: 'hello', su: 'x' });
    const { name } = JSON.parse(fs.readFileSync(join(repo.path, 'format.json'))).pool;
    expect(run('dmsetup', ['status', name])).toContain(' error_if_no_space ');
  });
});
