import { readdirSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, vi } from 'vitest';
import { cgroupsNamed, idIn, newMarker, processesWith, sh, testBox } from '../../support/commands.js';
import { expectIdle } from '../../support/state.js';
import { collect, mountTable, needs, openDescriptors, tempDir } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';

needs('mount', 'runc', 'busybox');

const KINDS = [
  { script: 'exit 3', expected: { exitCode: 3 } },
  { script: 'wait', options: { timeout: 200 }, expected: { timedOut: true } },
  { script: 'wait', isAborted: true, expected: { code: 'ABORTED' } },
  { script: 'exec dd if=/dev/zero of=/dev/null bs=99M', options: { memory: 2 ** 25 }, expected: { outOfMemory: true } },
  { script: 'exit 0', options: { terminal: true }, expected: { exitCode: 0 } },
];

testEach([20, 200], (count) => tagIf(count > 20, 'slow'))(
  '%i commands at once leave no process, mount, cgroup or descriptor',
  { timeout: 300_000 },
  async (count) => {
    const [{ repo, image, box }, marker, temporary] = [await testBox(), newMarker(), tempDir()];
    vi.stubEnv('TMPDIR', temporary);
    onTestFinished(() => vi.unstubAllEnvs());
    // Node opens a few descriptors for good when it first has a child.
    await box.run(['id']);
    const children = () => readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8');
    const [before, ids] = [[mountTable(), openDescriptors(), children()], []];
    async function attempt(at) {
      const [{ script, options, isAborted }, abort] = [KINDS[at % KINDS.length], new AbortController()];
      // Every other one shares a container, and of those that are aborted, half have not started.
      const own = at % 2 ? await repo.containers.create(image) : undefined;
      const argv = sh(`cat /proc/self/cgroup; sleep ${marker} & ${script}`);
      const command = (own ?? box).spawn(argv, { ...options, signal: abort.signal });
      if (isAborted && at % 4 < 2) setTimeout(() => abort.abort(), 5 * at);
      else if (isAborted) command.stdout.once('readable', () => abort.abort());
      const [output, result] = [`${await collect(command.stdout)}`, await command.exited.catch((error) => error)];
      if (output) ids.push(idIn(output));
      await own?.remove();
      return result;
    }
    const results = await Promise.all(Array.from({ length: count }, (_, at) => attempt(at)));
    expect(results).toMatchObject(results.map((_, at) => KINDS[at % KINDS.length].expected));
    expect([mountTable(), openDescriptors(), children()]).toEqual(before);
    expect([processesWith(marker), readdirSync(temporary), await box.changes()]).toEqual([[], [], []]);
    expect([ids.length > count / 2, cgroupsNamed(ids)]).toEqual([true, []]);
    await expectIdle(repo);
  },
);
