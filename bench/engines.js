// The contenders that keep images, each with an empty store of its own. All give the same verbs, as command lines.
import { startContainerd, startDocker, startPodman } from '../test/support/peers/engines.js';
import { run } from './measure.js';
import { overmount } from './tools.js';

export const DRIVERS = ['erofs', 'overlay'];
export const ours = (driver) => `overmount, ${driver}`;

const CONTAINER = 'work';

/** The verbs that podman's and Docker's commands share with ours. */
const common = (argv) => ({
  load: (archive) => argv('load', '-i', archive),
  save: (name, archive) => argv('save', '-o', archive, name),
  diff: () => argv('diff', CONTAINER),
  commit: (name) => argv('commit', CONTAINER, name),
});

function overmountEngine(bench, driver) {
  const directory = bench.fresh();
  const argv = (...words) => overmount(directory, '--driver', driver, ...words);
  return {
    ...common(argv),
    pull: (name) => argv('pull', '--tls-verify=false', name),
    makeContainer(rootfs, added) {
      run(argv('import', rootfs, 'base:1'));
      run(argv('create', '--name', CONTAINER, 'base:1'));
      run(['tar', '-xpf', added, '-C', run(argv('mount', CONTAINER))]);
      run(argv('unmount', CONTAINER));
    },
    stop() {},
  };
}

const dockerLike = (client, ...pullFlags) => ({
  ...common(client.argv),
  pull: (name) => client.argv('pull', '--quiet', ...pullFlags, name),
  makeContainer(rootfs, added) {
    client('import', rootfs, 'localhost/base:1');
    client('create', '--network=none', '--name', CONTAINER, 'localhost/base:1', 'true');
    run(['sh', '-c', '"$@" < "$0"', added, ...client.argv('cp', '-', `${CONTAINER}:/`)]);
  },
  stop: client.stop,
});

/** By name, functions that start each. */
export const ENGINES = {
  ...Object.fromEntries(DRIVERS.map((driver) => [ours(driver), (bench) => overmountEngine(bench, driver)])),
  podman: async (bench) => dockerLike(startPodman(await bench.peers()), '--tls-verify=false'),
  async containerd(bench) {
    const { argv, stop } = await startContainerd(await bench.peers());
    return {
      load: (archive) => argv('images', 'import', archive),
      save: (name, archive) => argv('images', 'export', archive, name),
      pull: (name) => argv('images', 'pull', '--plain-http', name),
      stop,
    };
  },
  Docker: async (bench) => dockerLike(await startDocker(await bench.peers())),
};

/**
 * Races the engines, each round in an empty store whose daemon is running. `prepare` gives the commands to time, by
 * their titles, in order. Gives the results by title.
 */
export async function raceEngines(bench, prepare, { without = [], most = Infinity } = {}) {
  const races = {};
  for (let round = 0; round < Math.min(bench.rounds, most); round++) {
    for (const [name, start] of Object.entries(ENGINES).filter(([each]) => !without.includes(each))) {
      const engine = await start(bench);
      try {
        for (const [title, argv] of Object.entries(prepare(engine))) {
          races[title] ??= {};
          races[title][name] = [...(races[title][name] ?? []), bench.time(argv)];
        }
      } finally {
        await engine.stop();
      }
    }
  }
  return Object.fromEntries(Object.entries(races).map(([title, runs]) => [title, bench.report(title, runs)]));
}

/** Sets, for each driver, how many times as fast as the fastest peer it should be. */
export function againstFastest(bench, what, results, targets) {
  const peers = Object.entries(results).filter(([name]) => !name.startsWith('overmount'));
  const [name, { seconds }] = peers.reduce((a, b) => (a[1].seconds <= b[1].seconds ? a : b));
  for (const [driver, target] of Object.entries(targets))
    bench.atLeast(`${what} on ${driver}, against ${name}`, seconds / results[ours(driver)].seconds, target);
}
