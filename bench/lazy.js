// Lazy pulls over a slow line, and a partial pull of an image's next version.
import { appendFileSync, lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startRegistry } from '../test/support/docker-registry.js';
import { startDocker } from '../test/support/peers/engines.js';
import { skopeoOf } from '../test/support/peers/tools.js';
import { startLink } from '../test/support/slow-link.js';
import { run } from './measure.js';
import { overmount } from './tools.js';
import { base, IMAGE_NAME, image } from './workloads.js';

const PLAIN = '--tls-verify=false';
const COMMAND = ['bash', '-c', 'true'];
/** Docker, which takes as long as all the others, has one. */
const MOST_ROUNDS = 3;

const erofs = (directory, ...words) => overmount(directory, '--driver', 'erofs', ...words);
const layersOf = (name) => JSON.parse(run(['skopeo', 'inspect', PLAIN, '--raw', `docker://${name}`])).layers;

/** One command line for two, which has nothing to quote. */
const both = (first, second) => {
  const words = (count, from) => Array.from({ length: count }, (_, at) => `"\${${from + at}}"`).join(' ');
  return [
    'sh',
    '-c',
    `${words(first.length, 1)} && ${words(second.length, first.length + 1)}`,
    'sh',
    ...first,
    ...second,
  ];
};

/** The image as `plain`, as `indexed`, and as `recorded`, which also has the list of what the command reads. */
function publish(bench, host) {
  const [directory, name] = [bench.fresh(), (tag) => `${host}/bench:${tag}`];
  run(erofs(directory, 'load', '-i', image()));
  run(erofs(directory, 'push', PLAIN, IMAGE_NAME, name('plain')));
  run(erofs(directory, 'push', PLAIN, '--indexed', IMAGE_NAME, name('indexed')));
  run(erofs(directory, 'run', '--rm', '--record-startup', IMAGE_NAME, ...COMMAND));
  run(erofs(directory, 'push', PLAIN, '--indexed', IMAGE_NAME, name('recorded')));
  const [plain, indexed] = ['plain', 'indexed'].map((tag) => layersOf(name(tag)));
  bench.atMost('An index on base, in its size', 100 * (indexed[0].size / plain[0].size - 1), 3, '%');
  console.log(`\nAn index adds ${(100 * (indexed[1].size / plain[1].size - 1)).toFixed(1)}% to app`);
  return plain;
}

async function raceOver(bench, title, host, blobs) {
  const name = (tag) => `${host}/bench:${tag}`;
  const lazyRun = (tag) => (directory) => {
    const timing = bench.time(erofs(directory, 'run', '--rm', '--lazy', PLAIN, name(tag), ...COMMAND));
    // That ends its download, which would take the line from the next contender.
    run(erofs(directory, 'rmi', name(tag)));
    run(['sleep', '0.5']);
    return timing;
  };
  const urls = blobs.flatMap(({ digest }) => ['-o', '/dev/null', `http://${host}/v2/bench/blobs/${digest}`]);
  const contenders = {
    'the blobs alone': () => bench.time(['curl', '--fail', '--silent', '--noproxy', '*', ...urls]),
    'run --lazy': lazyRun('indexed'),
    'run --lazy, recorded': lazyRun('recorded'),
    async 'Docker, pull and run'() {
      const docker = await startDocker(await bench.peers());
      try {
        return bench.time(docker.argv('run', '--rm', '--network=none', name('plain'), ...COMMAND));
      } finally {
        await docker.stop();
      }
    },
    pull: (directory) => bench.time(erofs(directory, 'pull', PLAIN, name('plain'))),
    'pull --lazy, all': (directory) =>
      bench.time(
        both(
          erofs(directory, 'pull', '--lazy', PLAIN, name('indexed')),
          erofs(directory, 'finish-pull', name('indexed')),
        ),
      ),
  };
  const samples = Object.fromEntries(Object.keys(contenders).map((each) => [each, []]));
  for (let round = 0; round < Math.min(bench.rounds, MOST_ROUNDS); round++)
    for (const [each, time] of Object.entries(contenders))
      if (round === 0 || !each.startsWith('Docker')) samples[each].push(await time(bench.fresh()));
  const results = bench.report(title, samples);
  const ratio = (a, b) => results[a].seconds / results[b].seconds;
  bench.atMost(`${title}: the whole lazy download, against a pull`, ratio('pull --lazy, all', 'pull'), 1.15);
  return ratio('the blobs alone', 'run --lazy');
}

export async function lazy(bench) {
  const registry = await startRegistry(bench.fresh());
  try {
    const blobs = publish(bench, registry.host);
    for (const roundTripMs of [0, 30]) {
      const title = `Image at 100 Mbit/s and ${roundTripMs} ms`;
      const link = await startLink(registry.host, { bitsPerSecond: 100e6, roundTripMs });
      const gain = await raceOver(bench, title, link.host, blobs).finally(link.stop);
      if (roundTripMs === 0) bench.atLeast(`${title}: run --lazy, against the blobs alone`, gain, 3);
    }
  } finally {
    await registry.stop();
  }
}

/** Two tars of base. In the second, every file of OpenSSL's library differs, and so does dpkg's record of it. */
function versions(directory) {
  const [tree, ...tars] = ['tree', '1.tar', '2.tar'].map((name) => join(directory, name));
  const pack = (output) => run(['tar', '--xattrs', '--numeric-owner', '--sort=name', '-C', tree, '-cf', output, '.']);
  run(['mkdir', tree]);
  run(['tar', '--xattrs', '--xattrs-include=*', '-C', tree, '-xpf', base()]);
  pack(tars[0]);
  const list = run(['find', join(tree, 'var/lib/dpkg/info'), '-name', 'libssl3:*.list']);
  const paths = [...readFileSync(list, 'utf8').trim().split('\n'), '/var/lib/dpkg/status'].map((path) =>
    join(tree, path),
  );
  for (const path of paths) if (lstatSync(path, { throwIfNoEntry: false })?.isFile()) appendFileSync(path, '\n');
  pack(tars[1]);
  return tars;
}

export async function partial(bench) {
  const [directory, skopeo] = [bench.fresh(), skopeoOf(await bench.peers())];
  const registry = await startRegistry(bench.fresh());
  const link = await startLink(registry.host);
  try {
    for (const [at, tar] of versions(directory).entries()) {
      const flags = ['--dest-tls-verify=false', '--dest-compress-format=zstd:chunked', '--format=oci'];
      skopeo('copy', ...flags, `tarball:${tar}`, `docker://${registry.host}/base:${at + 1}`);
    }
    const [{ size }] = layersOf(`${registry.host}/base:2`);
    for (const driver of ['erofs', 'overlay']) {
      const store = bench.fresh();
      const command = (...words) => overmount(store, '--driver', driver, ...words);
      run(command('pull', PLAIN, `${link.host}/base:1`));
      const before = await link.downloaded();
      const { seconds, megabytes } = bench.time(command('pull', '--partial', PLAIN, `${link.host}/base:2`));
      const bytes = (await link.downloaded()) - before;
      const cost = `${seconds.toFixed(2)} s, ${megabytes.toFixed(0)} MB of memory`;
      console.log(`\nPartial pull on ${driver}: ${(bytes / 1e6).toFixed(1)} of ${(size / 1e6).toFixed(1)} MB, ${cost}`);
      bench.atMost(`Partial pull on ${driver}, of the blob's bytes`, (100 * bytes) / size, 15, '%');
    }
  } finally {
    await Promise.all([link.stop(), registry.stop()]);
  }
}
