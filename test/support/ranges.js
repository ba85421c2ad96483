// Images whose layers can be read in parts, and a registry that serves ranges as a test tells it to.
import { createCipheriv, createHash } from 'node:crypto';
import { push } from 'overmount';
import { answer, fakeRegistry, LOCAL } from './fake-registry.js';
import { loadLayers, openRepo } from './images.js';

/** Bytes that do not compress, and are the same for the same seed. */
export const noise = (seed, size) =>
  createCipheriv('aes-256-ctr', createHash('sha256').update(seed).digest(), Buffer.alloc(16)).update(
    Buffer.alloc(size),
  );

/** CI has time for only a few of a list's cases. test/suites/peers/lazy-matrices.test.js runs them all. */
export const casesOf = (all, ...few) => (globalThis.wantsEveryCase ? all : few.map((at) => all.at(at)));

export const FORMS = {
  'indexed gzip': { indexed: true },
  'indexed zstd': { indexed: true, compression: 'zstd' },
  'zstd:chunked': { compression: 'zstd:chunked' },
};

/**
 * Its `ranges` lists each that was asked for, as `{ digest, from, to }`. Set `meddle(range, response, bytes)` to take
 * a request over, by returning true.
 */
export async function rangeRegistry() {
  const registry = Object.assign(await fakeRegistry(), { ranges: [], meddle: undefined });
  /** Call it after any rules that are to come first. */
  registry.serveRanges = () =>
    registry.on(/^GET .*blobs\/sha256/, (request, response, next) => {
      const [, from, last] = /^bytes=(\d+)-(\d+)$/.exec(request.headers.range ?? '') ?? [];
      const digest = request.url.split('/').at(-1);
      const blob = registry.blobs.get(digest);
      if (!last || !blob) return next();
      const range = { digest, from: Number(from), to: Number(last) + 1 };
      registry.ranges.push(range);
      const bytes = blob.subarray(range.from, range.to);
      response.setHeader('content-range', `bytes ${from}-${last}/${blob.length}`);
      return registry.meddle?.(range, response, bytes) || answer(response, 206, bytes);
    });
  /** Pushes layers as an image, and gives its `name`, `id` and `manifest`. */
  registry.pushLayers = async (tag, layers, options = FORMS['indexed gzip']) => {
    const repo = await openRepo({ driver: 'virtual' });
    const [image, name] = [await loadLayers(repo, layers), `${registry.app}:${tag}`];
    await push(repo, image, name, { ...LOCAL, ...options });
    return { name, id: image.id, manifest: registry.manifestOf(tag) };
  };
  registry.manifestOf = (tag) => JSON.parse(registry.manifests.get(tag));
  /** The layers that were asked for whole. */
  registry.wholeBlobs = ({ layers }) =>
    layers.filter(({ digest }) => registry.requests(`GET .*${digest}`).some(({ headers }) => !headers.range));
  return registry;
}

export const bytesIn = (ranges) => ranges.reduce((sum, { from, to }) => sum + to - from, 0);

/** Where a layer's index begins in its blob. */
export const indexStart = ({ annotations }) =>
  Number.parseInt(
    annotations['overmount.index.position'] ?? annotations['io.github.containers.zstd-chunked.manifest-position'],
    10,
  );
