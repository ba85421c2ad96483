import { execFile, spawnSync } from 'node:child_process';
import { closeSync, mkdirSync, openSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { promisify } from 'node:util';
import { check, gc, listMounts, load, Repository, shutdown, wipe } from 'overmount';
import { expect, test } from 'vitest';
import { Lock } from '../../dist/sys/files/lock.js';
import { command, MAIN } from '../support/cli.js';
import {
  archive,
  dockerFiles,
  listStore,
  loadLayers,
  MOUNTING_DRIVERS,
  openRepo,
  placeFor,
} from '../support/images.js';
import { holder } from '../support/other-processes.js';
import { expectIdle } from '../support/state.js';
import { fails, mountsUnder, needs, PROJECT, run, tempDir } from '../support/system.js';
import { file, tar } from '../support/tar.js';
import { filesIn, treeOf } from '../support/tree.js';

needs('mount');

const base = tar(file('base', 'base'));
const NOTHING = { layers: [], mounts: [], staging: 0, errors: [] };

async function withContainer() {
  const repo = await openRepo();
  return { repo, container: await repo.containers.create(await loadLayers(repo, [base]), { name: 'work' }) };
}
const MOUNT_WORK = (options = '') => `await (await repo.containers.get('work')).mount(${options})`;

test.each(MOUNTING_DRIVERS)(
  'eight processes load, mount, commit, remove and collect at once (%s)',
  { tags: ['slow'] },
  async (driver) => {
    const [path, archives, rounds] = [join(placeFor(driver), 'store'), tempDir(), 6];
    const middles = ['x', 'y'].map((name) => tar(file(name, name.repeat(100_000))));
    for (const [at, name] of ['a', 'b', 'c'].entries()) {
      writeFileSync(
        join(archives, name),
        await archive(dockerFiles({ layers: [base, middles[at % 2], tar(file('top', name))], tags: [name] })),
      );
    }
    const repo = await Repository.open(path, { driver });
    const ledger = await repo.createLayer('ledger');
    const program = join(PROJECT, 'test/support/busy-process.js');
    const results = await Promise.allSettled(
      Array.from({ length: 8 }, (_, me) =>
        promisify(execFile)(process.execPath, [program, path, archives, me, rounds]),
      ),
    );
    expect(results.map(({ value, reason }) => value?.stdout ?? reason.stderr)).toEqual(Array(8).fill(`${rounds}\n`));

    expect([await ledger.metadata.get(), (await ledger.names.list()).length]).toEqual([8 * rounds, 8 * rounds]);
    for (let me = 0; me < 8; me++) {
      const mount = await (await repo.images.get(`mine:${me}`)).mount();
      expect(filesIn(mount.path).mine).toBe(`${me}-${rounds - 1}`);
      await mount.close();
    }
    await gc(repo);
    expect((await check(repo)).problems).toEqual([]);
    await expectIdle(repo);
  },
);

test("a library's mount is shared across processes, and gc reclaims it once its process is dead", async () => {
  const { repo, container } = await withContainer();
  const kill = await holder(repo, MOUNT_WORK());
  const mine = await container.mount();
  expect(await listMounts(repo)).toEqual([{ layerId: container.layerId, path: mine.path, users: 2 }]);
  await mine.close();
  expect([await gc(repo), await container.unmount(), (await shutdown(repo)).length]).toEqual([NOTHING, true, 1]);
  await kill();
  expect(await gc(repo)).toEqual({ ...NOTHING, mounts: [mine.path] });
  await expectIdle(repo);
});

test("a dead process's overlay of its own directories is reclaimed too", async () => {
  const repo = await openRepo();
  const options = { target: treeOf({}), upper: treeOf({ kept: 'x' }), lower: [treeOf({})] };
  const kill = await holder(repo, `await repo.newMount(${JSON.stringify(options)}).open(); await repo.tempDir()`);
  expect(await gc(repo)).toEqual(NOTHING);
  await kill();
  expect(await gc(repo)).toEqual({ ...NOTHING, mounts: [options.target], staging: 2 });
  expect([filesIn(options.target), filesIn(options.upper)]).toEqual([{}, { kept: 'x' }]);
});

test("the command's mounts persist, and an outside umount confuses nothing", async () => {
  const { repo, container } = await withContainer();
  const cli = (...args) => command().ok('--root', repo.path, ...args);
  const path = cli('mount', 'work');
  cli('mount', 'work');
  const stale = await container.mount();
  expect([await gc(repo), (await listMounts(repo))[0].users]).toEqual([NOTHING, 3]);

  run('umount', [path]);
  expect([await listMounts(repo), await stale.mounted()]).toEqual([[], false]);
  const fresh = await container.mount();
  await stale.close();
  expect(await listMounts(repo)).toMatchObject([{ users: 1 }]);
  await fresh.close();
  expect(mountsUnder(repo.path)).toEqual([]);

  run('umount', [cli('mount', 'work')]);
  await container.remove();
  expect([readdirSync(join(repo.path, 'holds')), readdirSync(join(repo.path, 'mount'))]).toEqual([[], []]);
});

test.each(['', '{ persistent: true }'])(
  'a mount(%s) in another namespace counts until that is gone, as after a reboot',
  async (options) => {
    const { repo, container } = await withContainer();
    const kill = await holder(repo, MOUNT_WORK(options), ['unshare', '-m']);
    expect(await gc(repo)).toEqual(NOTHING);
    await fails(container.remove(), 'IN_USE', 'mounted');
    await fails(container.mount(), 'MOUNT_EXISTS', 'another mount namespace');
    await kill();
    await (await container.mount()).close();
    await container.remove();
  },
);

test('a persistent mount counts from a PID namespace that cannot see it', async () => {
  const repo = await openRepo();
  const image = await loadLayers(repo, [base], ['app']);
  const container = await repo.containers.create(image, { name: 'work' });
  const mounts = [await container.mount({ persistent: true }), await image.mount({ persistent: true })];
  // A new mount namespace starts with copies of the mounts, which a container would not have.
  const script = `umount "$1"/mount/* && exec "$0" "$2" --root "$1" "$3" $4`;
  const inside = (...words) =>
    spawnSync('unshare', ['-mpf', '--mount-proc', 'sh', '-c', script, process.execPath, repo.path, MAIN, ...words], {
      encoding: 'utf8',
    });
  expect(inside('rm', 'work').stderr).toContain('it is mounted');
  expect(inside('mount', 'work').stderr).toContain('another mount namespace');
  expect(inside('gc').status).toBe(0);
  expect([await gc(repo), await Promise.all(mounts.map((mount) => mount.mounted()))]).toEqual([NOTHING, [true, true]]);
});

test('a container whose files are open after a lazy unmount is neither mounted again nor removed', async () => {
  const { repo, container } = await withContainer();
  const mount = await container.mount();
  const open = openSync(join(mount.path, 'log'), 'w');
  await mount.close({ lazy: true });
  expect(await gc(repo)).toEqual(NOTHING);
  await fails(container.mount(), 'MOUNT_EXISTS', 'lazy unmount');
  await fails(container.remove(), 'IN_USE', 'lazy unmount');
  closeSync(open);
  // Another test's new mount namespace may have a copy of the mount for a moment.
  await expect.poll(() => container.remove().then(() => 'removed'), { timeout: 20_000 }).toBe('removed');
  await expectIdle(repo);
});

test('a close that fails leaves the temporary directories of a busy mount', async () => {
  const repo = await openRepo();
  const [lower, upper, target] = [await repo.tempDir(), await repo.tempDir(), tempDir()];
  await repo.newMount({ lower: [lower], upper, target }).open();
  const open = openSync(join(target, 'log'), 'w');
  await fails(repo.close(), 'UNMOUNT_FAILED');
  expect(readdirSync(upper)).toEqual(['log']);
  closeSync(open);
  await repo.close();
  expect(readdirSync(join(repo.path, 'tmp'))).toEqual([]);
});

test('rmi --force removes no container if a mount is busy', async () => {
  const cli = command();
  const repo = await Repository.open(cli.root);
  const container = await repo.containers.create(await loadLayers(repo, [base], ['app']));
  const open = openSync(join(cli.ok('mount', 'app'), 'base'));
  expect([cli.attempt(['rmi', '-f', 'app']).stderr, await container.exists()]).toEqual([
    expect.stringContaining('busy'),
    true,
  ]);
  closeSync(open);
  expect(cli.ok('rmi', '-f', 'app')).toContain(`Deleted container: ${container.id}`);
});

test('removal never descends into a mount', async () => {
  const { repo, container } = await withContainer();
  const precious = treeOf({ precious: 'data' });
  const points = [await container.dataDirectory(), await container.runDirectory(), (await container.layer()).path];
  for (const point of points.map((path) => mkdirSync(join(path, 'a volume'), { recursive: true }))) {
    run('mount', ['--bind', precious, point]);
    await fails(container.remove(), 'IN_USE', point);
    await fails(wipe(repo), 'IN_USE', point);
    run('umount', [point]);
  }
  const abandoned = mkdirSync(join(repo.path, 'tmp/abandoned'), { recursive: true });
  run('mount', ['--bind', precious, abandoned]);
  expect((await gc(repo)).errors).toMatchObject([{ systemCode: 'EBUSY' }]);
  expect([filesIn(precious), await container.exists()]).toEqual([{ precious: 'data' }, true]);
});

test('gc takes nothing from a load that is running, not even a layer that nothing else uses', async () => {
  const repo = await openRepo();
  const image = await loadLayers(repo, [base]);
  const top = tar(file('top'));
  const stream = new PassThrough();
  const loading = repo.createLayerFromAsset(stream, { parent: image.layerId, name: 'kept' });
  stream.write(top.subarray(0, 600));
  await expect.poll(() => readdirSync(join(repo.path, 'tmp'), { recursive: true }).length).toBeGreaterThan(2);
  await image.remove();
  expect(await gc(repo)).toEqual(NOTHING);
  stream.end(top.subarray(600));
  const layer = await loading;
  expect([await gc(repo), (await check(repo)).ok]).toEqual([NOTHING, true]);
  await layer.names.set();
  expect((await gc(repo)).layers.sort()).toEqual([layer.id, image.layerId].sort());
});

test('a wait for the lock can be aborted', async () => {
  const repo = await openRepo();
  const [before, source] = [listStore(repo), await archive(dockerFiles({ layers: [base] }))];
  const lock = Lock.try(repo.path);
  const patient = repo.createLayer('patient');
  await fails(load(repo, source, { signal: AbortSignal.timeout(30) }), 'ABORTED');
  expect(listStore(repo)).toEqual(before);
  lock[Symbol.dispose]();
  expect((await patient).id).toBe('patient');
});
