// A repository as a source of images. It holds layers as trees, so their blobs and manifests have to be found or made.
import { type Digest, Digester } from '../../common/digest.js';
import type { JsonObject } from '../../common/json.js';
import { NO_LIMITS } from '../../common/limits.js';
import { type TaskOptions, track } from '../../common/progress.js';
import type { Chunks } from '../../common/source.js';
import { chainOf } from '../../drivers/index.js';
import { composeManifest, formatOf, type ManifestFormat, statedCompression } from '../../oci/compose.js';
import { buildConfig, parseConfig } from '../../oci/config.js';
import type { Descriptor } from '../../oci/manifest.js';
import {
  type Image,
  isKept,
  Lease,
  layerTar,
  OPEN_TOP,
  type ResolvedLayer,
  readKept,
  type Store,
} from '../../store/internal.js';
import { type Compression, type CompressionOptions, compress } from '../../tar/compression/compression.js';
import type { PackedLayer } from '../../tar/spans/forms.js';
import { chooseFormat, type FormatInputs } from './manifest-format.js';
import { matchingOriginal, notKept, type Original, originalsOf, wouldChange } from './originals.js';
import { blobOf, type OutgoingBlob, type OutgoingImage } from './outgoing.js';
import { Spool } from './spool.js';

/** An image of the repository, or a layer that is to be sent as one. */
export interface StoredImage {
  top: string | undefined;
  /** Bytes go out unchanged, unless a layer is open. A document is completed with the layers' digests. */
  config: Buffer | JsonObject;
  /** Best first. */
  originals: Original[];
}

/** What a manifest and a config say of a layer. */
export interface LayerEntry {
  digest: Digest;
  size: number;
  diffId: Digest;
  compression: Compression;
  annotations?: Readonly<Record<string, string | undefined>> | undefined;
}

type StoredLayer = LayerEntry & OutgoingBlob;

/** How an image is written to a file. Without a `compression`, kept blobs are used, and other layers are plain tars. */
export interface FileSettings extends CompressionOptions {
  manifestFormat?: ManifestFormat | undefined;
  preserveDigests?: boolean | undefined;
}

/** `name` is the one by which the caller knows the image. */
export async function storedImage(image: Image, name?: string): Promise<StoredImage> {
  return { top: image.layerId, config: await image.rawConfig(), originals: await originalsOf(image, name) };
}

function configFor(stored: StoredImage['config'], chain: readonly ResolvedLayer[], layers: readonly LayerEntry[]) {
  if (Buffer.isBuffer(stored) && chain.every(({ sealed }) => sealed)) return stored;
  const document = Buffer.isBuffer(stored) ? parseConfig(stored, 'the config') : stored;
  const diffIds = layers.map(({ diffId }) => diffId);
  return buildConfig({ ...document, [OPEN_TOP]: undefined }, diffIds);
}

/**
 * Returns the manifest and the config for these blobs of an image's layers. The manifest is `pinned`, or else an
 * original that lists the same blobs, or else a new one with the annotations of the best original.
 */
export function describeImage(
  { config: stored, originals }: Omit<StoredImage, 'top'>,
  chain: readonly ResolvedLayer[],
  layers: readonly LayerEntry[],
  { pinned, ...inputs }: Omit<FormatInputs, 'config'> & { pinned: Original | undefined },
) {
  const config = configFor(stored, chain, layers);
  const original = pinned ?? matchingOriginal(originals, layers, inputs.wanted);
  const top =
    original ?? composeManifest(chooseFormat({ ...inputs, config }, layers), config, layers, originals[0]?.bytes);
  // An original may name the config by another algorithm.
  const named = original && { digest: original.config.digest, locations: original.cameIn ? original.locations : [] };
  return { top, config: { ...blobOf(config), ...named } };
}

/** Keeps the layers and the blobs that it hands out, until it is disposed of. */
export class StoreSource implements AsyncDisposable {
  readonly #store: Store;
  readonly #task: TaskOptions;
  readonly #spool: Spool;
  readonly #leases: Lease[] = [];
  readonly #packed = new Map<string, StoredLayer>();

  constructor(store: Store, task: TaskOptions) {
    this.#store = store;
    this.#task = task;
    this.#spool = new Spool(NO_LIMITS, task.signal, () => store.temporaryPath());
  }

