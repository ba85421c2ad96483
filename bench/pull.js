import { startRegistry } from '../test/support/docker-registry.js';
import { startThrottle } from '../test/support/throttle.js';
import { againstFastest, ours, raceEngines } from './engines.js';
import { run } from './measure.js';
import { imageLayout, largeLayout } from './workloads.js';

/** Serves a layout's image, whose layers are gzipped, as `bench:1`. */
async function serve(bench, layout) {
  const registry = await startRegistry(bench.fresh());
  const to = `docker://${registry.host}/bench:1`;
  try {
    run(['skopeo', '--insecure-policy', 'copy', '--dest-tls-verify=false', `oci:${layout}:image`, to]);
  } catch (error) {
    await registry.stop();
    throw error;
  }
  return registry;
}

export async function pull(bench) {
  const { host, stop } = await serve(bench, imageLayout());
  try {
    const races = await raceEngines(bench, (engine) => ({ 'Pull image': engine.pull(`${host}/bench:1`) }));
    againstFastest(bench, 'Pull image', races['Pull image'], { erofs: 7, overlay: 3.5 });
    for (const driver of ['erofs', 'overlay'])
      bench.atMost(`Pull image on ${driver}, peak memory`, races['Pull image'][ours(driver)].megabytes, 150, ' MB');
  } finally {
    await stop();
  }
}

export async function slowPull(bench) {
  const title = 'Pull large, at 20 MB/s a connection';
  const registry = await serve(bench, largeLayout());
  const { host, stop } = await startThrottle(registry.host, 20e6);
  try {
    const races = await raceEngines(bench, (engine) => ({ [title]: engine.pull(`${host}/bench:1`) }), { most: 3 });
    againstFastest(bench, `${title},`, races[title], { erofs: 3, overlay: 3 });
  } finally {
    await Promise.all([stop(), registry.stop()]);
  }
}
