// Changes that are killed, aborted or cut off by a power failure.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { check, exportRootfs, gc, Repository, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import { newDisk } from '../../support/disk.js';
import { archive, dockerFiles, loadLayers } from '../../support/images.js';
import { OPERATIONS, PROGRAM } from '../../support/operations.js';
import { bundled } from '../../support/runner/bundle.js';
import { checkedState, expectIdle, stateOf } from '../../support/state.js';
import { beforeEachStep } from '../../support/steps.js';
import { memoryDir, needs, run, tempDir, tempFile } from '../../support/system.js';
import { tagIf } from '../../support/tags.js';
import { file, tar } from '../../support/tar.js';

needs('mount');

const program = await bundled(PROGRAM);

const layer = (name, content = name) => tar(file(`${name}/file`, content));

/** Two images, a container with changes and a snapshot, and an archive of two more images that takes one's tag. */
async function prepare(path, driver) {
  const repo = await Repository.open(path, { driver });
  await loadLayers(repo, [layer('base')], ['base:1', 'base:old']);
  await loadLayers(repo, [layer('base'), layer('spare'), layer('more')], ['spare:1', 'spare:2']);
  const container = await repo.containers.create('base:1', { name: 'work' });
  const own = await container.layer();
  await own.metadata.set({ kept: true });
  await own.unpack(layer('early'));
  await container.snapshot('early');
  await own.unpack(layer('change'));
  await repo.createLayer('scratch');
  const images = [
    { layers: [layer('base'), layer('new')], tags: ['new:1', 'spare:1'] },
    { layers: [layer('other')], tags: ['other:1'] },
  ];
  return { repo, archive: tempFile(await archive(dockerFiles(...images))) };
}

function copies(template, driver) {
  // Only a power cut tells whether a sync worked, so these need not wait for a disk. From tmpfs, EROFS would be mounted
  // in another way than usual.
  const base = driver === 'erofs' ? tempDir() : memoryDir();
  let count = 0;
  return () => {
    const path = join(base, `${count++}`);
    run('cp', ['-a', template, path]);
    return path;
  };
}

const CASES = [
  ...Object.keys(OPERATIONS).map((name) => [name, 'overlay']),
  ['load', 'erofs'],
  ['commit', 'erofs'],
  ['restore', 'vfs'],
];

describe.each(CASES)('%s (%s)', (name, driver) => {
  test('killed at any step, is whole or absent, and can be repeated', { tags: ['slow'] }, async () => {
    const { repo, archive: source } = await prepare(join(tempDir(), 'store'), driver);
    const copy = copies(repo.path, driver);
    const attempt = (path, step) =>
      spawnSync(process.execPath, [program, path, name, source, step], { encoding: 'utf8' });
    const finished = copy();
    expect(attempt(finished, 0)).toMatchObject({ status: 0, stderr: '' });
    const [before, after] = [await stateOf(repo), await checkedState(finished)];
    expect(after).not.toEqual(before);

    const seen = { absent: 0, whole: 0 };
    for (let step = 1, path = copy(); attempt(path, step).signal === 'SIGKILL'; step++, path = copy()) {
      const state = await checkedState(path);
      expect([before, after], `killed before step ${step}`).toContainEqual(state);
      const isWhole = JSON.stringify(state) === JSON.stringify(after);
      seen[isWhole ? 'whole' : 'absent']++;
      const survivor = await Repository.open(path, { sync: false });
      // These rightly refuse a second time.
      if (!isWhole || !/remove|create|snapshot/.test(name)) await OPERATIONS[name](survivor, { archive: source });
      expect((await gc(survivor)).errors).toEqual([]);
      expect(await checkedState(path)).toEqual(after);
      await expectIdle(survivor);
    }
    expect(Math.min(seen.absent, seen.whole)).toBeGreaterThan(0);
  });

  test('aborted at any step, is whole or absent, and leaves no staging, mount or lock', {
    tags: tagIf(name !== 'tag', 'slow'),
  }, async () => {
    const { repo: template, archive: source } = await prepare(join(tempDir(), 'store'), driver);
    const [copy, before] = [copies(template.path, driver), await stateOf(template)];
    for (let fatal = 1, reached = true; reached; fatal++) {
      const [repo, abort] = [await Repository.open(copy(), { sync: false }), new AbortController()];
      let step = 0;
      const stop = beforeEachStep(() => ++step === fatal && abort.abort());
      const outcome = await OPERATIONS[name](repo, { archive: source, signal: abort.signal })
        .then(
          () => 'done',
          (error) => error.code,
        )
        .finally(stop);
      reached = abort.signal.aborted;
      const unchanged = JSON.stringify(await stateOf(repo)) === JSON.stringify(before);
      expect(outcome).toBe(unchanged ? 'ABORTED' : 'done');
      await expectIdle(repo);
    }
  });

  describe('with a disk of its own', () => {
    needs('mkfs.ext4', 'xfs_io');
    test('survives a power cut right after it returns', {
      tags: tagIf(name !== 'load' && name !== 'commit', 'slow'),
    }, async () => {
      const disk = newDisk('ext4');
      const { repo, archive: source } = await prepare(join(disk.path, 'new/store'), driver);
      const prepared = await stateOf(repo);
      disk.cutPower();
      expect(await checkedState(repo.path)).toEqual(prepared);

      await OPERATIONS[name](repo, { archive: source });
      const expected = await stateOf(repo);
      disk.cutPower();
      expect(await checkedState(repo.path)).toEqual(expected);
    });
  });
});

describe('the power cut', () => {
  needs('mkfs.ext4', 'xfs_io');
  test('is real: without syncing, a load is lost', async () => {
    const disk = newDisk('ext4');
    const { path } = await Repository.open(join(disk.path, 'store'));
    await loadLayers(await Repository.open(path, { sync: false }), [layer('a')]);
    disk.cutPower();
    const repo = await Repository.open(path);
    expect((await repo.images.list()).length === 1 && (await check(repo)).ok).toBe(false);
  });
});

test('long readers, aborted at any report, leave nothing held', async () => {
  const { repo } = await prepare(join(tempDir(), 'store'));
  const container = await repo.containers.get('work');
  const output = join(tempDir(), 'out');
  const readers = [
    (task) => save(repo, 'spare:1', output, { ...task, format: 'oci-archive', compression: 'gzip' }),
    (task) => exportRootfs(container, output, task),
    (task) => check(repo, task),
    async (task) => (await container.layer()).unpack(layer('late'), task),
  ];
  for (const read of readers) {
    let aborts = 0;
    for (let fatal = 1, reached = true; reached; fatal++) {
      const abort = new AbortController();
      let reports = 0;
      await read({ signal: abort.signal, onProgress: () => ++reports === fatal && abort.abort() }).catch((error) => {
        expect([error.code, ++aborts > 0]).toEqual(['ABORTED', true]);
      });
      reached = abort.signal.aborted;
      await expectIdle(repo);
    }
    expect(aborts).toBeGreaterThan(0);
  }
});
