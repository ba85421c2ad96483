// An image in a registry whose download stalls, and a command and a repository to pull it with.
import { randomBytes } from 'node:crypto';
import { Repository } from 'overmount';
import { command } from './cli.js';
import { cutShort, fakeRegistry } from './fake-registry.js';
import { configOf, hex } from './images.js';
import { file, sha256, tar } from './tar.js';

export const layers = [tar(file('a', 'base')), tar(file('b', randomBytes(200_000))), tar(file('c', 'top'))];
export const ID = hex(configOf(layers));

/** The middle layer stops halfway until `open` is called. */
export async function stalledPull() {
  const registry = await fakeRegistry();
  const { blobs } = registry.image('latest', layers);
  const gate = {};
  const reached = new Promise((resolve) => {
    const halfway = (_, response) => {
      cutShort(response, blobs[1], 100_000, { stall: true });
      gate.open = () => response.end(blobs[1].subarray(100_000));
      resolve();
    };
    registry.on(sha256(blobs[1]), halfway, 1);
  });
  const cli = command('--driver', 'virtual');
  const argv = (...words) => [...cli.argv, ...words, '--tls-verify=false'];
  const fetches = () => blobs.map((blob) => registry.requests(`GET .*${sha256(blob)}`).length);
  return {
    registry,
    blobs,
    gate,
    reached,
    fetches,
    argv,
    repo: await Repository.open(cli.root, { driver: 'virtual' }),
  };
}
