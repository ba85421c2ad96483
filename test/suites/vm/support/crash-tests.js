// Kills, aborts and power cuts. A repository that has a pool cannot be copied, so each step starts by undoing the one before.
import childProcess, { spawnSync } from 'node:child_process';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { check, gc, Repository, wipe } from 'overmount';
import { expect, onTestFinished, test } from 'vitest';
import { newDisk } from '../../../support/disk.js';
import { loadLayers } from '../../../support/images.js';
import { OPERATIONS } from '../../../support/operations.js';
import { bundled } from '../../../support/runner/bundle.js';
import { checkedState, expectIdle, stateOf } from '../../../support/state.js';
import { tempDir } from '../../../support/system.js';
import { file, tar } from '../../../support/tar.js';
import { claimsIn, IS_SAMPLED, newPool } from './pools.js';

const program = await bundled(fileURLToPath(new URL('crashing-process.js', import.meta.url)));

const layer = (name) => tar(file(`${name}/file`, name));
const change = async (container, name) => (await container.layer()).unpack(layer(name));

async function addImage(repo) {
  await (await repo.containers.find('second'))?.remove();
  await (await repo.images.find('base:1'))?.remove();
  await loadLayers(repo, [layer('base')], ['base:1']);
}

/** A container with a snapshot, and with changes since. */
async function addWork(repo) {
  if (!(await repo.images.find('base:1'))) await addImage(repo);
  const container = await repo.containers.create('base:1', { name: 'work' });
  await change(container, 'early');
  await container.snapshot('early');
  await change(container, 'change');
}

const work = (repo) => repo.containers.get('work');

/** For each operation: how to prepare for it, and how to undo it. The first container of an image makes its tree too. */
const CASES = {
  create: [addImage, addImage],
  snapshot: [addWork, async (repo) => (await (await work(repo)).snapshots())[1].remove()],
  restore: [addWork, async (repo) => change(await work(repo), 'change')],
  'remove a container': [addWork, addWork],
};

export function crashTests(driver) {
  test.each(Object.keys(CASES))(
    `%s, killed at a step on ${driver}, is whole or absent, and gc leaves no volume over`,
    async (name) => {
      const pool = newPool(driver);
      const repo = await Repository.open(join(tempDir(), 'store'), { ...pool.options, sync: false });
      const words = [program, repo.path, JSON.stringify(pool.options), name];
      const attempt = (step) => spawnSync(process.execPath, [...words, step], { encoding: 'utf8' });
      const [prepare, undo] = CASES[name];
      await prepare(repo);
      const before = await stateOf(repo);
      await OPERATIONS[name](repo, {});
      const after = await stateOf(repo);
      expect(after).not.toEqual(before);
      await undo(repo);

      const seen = { absent: 0, whole: 0 };
      const stride = IS_SAMPLED && name !== 'snapshot' ? 2 : 1;
      let outcome;
      for (let step = 1; ; step += stride) {
        outcome = attempt(step);
        if (outcome.signal !== 'SIGKILL') break;
        const state = await checkedState(repo.path);
        expect([before, after], `killed at step ${step}`).toContainEqual(state);
        expect((await gc(repo)).errors).toEqual([]);
        expect(pool.volumes(), `after step ${step}`).toHaveLength(claimsIn(repo.path).length);
        const isWhole = JSON.stringify(state) === JSON.stringify(after);
        seen[isWhole ? 'whole' : 'absent']++;
        if (isWhole || name === 'create') await undo(repo);
      }
      expect([outcome.status, outcome.stderr], outcome.stderr).toEqual([0, '']);
      expect(await checkedState(repo.path)).toEqual(after);
      // Only the last steps of a creation come after it is published.
      if (stride === 1 || name !== 'create') expect(seen.whole).toBeGreaterThan(0);
      // A removal's first step publishes it.
      if (name !== 'remove a container') expect(seen.absent).toBeGreaterThan(0);
      await expectIdle(repo);
      await wipe(repo);
      expect(pool.contents()).toEqual([]);
    },
  );

  test('create, aborted as a program starts, is whole or absent, and leaves nothing for gc', async () => {
    const pool = newPool(driver);
    const repo = await Repository.open(join(tempDir(), 'store'), { ...pool.options, sync: false });
    const { spawn } = childProcess;
    const spawnWith = (replacement) => {
      childProcess.spawn = replacement;
      syncBuiltinESMExports();
    };
    onTestFinished(() => spawnWith(spawn));
    let aborted = 0;
    for (let fatal = 1, reached = true; reached; fatal += IS_SAMPLED ? 3 : 1) {
      await addImage(repo);
      const abort = new AbortController();
      let step = 0;
      spawnWith((...args) => {
        if (++step === fatal) abort.abort();
        return spawn(...args);
      });
      const error = await OPERATIONS.create(repo, { signal: abort.signal }).then(
        () => undefined,
        (thrown) => thrown,
      );
      spawnWith(spawn);
      reached = abort.signal.aborted;
      expect(error?.code).toBe((await repo.containers.find('second')) ? undefined : 'ABORTED');
      expect(pool.volumes(), `after program ${fatal}`).toHaveLength(claimsIn(repo.path).length);
      await expectIdle(repo);
      if (error) aborted++;
    }
    expect(aborted).toBeGreaterThan(0);
  });

  test('each operation survives a power cut right after it returns', async () => {
    const [pool, disk] = [newPool(driver), newDisk('ext4')];
    const repo = await Repository.open(join(disk.path, 'store'), pool.options);
    const steps = ['snapshot', 'restore', 'commit', 'remove a container'].map((name) => OPERATIONS[name]);
    for (const operation of [addWork, ...steps]) {
      await operation(repo, {});
      const expected = await stateOf(repo);
      disk.cutPower();
      pool.cutPower();
      expect(await checkedState(repo.path)).toEqual(expected);
    }
    expect([(await gc(repo)).errors, (await check(repo)).ok]).toEqual([[], true]);
    expect(pool.volumes()).toHaveLength(claimsIn(repo.path).length);
  });
}
