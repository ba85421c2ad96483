// Mounts that are used by those who hold nothing: runtimes, copies of a namespace, and stray processes.
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gc, load, Repository, wipe } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { baseArchive } from '../../support/build.js';
import { command } from '../../support/cli.js';
import { MOUNTING_DRIVERS, openRepo, STACKING_DRIVERS } from '../../support/images.js';
import { background, holder } from '../../support/other-processes.js';
import { expectIdle } from '../../support/state.js';
import { fails, needs, run, tempDir } from '../../support/system.js';
import { describeEach, slowUnlessOverlay, tagIf, testEach } from '../../support/tags.js';
import { treeOf } from '../../support/tree.js';

needs('mount', 'runc', 'busybox', 'fuse-overlayfs');

const WAIT = ['sh', '-c', 'echo ready; exec cat'];
const idleCopy = () => background(['unshare', '-m', ...WAIT]);
const strayIn = (cwd) => background(WAIT, { cwd });

async function setUp(repo) {
  const [image] = await load(repo, await baseArchive());
  return { repo, image, container: await repo.containers.create(image, { name: 'work' }) };
}

/** Starts runc, detached, as a service would. */
function startRunc(rootfs) {
  const [bundle, state] = [tempDir(), tempDir()];
  const runc = (args, options) => run('runc', ['--root', state, ...args], options);
  const name = `overmount-test-${process.pid}`;
  runc(['spec', '--bundle', bundle]);
  const spec = JSON.parse(readFileSync(join(bundle, 'config.json')));
  Object.assign(spec, { root: { path: rootfs }, mounts: spec.mounts.filter(({ type }) => type !== 'cgroup') });
  Object.assign(spec.process, { terminal: false, args: ['sleep', '600'] });
  writeFileSync(join(bundle, 'config.json'), JSON.stringify(spec));
  runc(['run', '--detach', '--bundle', bundle, name], { stdio: 'ignore' });
  const stop = () => void runc(['delete', '--force', name]);
  onTestFinished(stop);
  const { pid } = JSON.parse(runc(['state', name]));
  return { pid, stop, sh: (script) => runc(['exec', name, 'sh', '-c', script]) };
}

describe.each(MOUNTING_DRIVERS)('on %s, a container that runc is running', (driver) => {
  // fuse-overlayfs chooses its own entry in the mount table, so nothing there says whose it is.
  const naming = ({ pid }) => (driver === 'fuse-overlayfs' ? 'another mount namespace' : `process ${pid} (`);

  test('outlives the service that started it, and gc, and is not removed or given a second overlay', {
    tags: ['pool-sample', ...slowUnlessOverlay(driver)],
  }, async () => {
    const { repo, container } = await setUp(await openRepo({ driver }));
    const service = await holder(repo, `const mount = await (await repo.containers.get('work')).mount()`);
    const running = startRunc(await service.ask('mount.path'));
    running.sh('echo precious > /db');
    await service();
    expect((await gc(repo)).errors).toEqual([]);
    if (STACKING_DRIVERS.includes(driver)) await fails(container.mount(), 'MOUNT_EXISTS', naming(running));
    await fails(container.remove(), 'IN_USE', naming(running));
    expect(running.sh('cat /db')).toBe('precious\n');
    running.stop();
    const mount = await container.mount();
    expect(readFileSync(join(mount.path, 'db'), 'utf8')).toBe('precious\n');
    await mount.close();
    await container.remove();
    await expectIdle(repo);
  });

  test('is removed by force alone', { tags: ['pool', ...slowUnlessOverlay(driver)] }, async () => {
    const { repo, container } = await setUp(await openRepo({ driver }));
    const mount = await container.mount();
    const running = startRunc(mount.path);
    await mount.close();
    await fails(wipe(repo), 'IN_USE', naming(running));
    await container.remove({ force: true });
    expect([await container.exists(), existsSync(mount.path)]).toEqual([false, false]);
    await expectIdle(repo);
  });
});

testEach(['overlay', 'erofs', 'vfs'], (driver) => tagIf(driver === 'erofs', 'slow'))(
  'on %s, an image that is bound in a sandbox keeps its layers',
  async (driver) => {
    const { repo, image, container } = await setUp(await openRepo({ driver }));
    await container.remove();
    const [mount, place] = [await image.mount(), tempDir()];
    const script = 'mount --bind "$0" "$1" && echo ready && exec cat';
    const sandbox = await background(['unshare', '-m', 'sh', '-c', script, mount.path, place]);
    await mount.close();
    await fails(image.remove(), 'IN_USE', `process ${sandbox.pid}`);
    // The same layer, in another repository.
    const other = await setUp(await openRepo({ driver }));
    await other.container.remove();
    await (await other.image.mount()).close();
    await other.image.remove();

    await image.remove({ force: true });
    expect([await image.exists(), (await gc(repo)).layers, (await repo.layers.list()).length]).toEqual([false, [], 1]);
    await sandbox();
    expect((await gc(repo)).layers).toEqual([image.layerId]);
  },
);

