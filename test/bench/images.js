import { run } from './measure.js';
import { overmount, podman } from './tools.js';
import { IMAGE_NAME, image } from './workloads.js';

export function load(bench) {
  const results = bench.race('Load image', {
    'overmount, erofs': (directory) => overmount(directory, '--driver', 'erofs', 'load', '-i', image()),
    'overmount, overlay': (directory) => overmount(directory, 'load', '-i', image()),
    podman: (directory) => podman(directory, 'load', '-i', image()),
  });
  for (const [driver, target] of Object.entries({ erofs: 8, overlay: 3 })) {
    const { seconds, megabytes } = results[`overmount, ${driver}`];
    bench.atLeast(`Load image on ${driver}, against podman`, results.podman.seconds / seconds, target);
    bench.atMost(`Load image on ${driver}, peak memory`, megabytes, 200, ' MB');
  }
}

function loaded(bench, driver) {
  const directory = bench.fresh();
  run(overmount(directory, '--driver', driver, 'load', '-i', image()));
  return directory;
}

export function save(bench) {
  const [erofs, overlay, theirs] = [loaded(bench, 'erofs'), loaded(bench, 'overlay'), bench.fresh()];
  run(podman(theirs, 'load', '-i', image()));
  const to = (directory) => ['save', '-o', `${directory}/out.tar`, IMAGE_NAME];
  const results = bench.race('Save image', {
    'overmount, erofs': (directory) => overmount(erofs, ...to(directory)),
    'overmount, overlay': (directory) => overmount(overlay, ...to(directory)),
    podman: (directory) => podman(theirs, ...to(directory)),
  });
  for (const [driver, target] of Object.entries({ erofs: 4, overlay: 2 })) {
    bench.atLeast(
      `Save image on ${driver}, against podman`,
      results.podman.seconds / results[`overmount, ${driver}`].seconds,
      target,
    );
  }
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
