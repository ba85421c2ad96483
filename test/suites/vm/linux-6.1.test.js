// What the development kernel cannot show. `npm run test:lane -- vm` runs this, with temporary directories on XFS with prjquota.
import * as fs from 'node:fs';
import { release } from 'node:os';
import { join } from 'node:path';
import { mountArchive, probeFeatures, Repository } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MAIN } from '../../support/cli.js';
import { loadLayers, openRepo } from '../../support/images.js';
import { expectJobDone, JOB, jobDirectory } from '../../support/main-job.js';
import { expectIdle } from '../../support/state.js';
import { fails, mountLines, mountTable, needs, run, tempDir, tempFile } from '../../support/system.js';
import { CAPABILITY, dir, file, opaque, tar, whiteout } from '../../support/tar.js';
import { outline, snapshot } from '../../support/tree.js';

needs('mount', 'xfs_io', 'busybox');

const layers = [
  tar(file('motd', 'hello'), file('gone'), file('d/old'), file('su', 'x', { uid: 7, mode: 0o4755 })),
  tar(whiteout('gone'), dir('d'), opaque('d')),
];

test('this is Linux 6.1, and the probes say what it lacks', async () => {
  expect(release()).toMatch(/^6\.1\./);
  const missing = (await probeFeatures()).filter(({ available }) => !available);
  expect(missing.map(({ name }) => name)).toEqual(['overlayfs lowerdir+']);
});

// Debian's 6.1 has been given 512-byte blocks, though not the mounting of files.
describe('EROFS', () => {
  const expected = { motd: 'hello', d: '<dir>', su: 'x' };

  test('goes through loop devices, which clear themselves', async () => {
    const repo = await openRepo({ driver: 'erofs' });
    const container = await repo.containers.create(await loadLayers(repo, layers));
    const [mount, inPlace] = [await container.mount(), await mountArchive(tempFile(layers[0]))];
    expect([outline(mount.path), outline(inPlace.path).gone]).toEqual([expected, '']);
    // The tests of zfs and devmapper may be running too, with their pools on loop devices.
    const loopDevices = () => run('losetup', ['--list', '--noheadings']).replace(/^.*\/pool-.*\n?/gm, '');
    expect(loopDevices()).toContain('layer.tar');
    await Promise.all([mount.close(), inPlace.close()]);
    await expect.poll(loopDevices, { timeout: 60_000 }).toBe('');
  });

  test('where the kernel has none, its driver and in-place mounts are refused, and the next driver is taken', async () => {
    run('busybox', ['rmmod', 'erofs']);
    await fails(openRepo({ driver: 'erofs' }), 'UNSUPPORTED', /no EROFS.*overlay driver/);
    await fails(mountArchive(tempFile(layers[0])), 'UNSUPPORTED', /no EROFS/);
    const repo = await openRepo({ preferredDrivers: ['erofs', 'overlay'] });
    expect([repo.driver, outline((await (await loadLayers(repo, layers)).mount()).path)]).toEqual([
      'overlay',
      expected,
    ]);
  });
});

test('without lowerdir+, 499 layers mount under a container, from an awkward path', async () => {
  const repo = await Repository.open(join(tempDir(), `a:b,c \\${'x'.repeat(200)}`), {
    sync: false,
    overlay: { mountOptions: ['nodev'] },
  });
  const image = await loadLayers(
    repo,
    Array.from({ length: 499 }, (_, at) => tar(file('top', `${at}`), file(`own/${at}`))),
  );
  const container = await repo.containers.create(image);
  const { path } = await container.mount();
  expect([fs.readFileSync(join(path, 'top'), 'utf8'), fs.readdirSync(join(path, 'own')).length]).toEqual(['498', 499]);
  expect(mountTable()).toMatch(/nodev.*lowerdir=\d+:\d+.*volatile/);
  fs.renameSync(join(path, 'own'), join(path, 'moved'));
  expect(await container.changes()).toHaveLength(501);
  await repo.close();
});

test.each(['overlay', 'fuse-overlayfs', 'btrfs', 'vfs'])(
  'with %s, a remapped container is committed',
  async (driver) => {
    const from = [{ containerId: 0, hostId: 100000, size: 65536 }];
    const repo = await openRepo({ driver, uidMap: from, gidMap: from });
    const capable = tar(file('ping', 'x', { xattrs: { 'security.capability': CAPABILITY } }));
    const container = await repo.containers.create(await loadLayers(repo, [...layers, capable]));
    const mount = await container.mount();
    expect(snapshot(mount.path).su).toMatchObject({ uid: 100007, mode: 0o4755 });
    fs.renameSync(join(mount.path, 'ping'), join(mount.path, 'pong'));
    const image = await container.commit();
    const committed = await image.mount();
    expect(outline(committed.path)).toEqual({ motd: 'hello', d: '<dir>', su: 'x', pong: 'x' });
    expect(snapshot(committed.path).pong).toEqual(snapshot(mount.path).pong);
    expect(run('find', [join(repo.path, 'layers'), '-name', 'owners-*'])).toBe('');
    await Promise.all([mount.close(), committed.close()]);
    await expectIdle(repo);
  },
);

