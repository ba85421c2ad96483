// Lazy pulls that stay under way for as long as a test likes.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { pull } from 'overmount';
import { expect, onTestFinished, vi } from 'vitest';
import { collectWarnings } from './fake-registry.js';
import { loadLayers, openRepo, openRepoAt } from './images.js';
import { indexStart, noise, rangeRegistry } from './ranges.js';
import { tempDir } from './system.js';
import { file, tar } from './tar.js';
import { snapshot } from './tree.js';

export const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 20 });

function holdsOpen(pid, path) {
  try {
    if (!readFileSync(`/proc/${pid}/cmdline`, 'latin1').includes('lazy-server')) return false;
    return readdirSync(`/proc/${pid}/fd`).some((fd) => {
      try {
        return readlinkSync(`/proc/${pid}/fd/${fd}`).startsWith(`${path}/`);
      } catch {
        return false;
      }
    });
  } catch {
    return false;
  }
}

/** The IDs of the processes that serve a repository's lazy pulls. */
export const serversOf = (path) =>
  readdirSync('/proc')
    .filter((pid) => /^\d+$/.test(pid) && holdsOpen(pid, path))
    .map(Number);

export async function killServers(path) {
  for (const pid of serversOf(path)) {
    try {
      process.kill(pid, 'SIGKILL');
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  }
  await eventually(() => expect(serversOf(path)).toEqual([]));
}

export async function lazyRepo(options, parent = tempDir()) {
  const repo = await openRepoAt(join(parent, 'store'), { driver: 'erofs', ...options });
  onTestFinished(() => killServers(repo.path));
  return repo;
}

const BALLAST = 3 * 2 ** 20;

/** A layer that ends in a file which no test reads, and whose end `holdBack` withholds. */
export const withBallast = (...entries) => tar(...entries, file('ballast/file', noise('ballast', BALLAST)));

/** For a layer above it, so that the whole tree can be read. */
export const NO_BALLAST = file('.wh.ballast');

/** Has the registry go silent near the end of a layer's content, until the function that this gives is called. */
export function holdBack(registry, layer) {
  const [gate, waiting] = [indexStart(layer) - 2 ** 19, []];
  let isHeld = true;
  registry.hold = ({ digest, from, to }, response, bytes) => {
    if (!isHeld || digest !== layer.digest || from > gate || to <= gate) return false;
    response.writeHead(206, { 'content-length': bytes.length }).write(bytes.subarray(0, gate - from));
    return waiting.push(() => response.end(bytes.subarray(gate - from)));
  };
  registry.meddle = registry.hold;
  return () => {
    isHeld = false;
    for (const resume of waiting) resume();
  };
}

/** Other processes do the reading, since this one is the registry. */
const child = (...argv) => promisify(execFile)(argv[0], argv.slice(1), { encoding: 'buffer', maxBuffer: 2 ** 28 });

export const cat = async (path) => (await child('cat', path)).stdout;

export async function readTree(root) {
  await child('sh', '-c', 'find "$0" -type f -exec cat {} + > /dev/null', root);
  return snapshot(root);
}

/** What an ordinary repository shows of these layers. */
export async function ordinaryTree(layers) {
  const mount = await (await loadLayers(await openRepo({ driver: 'erofs' }), layers)).mount();
  const tree = snapshot(mount.path);
  await mount.close();
  return tree;
}

/** Pushes layers, of which the first has ballast, and holds that back. `pull` is lazy unless it is told otherwise. */
export async function heldImage(layers, { form, prepare } = {}) {
  const registry = await rangeRegistry();
  const pushed = await registry.pushLayers('1', layers, form);
  const prepared = await prepare?.(registry);
  const release = holdBack(registry.serveRanges(), pushed.manifest.layers[0]);
  const { warnings, options } = collectWarnings();
  const lazily = (repo, more) => pull(repo, pushed.name, { ...options, lazy: true, ...more });
  return { ...pushed, registry, prepared, release, warnings, pull: lazily };
}
