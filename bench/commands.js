// A disposable container against `podman run --rm` and `docker run --rm`, and a restore against that.
import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { importRootfs, Repository } from 'overmount';
import { startDocker, startPodman } from '../test/support/peers/engines.js';
import { makePeerRoot } from '../test/support/peers/rootfs.js';
import { openPeers } from '../test/support/peers/session.js';
import { median, run } from './measure.js';
import { base, IMAGE_NAME } from './workloads.js';

const SELF = fileURLToPath(import.meta.url);
const FILES = 100;

async function mustRun(box, argv) {
  const { exitCode, stderr } = await box.run(argv);
  if (exitCode !== 0) throw new Error(`${argv.join(' ')} failed: ${stderr}`);
}

async function cycle(repo, options) {
  const box = await repo.containers.create(IMAGE_NAME, options);
  await mustRun(box, ['true']);
  await box.remove();
}

/** Gives a contender that restores a snapshot of 100 changed files, each of which has changed again since. */
async function restoring(repo, options) {
  const box = await repo.containers.create(IMAGE_NAME, options);
  const script = `find /usr/share/perl5 /usr/share/doc -type f | sort | head -${FILES} | while read f; do echo >> "$f"; done`;
  const prepare = () => mustRun(box, ['sh', '-c', script]);
  await prepare();
  const changed = await (await box.layer()).changes();
  if (changed.length < FILES) throw new Error(`only ${changed.length} files were changed`);
  const snapshot = await box.snapshot();
  return { prepare, timed: () => box.restore(snapshot) };
}

/** Gives the floor: runc with our config.json, in a container that is mounted already. */
async function runcAlone(repo, bundle) {
  const box = await repo.containers.create(IMAGE_NAME, { temporary: true });
  await box.mount();
  writeFileSync(`${bundle}/config.json`, JSON.stringify(await box.runtimeSpec({ argv: ['true'] })));
  return { timed: () => run(['runc', '--root', `${bundle}/runc`, 'run', '--bundle', bundle, `floor-${process.pid}`]) };
}

/** The median milliseconds of each contender. They take turns, and the first round only warms up. */
async function measure(directory, rounds) {
  const peers = await openPeers(directory, { share: [dirname(base())] });
  try {
    const [docker, podman] = [await startDocker(peers), startPodman(peers)];
    for (const engine of [docker, podman]) engine('import', base(), IMAGE_NAME);
    const repo = await Repository.open(`${directory}/store`);
    await importRootfs(repo, base(), { name: IMAGE_NAME });
    const contenders = {
      temporary: { timed: () => cycle(repo, { temporary: true }) },
      lasting: { timed: () => cycle(repo, {}) },
      podman: { timed: () => podman('run', '--rm', '--network=none', IMAGE_NAME, 'true') },
      docker: { timed: () => docker('run', '--rm', '--network=none', IMAGE_NAME, 'true') },
      runc: await runcAlone(repo, directory),
      entering: { timed: () => peers.run(['true']) },
      restore: await restoring(repo, { temporary: true }),
      lastingRestore: await restoring(repo, {}),
    };
    const samples = Object.entries(contenders).map(([name, contender]) => ({ name, ...contender, times: [] }));
    for (let round = 0; round <= rounds; round++) {
      for (const { prepare, timed, times } of samples) {
        await prepare?.();
        run(['sync', '-f', directory]);
        const start = performance.now();
        await timed();
        if (round > 0) times.push(performance.now() - start);
      }
    }
    await Promise.all([repo.close(), docker.stop()]);
    return Object.fromEntries(samples.map(({ name, times }) => [name, median(times)]));
  } finally {
    await peers.close();
  }
}

export function commands(bench) {
  makePeerRoot();
  base();
  // The peers run only where there is no network.
  const offline = ['unshare', '-n', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh'];
  const ms = JSON.parse(run([...offline, process.execPath, SELF, bench.fresh(), `${4 * bench.rounds}`]));
  // Getting into the peers' root filesystem is no part of their work.
  const [podman, docker] = [ms.podman - ms.entering, ms.docker - ms.entering];
  console.log('\nMilliseconds to make a container, run `true` and remove it, and to restore 100 changed files');
  for (const [name, time] of Object.entries({
    'overmount, temporary': ms.temporary,
    overmount: ms.lasting,
    'podman run --rm': podman,
    'docker run --rm': docker,
    'runc alone': ms.runc,
    'restore, temporary': ms.restore,
    restore: ms.lastingRestore,
  }))
    console.log(`  ${name.padEnd(22)}${time.toFixed(1).padStart(6)}`);
  for (const [kind, own, restore] of [
    ['temporary', ms.temporary, ms.restore],
    ['lasting', ms.lasting, ms.lastingRestore],
  ]) {
    bench.atLeast(`Running in a new ${kind} container, against podman`, podman / own, 2.5);
    bench.atLeast(`Running in a new ${kind} container, against Docker`, docker / own, 4);
    bench.atMost(`Restoring a ${kind} container, against running in a new one`, restore / own, 1);
  }
}

if (process.argv[1] === SELF) console.log(JSON.stringify(await measure(process.argv[2], Number(process.argv[3]))));
