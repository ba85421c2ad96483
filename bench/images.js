import { join } from 'node:path';
import { againstFastest, DRIVERS, ours, raceEngines } from './engines.js';
import { run } from './measure.js';
import { overmount } from './tools.js';
import { app, base, gzippedLarge, IMAGE_NAME, image, large } from './workloads.js';

export async function load(bench) {
  const races = await raceEngines(bench, (engine) => ({
    'Load image': engine.load(image()),
    'Save image': engine.save(IMAGE_NAME, join(bench.fresh(), 'out.tar')),
  }));
  againstFastest(bench, 'Load image', races['Load image'], { erofs: 10, overlay: 4.5 });
  againstFastest(bench, 'Save image', races['Save image'], { erofs: 4, overlay: 2 });
  for (const driver of DRIVERS)
    bench.atMost(`Load image on ${driver}, peak memory`, races['Load image'][ours(driver)].megabytes, 150, ' MB');
}

export function importLarge(bench) {
  const from = (path) => (directory) => overmount(directory, '--driver', 'erofs', 'import', path);
  const { uncompressed, gzipped } = bench.race('Import large on erofs', {
    uncompressed: from(large()),
    gzipped: from(gzippedLarge()),
  });
  bench.atMost('Import large on erofs, gzipped against uncompressed', gzipped.seconds / uncompressed.seconds, 1.3);
}

/** `ctr` has neither command. */
export async function commit(bench) {
  const prepare = (engine) => {
    engine.makeContainer(base(), app());
    return { 'Diff a container': engine.diff(), 'Commit a container': engine.commit('localhost/app:1') };
  };
  const races = await raceEngines(bench, prepare, { without: ['containerd'], most: 3 });
  againstFastest(bench, 'Commit a container', races['Commit a container'], { erofs: 3, overlay: 3 });
}

function loaded(bench, driver) {
  const directory = bench.fresh();
  run(overmount(directory, '--driver', driver, 'load', '-i', image()));
  return directory;
}

export function read(bench) {
  const contenders = ['erofs', 'overlay'].map((driver) => {
    const mounted = run(overmount(loaded(bench, driver), 'mount', IMAGE_NAME));
    // Through a pipe, since tar reads no file when it writes to /dev/null.
    const command = ['sh', '-c', 'tar -C "$0" -c . | wc -c', mounted];
    run(command);
    return [`overmount, ${driver}`, () => command];
  });
  const results = bench.race('Read every file, warm', Object.fromEntries(contenders));
  bench.atMost(
    'Reading through erofs, against overlay',
    results['overmount, erofs'].seconds / results['overmount, overlay'].seconds,
    1.2,
  );
}