test('a container that a process has made its root is not removed from vfs', async () => {
  const { container } = await setUp(await openRepo({ driver: 'vfs' }));
  const mount = await container.mount();
  const jailed = await background(['chroot', mount.path, '/bin/sh', '-c', 'echo ready; exec /bin/cat']);
  await mount.close();
  await fails(container.remove(), 'IN_USE', `process ${jailed.pid}`);
});

describeEach(STACKING_DRIVERS, slowUnlessOverlay)('on %s, an idle copy of the namespace', (driver) => {
  test('pins a container until it is unmounted by force, and does not pin an image', async () => {
    const { repo, image, container } = await setUp(await openRepo({ driver }));
    const mounts = [await container.mount(), await image.mount()];
    const copy = await idleCopy();
    for (const mount of mounts) await mount.close();
    expect(() => writeFileSync(join(mounts[0].path, 'lost'), '')).toThrow('EROFS');
    await fails(container.mount(), 'MOUNT_EXISTS', new RegExp(`process ${copy.pid} .* unmount with force`));
    await fails(container.remove(), 'IN_USE', `process ${copy.pid}`);
    await container.unmount({ force: true });
    await (await container.mount()).close();
    await container.remove();
    await image.remove();
    await expectIdle(repo);
  });

  test.each(['remove({ force })', 'rm --force'])('and a stray process do not stop %s', async (way) => {
    const cli = command();
    const { repo, container } = await setUp(await Repository.open(cli.root, { driver, sync: false }));
    const mount = await container.mount();
    await Promise.all([idleCopy(), strayIn(mount.path)]);
    await fails(container.remove(), 'IN_USE', 'it is mounted');
    if (way === 'rm --force') cli.ok('rm', '--force', 'work');
    else await container.remove({ force: true });
    expect(() => writeFileSync(join(mount.path, 'lost'), '')).toThrow('ENOENT');
    await mount.close();
    expect([await container.exists(), readdirSync(join(repo.path, 'holds'))]).toEqual([false, []]);
    await expectIdle(repo);
  });
});

test("force gets past another namespace's holder, and past nothing but mounts", async () => {
  const { repo, image, container } = await setUp(await openRepo());
  const mount = await image.mount();
  await fails(image.remove({ force: true }), 'IN_USE', 'used by container work');
  await expect(container.remove({ force: 'yes' })).rejects.toThrow(TypeError);
  expect(await mount.mounted()).toBe(true);

  const body = `const mount = await (await repo.containers.get('work')).mount()`;
  const service = await holder(repo, body, ['unshare', '-m']);
  await container.remove({ force: true });
  expect(await service.ask(`fs.writeFileSync(mount.path + '/lost', '')`)).toBe('ENOENT');
  await image.remove({ force: true });
  expect([await mount.mounted(), await repo.layers.list()]).toEqual([false, []]);
});

test('a container that is bound somewhere else here is found there', async () => {
  const { container } = await setUp(await openRepo());
  const [mount, place] = [await container.mount(), tempDir()];
  run('mount', ['--bind', mount.path, place]);
  await mount.close();
  await fails(container.remove(), 'IN_USE', place);
});

test("an overlay of the caller's directories gets no second writer, and keeps its work directory", async () => {
  const repo = await openRepo();
  const options = { lower: [treeOf({ old: 'o' })], upper: treeOf({}), target: tempDir() };
  const mount = repo.newMount(options);
  await mount.open();
  const stray = await strayIn(options.target);
  await mount.close({ lazy: true });
  await fails(repo.newMount(options).open(), 'MOUNT_EXISTS', options.upper);
  expect((await gc(repo)).errors).toMatchObject([{ code: 'IN_USE' }]);
  // Copying up goes through the work directory.
  writeFileSync(`/proc/${stray.pid}/cwd/old`, 'k', { flag: 'a' });
  expect(readFileSync(join(options.upper, 'old'), 'utf8')).toBe('ok');
  await stray();
  expect(await gc(repo)).toMatchObject({ staging: 1, errors: [] });
});

test("gc leaves a dead process's staged layer while an overlay still writes to it", async () => {
  const repo = await openRepo();
  const [upper, work] = ['rootfs', 'work'].map((name) => join(repo.path, 'tmp/abandoned', name));
  for (const path of [upper, work]) mkdirSync(path, { recursive: true });
  const options = `lowerdir=${tempDir()},upperdir=${upper},workdir=${work}`;
  const script = 'mount -t overlay overlay -o "$0" "$1" && touch "$1/kept" && echo ready && exec cat';
  const step = await background(['unshare', '-m', 'sh', '-c', script, options, tempDir()]);
  expect([(await gc(repo)).errors, readdirSync(upper)]).toMatchObject([[{ code: 'IN_USE' }], ['kept']]);
  await step();
  expect(await gc(repo)).toMatchObject({ staging: 1, errors: [] });
});
