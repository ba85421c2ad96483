// Copies image from one registry to another, against skopeo 1.18. The peers run only where there is nothing but
// loopback, so the scenario starts this file again in such a namespace.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { runOffline } from '../scripts/setup.js';
import { startRegistry } from '../test/support/docker-registry.js';
import { makePeerRoot } from '../test/support/peers/rootfs.js';
import { openPeers } from '../test/support/peers/session.js';
import { skopeoOf } from '../test/support/peers/tools.js';
import { Bench } from './measure.js';
import { overmount } from './tools.js';
import { image } from './workloads.js';

const TITLE = 'Copy image between two registries';
const SELF = fileURLToPath(import.meta.url);

export function copy(bench) {
  makePeerRoot();
  const work = bench.fresh();
  runOffline(process.execPath, [SELF, work, `${bench.rounds}`, image()]);
  const results = JSON.parse(readFileSync(join(work, 'results.json')));
  bench.races.set(TITLE, results);
  bench.atLeast('Copy image, against skopeo 1.18', results.skopeo.seconds / results.overmount.seconds, 1);
  bench.atMost('Copy image, peak memory', results.overmount.megabytes, 120, ' MB');
}

async function race(bench, archive) {
  const peers = await openPeers(bench.work, { share: [join(archive, '..')] });
  const registries = [];
  try {
    // An empty one for each run, or blobs would be skipped or mounted.
    while (registries.length <= 2 * bench.rounds) registries.push(await startRegistry(bench.fresh()));
    const [source, ...empty] = registries.map(({ host }) => `docker://${host}/bench:1`);
    const skopeo = skopeoOf(peers);
    skopeo('copy', '--dest-tls-verify=false', `docker-archive:${archive}`, source);
    const unused = [...empty];
    const words = () => ['copy', '-q', '--src-tls-verify=false', '--dest-tls-verify=false', source, unused.pop()];
    const results = bench.race(TITLE, {
      // In as bare an environment as skopeo's.
      overmount: (directory) => ['env', '-i', ...overmount(directory, ...words())],
      skopeo: () => skopeo.argv(...words()),
    });
    const digests = [source, ...empty].map((name) =>
      skopeo('inspect', '--tls-verify=false', '--format={{.Digest}}', name),
    );
    if (new Set(digests).size !== 1) throw new Error('a copy has another digest');
    return results;
  } finally {
    await Promise.all([peers.close(), ...registries.map(({ stop }) => stop())]);
  }
}

if (process.argv[1] === SELF) {
  const [work, rounds, archive] = process.argv.slice(2);
  writeFileSync(join(work, 'results.json'), JSON.stringify(await race(new Bench(work, Number(rounds)), archive)));
}
