// The node build against BuildKit. Docker needs a network namespace with only loopback, so this file starts itself there.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startDocker } from '../test/support/peers/engines.js';
import { makePeerRoot } from '../test/support/peers/rootfs.js';
import { openPeers } from '../test/support/peers/session.js';
import { Bench, median, run } from './measure.js';
import { overmount } from './tools.js';
import { app, base } from './workloads.js';

const SELF = fileURLToPath(import.meta.url);
const BASE = 'localhost/base:1';
const CONTAINERFILE = `FROM ${BASE} AS dependencies
WORKDIR /app
COPY vendor vendor
RUN cp -r vendor node_modules

FROM ${BASE} AS assets
RUN cp -r /usr/share/perl5 /assets

FROM ${BASE}
WORKDIR /app
COPY --from=dependencies /app/node_modules node_modules
COPY --from=assets /assets assets
COPY index.js .
RUN echo built > stamp
CMD ["node", "index.js"]
`;
const STATES = ['cold', 'cached', 'edited'];

function contextIn(directory) {
  const context = join(directory, 'context');
  mkdirSync(join(context, 'vendor'), { recursive: true });
  const packages = ['node_modules/lodash', 'node_modules/rxjs'];
  run(['tar', '-C', join(context, 'vendor'), '--strip-components=1', '-xf', app(), ...packages]);
  writeFileSync(join(context, 'Dockerfile'), CONTAINERFILE);
  writeFileSync(join(context, 'index.js'), '');
  return context;
}

/** Each has a new store with the base in it, and has built once, so that starting up is not counted against Docker. */
async function contendersIn(bench, peers) {
  const [home, docker] = [bench.fresh(), await startDocker(peers)];
  run(overmount(home, 'import', base(), BASE));
  docker('import', base(), BASE);
  const tools = {
    overmount: (context) => overmount(home, 'build', '--layers', '--network=none', '-t', 'app', context),
    BuildKit: (context) => docker.argv('build', '--network=none', '-t', 'app', context),
  };
  const warmUp = bench.fresh();
  writeFileSync(join(warmUp, 'Dockerfile'), `FROM ${BASE}\nRUN true\n`);
  for (const argv of Object.values(tools)) run(argv(warmUp));
  return { tools, stop: docker.stop };
}

/** The seconds of every round, by state and tool, and those of entering Docker's namespaces. */
async function measure(directory, rounds) {
  const [bench, context] = [new Bench(directory, rounds), contextIn(directory)];
  const peers = await openPeers(directory, { share: [dirname(base())] });
  const samples = { entering: [] };
  try {
    for (let round = 0; round < rounds; round++) {
      const { tools, stop } = await contendersIn(bench, peers);
      for (const state of STATES) {
        if (state === 'edited') writeFileSync(join(context, 'index.js'), `// ${round}\n`);
        for (const [name, argv] of Object.entries(tools)) {
          const key = `${state} ${name}`;
          samples[key] = [...(samples[key] ?? []), bench.time(argv(context)).seconds];
        }
      }
      samples.entering.push(bench.time(peers.argv(['true'])).seconds - bench.time(['true']).seconds);
      await stop();
    }
    return samples;
  } finally {
    await peers.close();
  }
}

export function nodeBuild(bench) {
  // While there is a network.
  for (const prepare of [base, app, makePeerRoot]) prepare();
  const offline = ['unshare', '-n', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh'];
  // Docker's client has a bare environment too. With NODE_EXTRA_CA_CERTS, Node parses certificates before it runs anything.
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
  const samples = JSON.parse(run([...offline, process.execPath, SELF, bench.fresh(), `${bench.rounds}`], { env }));
  const entering = Math.max(0, median(samples.entering));
  for (const state of STATES) {
    console.log(`\nNode build, ${state}`);
    const [ours, theirs] = ['overmount', 'BuildKit'].map((name) => {
      const times = samples[`${state} ${name}`].map((seconds) => seconds - (name === 'BuildKit' ? entering : 0));
      const range = `${Math.min(...times).toFixed(2)} to ${Math.max(...times).toFixed(2)}`;
      console.log(`  ${name.padEnd(22)}${median(times).toFixed(2).padStart(6)} s (${range})`);
      return median(times);
    });
    bench.atLeast(`Node build, ${state}, against BuildKit`, theirs / ours, 1.5);
  }
}

if (process.argv[1] === SELF) console.log(JSON.stringify(await measure(process.argv[2], Number(process.argv[3]))));
