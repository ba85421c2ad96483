import { overmount, podman } from './tools.js';
import { image } from './workloads.js';

export function load(bench) {
  const { overmount: ours, podman: theirs } = bench.race('Load image', {
    overmount: (directory) => overmount(directory, 'load', '-i', image()),
    podman: (directory) => podman(directory, 'load', '-i', image()),
  });
  bench.atLeast('Load image, against podman', theirs.seconds / ours.seconds, 2);
  bench.atMost('Load image, peak memory', ours.megabytes, 200, ' MB');
}
