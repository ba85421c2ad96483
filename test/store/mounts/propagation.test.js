// Mounts that spread to other namespaces, and mounts that vanish.
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build, gc, listMounts, load, Repository } from 'overmount';
import { expect, test, vi } from 'vitest';
import { addon } from '../../../dist/sys/addon.js';
import { baseArchive, contextOf, FROM } from '../../support/build.js';
import { openRepo, STACKING_DRIVERS } from '../../support/images.js';
import { holder } from '../../support/other-processes.js';
import { expectIdle } from '../../support/state.js';
import { fails, mountLines, mountsUnder, mountTable, needs, run, tempDir } from '../../support/system.js';
import { describeEach, slowUnlessOverlay, tagIf, testEach } from '../../support/tags.js';

needs('mount', 'busybox', 'fuse-overlayfs');

/** A directory that is a shared mount, as everything is under systemd. */
function sharedPlace() {
  const place = tempDir();
  run('mount', ['--bind', '--make-shared', place, place]);
  return place;
}

async function setUp(repo) {
  const [image] = await load(repo, await baseArchive());
  return { repo, image, container: await repo.containers.create(image, { name: 'work' }) };
}

/** The host mounts a container, and a service in a namespace that the mount has spread to holds it too. */
async function hostAndService(driver, propagation) {
  const made = await setUp(await Repository.open(join(sharedPlace(), 'store'), { driver, sync: false }));
  const service = await holder(made.repo, 'let mount', ['unshare', '-m', '--propagation', propagation]);
  const mount = await made.container.mount();
  await service.ask(`void (mount = await (await repo.containers.get('work')).mount())`);
  return { ...made, service, mount };
}
const WRITE = `fs.writeFileSync(mount.path + '/result', 'work')`;

describeEach([...STACKING_DRIVERS.map((driver) => [driver, 'slave']), ['overlay', 'unchanged']], slowUnlessOverlay)(
  'on %s, a service whose propagation is %s',
  (driver, propagation) => {
    test('keeps its mount when the host closes its own, and unmounts for both', async () => {
      const { repo, container, service, mount } = await hostAndService(driver, propagation);
      await mount.close();
      expect((await gc(repo)).mounts).toEqual([]);
      expect([await service.ask('mount.mounted()'), await service.ask(WRITE)]).toEqual([true, null]);
      await service.ask('mount.close()');
      expect([await listMounts(repo), await container.changes()]).toEqual([[], [{ kind: 'added', path: '/result' }]]);
      await container.remove();
      await expectIdle(repo);
    });

    test('cannot write once the host has unmounted by force', async () => {
      const { repo, container, service } = await hostAndService(driver, propagation);
      await container.unmount({ force: true });
      expect([await service.ask('mount.mounted()'), await service.ask(WRITE)]).toEqual([false, 'ENOENT']);
      await container.remove();
      await expectIdle(repo);
    });
  },
);

test('a service that closes first leaves the host its mount, and one that dies leaves the mount to gc', async () => {
  const { repo, container, service, mount } = await hostAndService('overlay', 'unchanged');
  await service.ask('mount.close()');
  expect(await mount.mounted()).toBe(true);
  await service.ask('mount.open()');
  await mount.close();
  await fails(container.mount({ mountLabel: 'system_u:object_r:container_file_t:s0' }), 'MOUNT_EXISTS', 'label');
  await service();
  expect((await gc(repo)).mounts).toEqual([mount.path]);
  await expectIdle(repo);
});

testEach(STACKING_DRIVERS, slowUnlessOverlay)('on %s, a write fails wherever the mount has gone', async (driver) => {
  const { repo, image, container } = await setUp(await openRepo({ driver }));
  const write = ({ path }) => expect(() => writeFileSync(join(path, 'lost'), ''));
  for (const subject of [image, container]) {
    const closed = await subject.mount();
    await closed.close();
    write(closed).toThrow('ENOENT');
  }
  const robbed = await container.mount();
  run('umount', [robbed.path]);
  write(robbed).toThrow('EROFS');
  await gc(repo);
  write(robbed).toThrow('ENOENT');
  expect(readdirSync(join(repo.path, 'mount'))).toEqual([]);
  await expectIdle(repo);
});

describeEach([...STACKING_DRIVERS, 'vfs'], (driver) =>
  tagIf(driver === 'erofs' || driver === 'fuse-overlayfs', 'slow'),
)('on %s', (driver) => {
  test.each([true, false])('privateMounts %s decides for every mount, even one of a moment', async (privateMounts) => {
    const [place, peer] = [sharedPlace(), tempDir()];
    run('mount', ['--bind', place, peer]);
    const [backing] = mountLines(peer).map((line) => line.split(' ')[2]);
    const spread = new Set();
    // A directory that is bound on itself, and a guard, show nothing of a layer.
    const look = () => {
      for (const line of mountTable('mountinfo').split('\n')) {
        const [, , , root = '', target = ''] = line.split(' ');
        const isOwn = line.includes(` - ${backing} `) && root.endsWith(target.slice(peer.length));
        if (target.startsWith(`${peer}/`) && !isOwn && !line.includes('overmount-guard')) spread.add(target);
      }
    };
    const { unmount } = addon;
    const spy = vi.spyOn(addon, 'unmount').mockImplementation((...args) => look() ?? unmount(...args));
    try {
      // fuse-overlayfs needs one more mount where there is a colon.
      const options = { driver, sync: false, overlay: { privateMounts } };
      const { repo, image, container } = await setUp(await Repository.open(join(place, 'a:store'), options));
      const mapped = await repo.containers.create(image, { uidMap: [{ containerId: 0, hostId: 9000, size: 2000 }] });
      for (const subject of [image, container, mapped]) await (await subject.mount()).close();
      await build(repo, { context: contextOf(`${FROM}COPY a /a`, { a: 'a' }), pull: 'never' });
      expect(mountsUnder(repo.path)).toEqual([]);
    } finally {
      spy.mockRestore();
    }
    if (privateMounts) expect([...spread]).toEqual([]);
    else expect(spread.size).toBeGreaterThan(0);
  });
});
