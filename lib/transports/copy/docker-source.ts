// A `docker save` archive as a source. Unless it is also an OCI layout it has no manifest, and one is made for it.
import { type Digest, digestOf } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import type { TaskOptions } from '../../common/progress.js';
import { type Chunks, drain, peek } from '../../common/source.js';
import { composeManifest, type ManifestFormat } from '../../oci/compose.js';
import { expandReference } from '../../oci/reference.js';
import { type LayerBlob, type LayerSource, verifyLayer } from '../../store/internal.js';
import { compress, detectCompression } from '../../tar/compression/compression.js';
import { BLOCK } from '../../tar/header.js';
import { readDockerLegacy, readDockerManifest } from '../readers/docker-reader.js';
import { ImageSource } from '../readers/image-source.js';
import type { IncomingImage, ReadContext } from '../readers/incoming.js';
import type { BlobReader } from '../readers/manifest-reader.js';
import { findBlob, readLayoutIndex } from '../readers/oci-reader.js';
import { LayoutSource } from './layout-source.js';
import { type FileLocator, formatLocator, select } from './locator.js';
import { chooseFormat } from './manifest-format.js';
import { blobOf, type OutgoingBlob } from './outgoing.js';
import type { Spool } from './spool.js';

/** How the layers of an archive that has no manifest become blobs. */
export interface Packing extends TaskOptions {
  /** Whether plain tars are gzipped, into temporary files. */
  compress: boolean;
  /** The format that the destination wants, if any. */
  format: ManifestFormat | undefined;
  /** Called before that long work. */
  probe(): Promise<void>;
  spool: Spool;
}

type Packed = LayerBlob & OutgoingBlob & { diffId: Digest };

async function pack(layer: LayerSource, { limits }: ReadContext, packing: Packing): Promise<Packed> {
  async function* chunks(): Chunks {
    yield* (await layer.open()).chunks;
  }
  const { chunks: first, size } = await layer.open();
  const [head, all] = await peek(first, BLOCK);
  for await (const _ of all) break;
  const found = detectCompression(head);
  const { diffId } = layer;
  if (found === 'none' && !packing.compress && diffId && size !== undefined)
    return { digest: diffId, size, compression: found, diffId, chunks };
  const task = { limits, signal: packing.signal, onProgress: packing.onProgress };
  if (found === 'gzip' || found === 'zstd' || (found === 'none' && !packing.compress)) {
    const [tar, blob = tar] = await verifyLayer(layer, task, (bytes) => drain(bytes, packing.signal));
    return { ...blob, diffId: tar.digest, chunks };
  }
  const [gzipped, tar] = await packing.spool.addLayer(layer, task, (bytes) => compress(bytes, { compression: 'gzip' }));
  return { ...gzipped, compression: 'gzip', diffId: tar.digest };
}

/** The manifest or index of index.json that leads to this image, if its blobs are all here. */
async function sourceFromIndex(context: ReadContext, name: string, { config, platform }: IncomingImage) {
  const unlessFlawed = (error: unknown) =>
    error instanceof OvermountError && error.code !== 'ABORTED' ? undefined : Promise.reject(error);
  if (typeof config === 'function' || !(await context.archive.find('index.json'))) return undefined;
  const layout = new LayoutSource(context, name, (await readLayoutIndex(context).catch(unlessFlawed)) ?? []);
  for (const entry of layout.entries) {
    const image = await layout
      .open([entry])
      .then((source) => source.image(platform))
      .catch(unlessFlawed);
    if (!image?.config.equals(config)) continue;
    if (!(await Promise.all(image.layers.map(({ blob }) => findBlob(context.archive, blob)))).every(Boolean)) continue;
    return layout.open([{ mediaType: '', digest: digestOf(image.manifest), size: image.manifest.length }]);
  }
  return undefined;
}

export async function openDockerArchive(
  context: ReadContext,
  locator: FileLocator,
  packing: Packing,
): Promise<ImageSource> {
  const isLegacy = !(await context.archive.find('manifest.json')) && (await context.archive.find('repositories'));
  const all = await (isLegacy ? readDockerLegacy : readDockerManifest)(context);
  const spellings = locator.name === undefined ? undefined : expandReference(locator.name);
  const matching = all.filter(({ names }) => !spellings || names.some((each) => spellings.includes(each)));
  const [image, name] = [select(locator, all, matching, ({ names }) => names), formatLocator(locator)];
  const original = await sourceFromIndex(context, name, image);
  if (original) return original;

  await packing.probe();
  const byLabel = new Map<string, Packed>();
  for (const layer of image.layers) {
    const explain = (error: unknown) =>
      Promise.reject(inContext(error, `layer ${layer.label}`, { layer: layer.label }));
    if (!byLabel.has(layer.label)) byLabel.set(layer.label, await pack(layer, context, packing).catch(explain));
  }
  const layers = image.layers.map(({ label }) => byLabel.get(label) as Packed);
  const config = typeof image.config === 'function' ? image.config(layers.map(({ diffId }) => diffId)) : image.config;
  // Gzipped layers get the manifest that `docker push` would have written.
  const isGzipped = layers.every(({ compression }) => compression === 'gzip');
  const inFormat = (wanted: ManifestFormat | undefined) =>
    composeManifest(chooseFormat({ wanted, original: isGzipped ? 'docker' : 'oci', config }, layers), config, layers);
  const reader: BlobReader = {
    read: async () => config,
    async open({ digest }, signal) {
      return { chunks: (layers.find((layer) => layer.digest === digest) ?? blobOf(config)).chunks(signal) };
    },
  };
  return new ImageSource({ name, top: inFormat(packing.format), inFormat }, reader, context.limits);
}
