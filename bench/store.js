// Calls through the library, timed inside this process, with durability on.
import { load, Repository } from 'overmount';
import { archive, dockerFiles } from '../test/support/images.js';
import { file, tar } from '../test/support/tar.js';
import { median, run } from './measure.js';
import { buildah, podman } from './tools.js';
import { IMAGE_NAME, image } from './workloads.js';

/** The median milliseconds of each of several calls, which take turns. */
async function alternate(rounds, calls) {
  const samples = calls.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, call] of calls.entries()) {
      const start = performance.now();
      await call(round);
      samples[index].push(performance.now() - start);
    }
  }
  return samples.map(median);
}

async function storeOf(bench, layerCount) {
  const PER_IMAGE = 5;
  const images = Array.from({ length: layerCount / PER_IMAGE }, (_, number) => ({
    layers: Array.from({ length: PER_IMAGE }, (_, level) => tar(file(`level-${level}`, `${number}`))),
    tags: [`example.test/app:${number}`],
  }));
  const path = `${bench.fresh()}/store`;
  const loaded = await load(await Repository.open(path, { sync: false }), await archive(dockerFiles(...images)));
  const pick = (round) => Math.floor(((round % 20) * loaded.length) / 20);
  const repo = await Repository.open(path);
  return { repo, path, name: (round) => images[pick(round)].tags[0], image: (round) => loaded[pick(round)] };
}

const OPERATIONS = {
  open: ({ path }) => Repository.open(path),
  'look up by name': ({ repo, name }, round) => repo.images.get(name(round)),
  'look up by ID': ({ repo, image: at }, round) => repo.layers.get(at(round).layerId),
  'look up by ID prefix': ({ repo, image: at }, round) => repo.layers.get(at(round).layerId.slice(0, 12)),
  'create a container': ({ repo, name }, round) => repo.containers.create(name(round)),
  'mount and unmount': async ({ repo, name }, round) => (await (await repo.images.get(name(round))).mount()).close(),
};

export async function scale(bench) {
  const stores = [await storeOf(bench, 100), await storeOf(bench, 10_000)];
  run(['sync', '-f', bench.work]);
  console.log('\nMilliseconds with 100 and with 10,000 layers');
  for (const [name, operation] of Object.entries(OPERATIONS)) {
    const [few, many] = await alternate(
      8 * bench.rounds,
      stores.map((store) => (round) => operation(store, round)),
    );
    console.log(`  ${name.padEnd(22)}${few.toFixed(2).padStart(6)} ${many.toFixed(2).padStart(6)}`);
    bench.atMost(`10,000 layers against 100, ${name}`, many / few, 2);
  }
}

export async function containerCycle(bench) {
  const [repo, theirs] = [await Repository.open(`${bench.fresh()}/store`), bench.fresh()];
  await load(repo, image());
  run(podman(theirs, 'load', '-i', image()));
  run(['sync', '-f', bench.work]);
  const [ours, peer] = await alternate(4 * bench.rounds, [
    async () => {
      const container = await repo.containers.create(IMAGE_NAME);
      await (await container.mount()).close();
      await container.remove();
    },
    () => {
      const name = run(buildah(theirs, 'from', '--pull-never', IMAGE_NAME));
      for (const verb of ['mount', 'umount', 'rm']) run(buildah(theirs, verb, name));
    },
  ]);
  console.log(
    `\nCreate, mount, unmount and remove a container: overmount ${ours.toFixed(1)} ms, buildah ${peer.toFixed(1)} ms`,
  );
  bench.atMost("A container's life, against buildah", ours / peer, 0.25);
}