test.each(['overlay', 'fuse-overlayfs'])('a user who is not root does the main job with %s', async (driver) => {
  fs.chmodSync('/dev/fuse', 0o666);
  const work = await jobDirectory();
  fs.writeFileSync(join(work, 'conf'), 'storage.options.ignore_chown_errors = true');
  const user = ['--reuid=4321', '--regid=4321', '--clear-groups', process.execPath, MAIN];
  const overmount = [process.execPath, MAIN, '--root', 'store', '--config', 'conf', '--driver', driver];
  expect(run('setpriv', [...user, 'unshare', 'sh', '-ec', JOB, 'sh', work, ...overmount])).toBe('0:0 4755\n0:0 755\n');
  await expectJobDone(work);
});

describe('project quotas', () => {
  /** XFS answers for a project that is full as for a full disk. */
  const FULL = /ENOSPC/;
  const projectOf = ({ path }) => Number(/projid = (\d+)/.exec(run('xfs_io', ['-c', 'lsproj', path]))[1]);

  test.each(['overlay', 'fuse-overlayfs'])('size bounds each container of %s on its own', async (driver) => {
    const repo = await openRepo({ driver, overlay: { size: 2 ** 22 } });
    const image = await loadLayers(repo, [tar(file('large', Buffer.alloc(2 ** 23)))]);
    const containers = [
      await repo.containers.create(image),
      await repo.containers.create(image),
      await repo.containers.create(image, { size: 0 }),
    ];
    const [first, second, free] = await Promise.all(containers.map((container) => container.mount()));
    const put = ({ path }, megabytes) =>
      fs.writeFileSync(join(path, `${megabytes}`), Buffer.alloc(megabytes * 2 ** 20, 1), { flush: true });
    put(first, 3);
    expect(() => put(first, 2)).toThrow(FULL);
    put(second, 3);
    put(free, 9);
    expect((await containers[1].changes()).map(({ path }) => path)).toEqual(['/3']);
    await first.close();
    await containers[0].remove();
    await repo.close();
  });

  test('inodes bounds the number of files', async () => {
    const repo = await openRepo();
    const { path } = await (await repo.containers.create(await loadLayers(repo, layers), { inodes: 50 })).mount();
    const make = (first, last) => {
      for (let at = first; at < last; at++) fs.writeFileSync(join(path, `${at}`), '');
    };
    make(0, 40);
    expect(() => make(40, 51)).toThrow(FULL);
  });

  test("projects are numbered from the repository's own", async () => {
    const root = join(tempDir(), 'store');
    fs.mkdirSync(root);
    run('xfs_io', ['-c', 'chproj 100000', '-c', 'chattr +P', root]);
    const repo = await Repository.open(root, { overlay: { size: 2 ** 22 } });
    const image = await loadLayers(repo, layers);
    const containers = [await repo.containers.create(image), await repo.containers.create(image)];
    expect((await Promise.all(containers.map((each) => each.layer()))).map(projectOf)).toEqual([100001, 100002]);
    const mount = await containers[0].mount();
    fs.appendFileSync(join(mount.path, 'motd'), '!');
    await mount.close();
    expect(outline((await (await containers[0].commit()).mount()).path).motd).toBe('hello!');
    await containers[0].remove();
  });
});

test('where SELinux is on, the kernel is given the label', async () => {
  run('mount', ['-t', 'selinuxfs', 'selinux', '/sys/fs/selinux']);
  onTestFinished(() => run('umount', ['/sys/fs/selinux']));
  const mountLabel = 'system_u:object_r:container_file_t:s0:c1,c2';
  const repo = await openRepo();
  const image = await loadLayers(repo, layers);
  // No policy is loaded, so it refuses any label, and says why.
  await fails(image.mount({ mountLabel }), 'MOUNT_FAILED');
  expect(run('dmesg')).toMatch(/SELinux: (Unable to set superblock options|security_context_str_to_sid|unable to)/i);
  expect(mountLines((await image.mount()).path).at(-1)).toContain('overlay');
  await fails(
    (await loadLayers(await openRepo({ driver: 'vfs' }), layers)).mount({ mountLabel }),
    'UNSUPPORTED',
    'SELinux label',
  );
});
