// What both drivers that have a pool must do.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { check, gc, Repository, wipe } from 'overmount';
import { expect, test } from 'vitest';
import { MAIN } from '../../../support/cli.js';
import { loadLayers, openRepo } from '../../../support/images.js';
import { expectJobDone, JOB, jobDirectory } from '../../../support/main-job.js';
import { checkedState, expectIdle } from '../../../support/state.js';
import { fails, mountLines, run, tempDir, tempFile } from '../../../support/system.js';
import { file, tar } from '../../../support/tar.js';
import { outline, snapshot } from '../../../support/tree.js';
import { claimsIn, MiB, newPool } from './pools.js';

export const base = tar(file('motd', 'hello'), file('su', 'x', { uid: 7, mode: 0o4755 }));

/** `own` is added to the driver's table of options. */
export async function setUp(pool, own, others) {
  const { driver } = pool.options;
  const repo = await openRepo({ driver, [driver]: { ...pool.options[driver], ...own }, ...others });
  const image = await loadLayers(repo, [base], ['base:1']);
  return { repo, image, container: await repo.containers.create(image, { name: 'work' }) };
}

export async function inside(subject, body) {
  const mount = await subject.mount();
  try {
    return await body(mount.path);
  } finally {
    await mount.close();
  }
}

export const write = (container, name, megabytes) =>
  inside(container, (root) => fs.writeFileSync(join(root, name), randomBytes(megabytes * MiB), { flush: true }));

const layerDirectory = (repo, id) => join(repo.path, 'layers', id);

export function poolTests(driver, { overQuota }) {
  test('the main job, by the command and storage.conf, leaves the pool empty', async () => {
    const [work, pool] = [await jobDirectory(), newPool(driver)];
    const command = [process.execPath, MAIN, '--root', join(work, 'store'), '--config', tempFile(pool.config)];
    expect(run('sh', ['-ec', `${JOB}\n"$@" gc >/dev/null`, 'sh', work, ...command])).toBe('7:0 4755\n1000:0 755\n');
    await expectJobDone(work);
    expect([(await Repository.open(join(work, 'store'))).driver, pool.contents()]).toEqual([driver, []]);
  });

  test('a container over its size gets an error, also when restored or forked, and can be removed', async () => {
    const pool = newPool(driver);
    const { repo, image, container } = await setUp(pool, { size: 16 * MiB });
    const roomy = await repo.containers.create(image, { size: 128 * MiB });
    await write(roomy, 'big', 70);
    await write(container, 'small', 2);
    await container.restore(await container.snapshot());
    for (const each of [container, await container.fork()]) {
      await expect(write(each, 'big', 24)).rejects.toMatchObject({ errno: overQuota });
      await each.remove();
    }
    await fails(repo.containers.create(image, { inodes: 5 }), 'UNSUPPORTED', "cannot bound a layer's inodes");
    expect(await (await roomy.layer()).diskUsage()).toBeGreaterThan(64 * MiB);
    await wipe(repo);
    expect(pool.contents()).toEqual([]);
  });

  test('mount options and ID mappings show in the mounts of images and containers', async () => {
    const ranges = [{ containerId: 0, hostId: 100_000, size: 65_536 }];
    const own = { mountOptions: ['nodev', 'noexec'] };
    const { repo, image, container } = await setUp(newPool(driver), own, { uidMap: ranges, gidMap: ranges });
    for (const subject of [image, container]) {
      await inside(subject, (root) => {
        expect(snapshot(root).su).toMatchObject({ uid: 100_007, gid: 100_000, mode: 0o4755 });
        expect(mountLines(root).at(-1)).toMatch(subject === image ? / ro,nodev,noexec/ : / rw,nodev,noexec/);
      });
    }
    expect(await container.changes()).toEqual([]);
    await expectIdle(repo);
  });

  test('a failure leaves no volume, and gc takes those whose directory is lost, but no other', async () => {
    const pool = newPool(driver);
    const [{ repo, image }, neighbour] = [await setUp(pool), await setUp(pool)];
    const before = pool.contents().sort();
    await fails(repo.containers.create(image, { name: 'work' }), 'NAME_IN_USE');
    expect(pool.contents().sort()).toEqual(before);
    const lost = await repo.createLayer('lost', { parent: image.layerId });
    fs.rmSync(layerDirectory(repo, lost.id), { recursive: true });
    // As a cleaner would.
    run('find', [join(repo.path, 'layers'), '-empty', '-delete']);
    expect(await gc(repo)).toMatchObject({ staging: 1, errors: [] });
    expect(pool.contents().sort()).toEqual(before);
    await wipe(repo);
    expect(pool.volumes()).toHaveLength(claimsIn(neighbour.repo.path).length);
    expect(await inside(neighbour.container, outline)).toEqual({ motd: 'hello', su: 'x' });
  });

  test('check finds a volume that is gone, and repair mends the repository', async () => {
    const pool = newPool(driver);
    const { repo, image, container } = await setUp(pool);
    await inside(container, () => {});
    pool.destroy(claimsIn(layerDirectory(repo, container.layerId))[0]);
    pool.destroy(claimsIn(layerDirectory(repo, image.layerId))[0]);
    await fails(container.mount(), 'DAMAGED', 'is gone; run check');
    await fails(repo.containers.create(image), 'DAMAGED', 'is gone; run check');
    const { problems } = await check(repo, { repair: true, force: true });
    expect(problems.map(({ message }) => message).join()).toMatch(
      /unpacked tree is gone.*volume is gone|volume is gone.*unpacked tree is gone/,
    );
    expect((await checkedState(repo.path)).containers).toEqual([]);
    expect(await inside(image, outline)).toEqual({ motd: 'hello', su: 'x' });
  });

  test('a repository may be moved but not copied, and a temporary one takes its volumes with it', async () => {
    const pool = newPool(driver);
    const temporary = await Repository.temporary({ ...pool.options, directory: tempDir() });
    await (await temporary.containers.create(await loadLayers(temporary, [base]))).mount();
    await temporary.close();
    expect(pool.contents()).toEqual([]);

    const { repo } = await setUp(pool);
    const [moved, copy] = [join(tempDir(), 'moved'), join(tempDir(), 'copy')];
    fs.renameSync(repo.path, moved);
    expect(await inside(await (await Repository.open(moved)).containers.get('work'), outline)).toHaveProperty('motd');
    run('cp', ['-a', moved, copy]);
    await fails(Repository.open(copy), 'INVALID_REPOSITORY', `is a copy of "${moved}"`);
  });
}