  async layer(id: string): Promise<ResolvedLayer> {
    const lease = await Lease.take(this.#store, id, this.#task.signal);
    this.#leases.push(lease);
    return lease.layer;
  }

  /** A layer and all beneath it, bottom first. */
  async chain(top: string | undefined): Promise<ResolvedLayer[]> {
    return top === undefined ? [] : chainOf(await this.layer(top)).reverse();
  }

  /** The blob that a manifest names for a layer, if that is its plain tar, or `keepBlobs` has kept it. */
  async originalBlob(layer: ResolvedLayer, blob: Descriptor): Promise<StoredLayer | undefined> {
    const [{ id, tar }, { digest, size }] = [layer.record, blob];
    if (tar?.digest === digest) return this.newBlob(layer);
    if (!tar || !(await isKept(this.#store, id, digest))) return undefined;
    const chunks = () =>
      track(readKept(this.#store, id, digest), { phase: 'write', id: tar.digest, total: size }, this.#task);
    // What is kept is never a plain tar, whatever its type says.
    const compression = statedCompression(blob) === 'zstd' ? 'zstd' : 'gzip';
    return { digest, size, diffId: tar.digest, compression, chunks };
  }

  /** Makes a blob of a layer's tar. `pack` must produce that `compression`. */
  async newBlob(
    layer: ResolvedLayer,
    compression: Compression = 'none',
    pack = (tar: Chunks): PackedLayer => ({ chunks: tar }),
  ): Promise<StoredLayer & Pick<PackedLayer, 'annotations'>> {
    const { id, tar } = layer.record;
    const subject = { phase: 'write', id: tar?.digest ?? id, total: tar?.size } as const;
    const read = () => track(layerTar(this.#store, layer, this.#store.task(this.#task)), subject, this.#task);
    if (tar && compression === 'none') return { ...tar, diffId: tar.digest, compression, chunks: read };
    const plain = new Digester();
    const packed = pack(tar ? read() : plain.tap(read()));
    const blob = await this.#spool.add(packed.chunks);
    return { ...blob, diffId: tar?.digest ?? plain.digest, compression, annotations: packed.annotations };
  }

  /** Describes an image for a destination that has none of its blobs. A registry gets `uploadImage` instead. */
  async image(stored: StoredImage, settings: FileSettings): Promise<OutgoingImage> {
    const chain = await this.chain(stored.top);
    const { pinned, layers = [] } = (await this.#asItCame(stored.originals, chain, settings)) ?? {};
    for (const layer of pinned ? [] : chain) {
      // One tar under two parents is two layers, but one blob.
      const key = layer.record.tar?.digest ?? layer.record.id;
      const pack = (tar: Chunks) => ({ chunks: compress(tar, settings) });
      const blob = this.#packed.get(key) ?? (await this.newBlob(layer, settings.compression, pack));
      this.#packed.set(key, blob);
      layers.push(blob);
    }
    const { top, config } = describeImage(stored, chain, layers, { pinned, wanted: settings.manifestFormat ?? 'oci' });
    // In a layout the manifest is a blob too. Listing it here keeps each image's files together in an archive.
    return { top, manifests: new Map(), blobs: [config, ...layers, blobOf(top.bytes)] };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const lease of this.#leases.splice(0)) lease[Symbol.dispose]();
    await this.#spool[Symbol.asyncDispose]();
  }

  /** A manifest that came in, with its blobs, if the store can give them all. */
  async #asItCame(originals: readonly Original[], chain: readonly ResolvedLayer[], settings: FileSettings) {
    const { compression, preserveDigests } = settings;
    for (const original of originals.filter(({ cameIn }) => cameIn)) {
      const layers: StoredLayer[] = [];
      for (const [at, layer] of chain.entries()) {
        const blob = original.layers[at] as Descriptor;
        const found = await this.originalBlob(layer, blob);
        if (found) layers.push(found);
        else if (preserveDigests) throw notKept(original, blob);
      }
      if (layers.length < chain.length) continue;
      const fits = !compression || layers.every((layer) => layer.compression === compression);
      if (!fits && preserveDigests)
        throw wouldChange(original, `its layers do not have the compression ${compression}`);
      // Few tools read Docker's kind of manifest in a layout, so it goes there only where its digest matters.
      const matters =
        preserveDigests || this.#store.keepBlobs || layers.some(({ digest, diffId }) => digest !== diffId);
      if (fits && (formatOf(original) === 'oci' || matters)) return { pinned: original, layers };
    }
    return undefined;
  }
}
