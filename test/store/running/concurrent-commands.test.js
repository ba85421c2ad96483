// Several commands, processes and copies at once, and callers that are killed.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { copyChanges, exportRootfs, gc } from 'overmount';
import { describe, expect, test } from 'vitest';
import {
  cgroupsNamed,
  idIn,
  inAnotherProcess,
  newMarker,
  processesWith,
  sh,
  started,
  testBox,
  waiting,
} from '../../support/commands.js';
import { MOUNTING_DRIVERS } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { mountsUnder, needs, run, tempDir, tempFile, written } from '../../support/system.js';
import { slowUnlessOverlay } from '../../support/tags.js';
import { namesIn } from '../../support/tar.js';

needs('mount', 'runc', 'busybox');

const POLL = { timeout: 60_000 };
const MINE = [{ kind: 'added', path: '/mine' }];
const mountsFor = () => [{ source: tempFile('bound'), target: '/usr/lib/deep/file' }];

/** The only change is /mine, however one asks. */
async function expectOnlyMine(box) {
  const image = await box.commit();
  const top = await written(async (stream) => (await image.layers()).at(-1).pack(stream));
  const [flat, copied] = [await namesIn(await written((stream) => exportRootfs(box, stream))), tempDir()];
  await copyChanges(box, copied);
  expect([await box.changes(), await namesIn(top), readdirSync(copied)]).toEqual([MINE, ['./', 'mine'], ['mine']]);
  expect(flat.filter((name) => /proc|dev\/|hosts|deep/.test(name))).toEqual([]);
}

async function expectNoPoints(box) {
  const mount = await box.mount();
  const found = ['', 'etc', 'usr/lib'].map((path) => readdirSync(`${mount.path}/${path}`).join());
  await mount.close();
  expect([found, await box.changes()]).toEqual([['bin,etc,home,lib,mine,tmp,usr', 'group,motd,passwd', ''], MINE]);
}

describe.each(MOUNTING_DRIVERS)('with the %s driver', (driver) => {
  test('mount points are in no commit, export, snapshot or fork of a running container', {
    tags: ['pool-sample', ...slowUnlessOverlay(driver)],
  }, async () => {
    const { repo, box } = await testBox({ driver });
    const command = await started(box, sh('touch /mine; echo up; exec sleep 1000'), { mounts: mountsFor() });
    await expectOnlyMine(box);
    const [snapshot, fork] = [await box.snapshot('running'), await box.fork()];
    await box.restore(snapshot, { force: true });
    expect((await command.exited).signal).toBe('SIGKILL');
    for (const each of [box, fork, await box.fork({ snapshot })]) {
      await expectOnlyMine(each);
      await expectNoPoints(each);
    }
    await expectIdle(repo);
    await checkedState(repo.path);
  });
});

test('a command that ends leaves the mounts of the others, in any process', async () => {
  const { repo, box, output } = await testBox();
  const mounts = mountsFor();
  const first = await started(box, waiting(), { mounts });
  const second = await started(box, sh('echo up; read go; cat /usr/lib/deep/file /etc/hostname > /mine'), { mounts });
  first.kill();
  await first.exited;
  const other = inAnotherProcess(repo, box, `process.exitCode = (await box.run(['id'], { cwd: '/theirs' })).exitCode`);
  expect(await other.ended).toEqual([0, null]);
  expect(await output('ls -d /the* /proc; true')).toBe('/proc');
  second.stdin.end('\n');
  await second.exited;
  expect(await output('cat /mine')).toBe('boundovermount');
  await expectNoPoints(box);
});

test("what a command puts beside a mount point, or in another command's, is kept", async () => {
  const { box, output } = await testBox();
  const mounts = [{ type: 'tmpfs', target: '/a/b' }];
  const command = await started(box, waiting(), { mounts });
  await output('touch /a/b/c');
  const before = await box.changes();
  await command[Symbol.asyncDispose]();
  expect([before.map(({ path }) => path), await box.changes()]).toEqual([['/a', '/a/b', '/a/b/c'], before]);
});

test('changes are steady while commands come and go', async () => {
  const { box, output } = await testBox();
  await output('touch /mine');
  const mounts = mountsFor();
  let isRunning = true;
  const loop = async () => {
    for (let round = 0; round < 4; round++) await output('cat /usr/lib/deep/file', { mounts });
  };
  const runs = Promise.all([loop(), loop()]).finally(() => (isRunning = false));
  while (isRunning) expect(await box.changes()).toEqual(MINE);
  await runs;
  await expectNoPoints(box);
});

describe('when the caller is killed', () => {
  const doomed = (repo, box, body) => {
    const TMPDIR = tempDir();
    return Object.assign(inAnotherProcess(repo, box, body, { env: { ...process.env, TMPDIR } }), { TMPDIR });
  };
  const expectGone = (child, marker) =>
    expect
      .poll(() => [processesWith(marker), processesWith(child.TMPDIR), readdirSync(child.TMPDIR)], POLL)
      .toEqual([[], [], []]);

  test('the command goes, with its cgroup and its variables, and its mount points are no changes', async () => {
    const [{ repo, box }, marker] = [await testBox(), newMarker()];
    const argv = sh(`touch /mine; trap "" TERM HUP PIPE; sleep ${marker} & cat /proc/self/cgroup; wait`);
    const options = { mounts: mountsFor(), env: { SECRET: `secret-${marker}` } };
    const body = `box.spawn(${JSON.stringify(argv)}, ${JSON.stringify(options)}).stdout.pipe(process.stdout)`;
    const child = doomed(repo, box, body);
    const id = idIn(`${await once(child.stdout, 'data')}`);
    expect(cgroupsNamed([id])).not.toEqual([]);
    expect(run('sh', ['-c', 'grep -rls "$0" "$1"; true', options.env.SECRET, repo.path])).toBe('');
    child.kill('SIGKILL');
    await expectGone(child, marker);
    expect(cgroupsNamed([id])).toEqual([]);
    await expectOnlyMine(box);
    const fork = await box.fork({ snapshot: await box.snapshot() });
    for (const each of [box, fork]) await expectNoPoints(each);
    expect([(await gc(repo)).errors, mountsUnder(repo.path)]).toEqual([[], []]);
  });

  test('so does a command whose runtime is slow to start', async () => {
    const [{ repo, box }, marker] = [await testBox(), newMarker()];
    const runtime = tempFile('#!/bin/sh\ncase "$*" in *--bundle*) kill -9 $PPID; sleep 1.5;; esac\nexec runc "$@"');
    run('chmod', ['+x', runtime]);
    const child = doomed(repo, box, `await box.run(['sleep', '${marker}'], { runtime: '${runtime}' })`);
    expect(await child.ended).toEqual([null, 'SIGKILL']);
    await expectGone(child, marker);
  });

  test.each(['mkdir', 'rmdir'])('right after the %s of a mount point, nothing has changed', async (call) => {
    const { repo, box, output } = await testBox();
    await output('touch /mine');
    const body = `import fs from 'node:fs/promises';
      const real = fs.${call};
      fs.${call} = (path, ...rest) => real(path, ...rest).then(() => /deep$/.test(path) && process.kill(process.pid, 9));
      (await import('node:module')).syncBuiltinESMExports();
      await box.run(['true'], { mounts: ${JSON.stringify(mountsFor())} });`;
    expect(await doomed(repo, box, body).ended).toEqual([null, 'SIGKILL']);
    await expectOnlyMine(box);
    await expectNoPoints(box);
  });
});

test('a worker that is terminated takes its command along', async () => {
  const [{ repo, box }, marker] = [await testBox(), newMarker()];
  const inWorker = `const { Repository } = require('overmount');
    Repository.open('${repo.path}').then(async (repo) => {
      const { stdout } = (await repo.containers.get('${box.id}')).spawn(${JSON.stringify(waiting(marker))});
      stdout.once('data', () => require('node:worker_threads').parentPort.postMessage('up'));
    })`;
  const body = `const { Worker } = await import('node:worker_threads');
    const worker = new Worker(${JSON.stringify(inWorker)}, { eval: true, execArgv: [] });
    worker.once('message', () => worker.terminate().then(() => console.log('terminated')));
    setInterval(() => {}, 1000);`;
  await once(inAnotherProcess(repo, box, body).stdout, 'data');
  await expect.poll(() => processesWith(marker), POLL).toEqual([]);
});

test('a runtime that is killed takes its command along', async () => {
  const [{ repo, box }, marker] = [await testBox(), newMarker()];
  const command = box.spawn(sh(`cat /proc/self/cgroup; sleep ${marker}`));
  const id = idIn(`${await once(command.stdout, 'data')}`);
  const children = readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').trim().split(' ');
  process.kill(Number(children.find((pid) => readFileSync(`/proc/${pid}/comm`, 'utf8') === 'runc\n')), 'SIGKILL');
  expect([(await command.exited).signal, processesWith(marker), cgroupsNamed([id])]).toEqual(['SIGKILL', [], []]);
  await expectIdle(repo);
});

test('removal by force from another process ends a command, and so does disposal', async () => {
  const { repo, image, box } = await testBox();
  const temporary = await repo.containers.create(image, { temporary: true });
  const [one, two] = [await started(box, waiting()), await started(temporary, waiting())];
  expect(await inAnotherProcess(repo, box, 'await box.remove({ force: true })').ended).toEqual([0, null]);
  await temporary[Symbol.asyncDispose]();
  expect([(await one.exited).signal, (await two.exited).signal]).toEqual(['SIGKILL', 'SIGKILL']);
  expect(await repo.containers.list()).toEqual([]);
});
