// What every format's writer consumes: images whose blobs have known digests and sizes.

import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, Digester, digestOf } from '../../common/digest.js';
import { fillFile } from '../../common/file-writer.js';
import type { JsonObject } from '../../common/json.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { type Chunks, readRange } from '../../common/source.js';
import { chainOf, type TaskContext } from '../../drivers/index.js';
import { formatOf, statedCompression } from '../../oci/compose.js';
import { buildConfig, parseConfig } from '../../oci/config.js';
import type { Descriptor } from '../../oci/manifest.js';
import { layerTar } from '../../store/layer-tars.js';
import { OPEN_TOP } from '../../store/objects/image.js';
import { isKept, readKept } from '../../store/records/kept-blobs.js';
import type { ResolvedLayer } from '../../store/records/records.js';
import type { Store } from '../../store/store.js';
import { Lease } from '../../store/transactions/lease.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import { type Compression, type CompressionOptions, compress } from '../../tar/compression/compression.js';
import type { Annotations } from '../../tar/spans/annotations.js';
import type { PackedLayer } from '../../tar/spans/forms.js';
import { notKept, type Original, wouldChange } from './originals.js';

export interface OutgoingBlob {
  digest: Digest;
  size: number;
  chunks(): Chunks | Buffer[];
}

interface OutgoingLayer extends OutgoingBlob {
  diffId: Digest;
  compression: Compression;
  annotations?: Annotations | undefined;
  chunks(): Chunks;
}

export interface OutgoingImage {
  names: string[];
  config: OutgoingBlob & { bytes: Buffer };
  /** Bottom first. */
  layers: OutgoingLayer[];
  manifests: Original[];
  /** The one of them whose very blobs these are, if it is to be written as it is. */
  original?: Original | undefined;
}

/** An image, or a layer that is to be saved as one. */
export interface Subject {
  top: string | undefined;
  names: string[];
  /** Bytes go out unchanged, unless a layer is open. A document is completed with the layers' digests. */
  config: Buffer | JsonObject;
  /** Best first. */
  manifests: Original[];
}

type ShipmentOptions = TaskOptions & CompressionOptions & { preserveDigests?: boolean | undefined };

type Pack = (tar: Chunks) => PackedLayer;

export function blobOf(bytes: Buffer): OutgoingBlob & { bytes: Buffer } {
  return { bytes, digest: digestOf(bytes), size: bytes.length, chunks: () => [bytes] };
}

export async function* chunksOf(blob: OutgoingBlob): Chunks {
  yield* blob.chunks();
}

export function jsonBlob(document: unknown): OutgoingBlob {
  return blobOf(Buffer.from(JSON.stringify(document)));
}

export function outgoingConfig(config: Subject['config'], isSealed: boolean, layers: { diffId: Digest }[]): Buffer {
  if (Buffer.isBuffer(config) && isSealed) return config;
  const document = Buffer.isBuffer(config) ? parseConfig(config, 'the config') : config;
  const diffIds = layers.map(({ diffId }) => diffId);
  return buildConfig({ ...document, [OPEN_TOP]: undefined }, diffIds);
}

/** Holds what the images are made of until they have been written. */
export class Shipment implements AsyncDisposable {
  readonly #store: Store;
  readonly #task: TaskContext;
  readonly #options: ShipmentOptions;
  readonly #leases: Lease[] = [];
  readonly #layers = new Map<string, OutgoingLayer>();
  #staging: Scratch | undefined;

  /** `options` compress each layer. Without a `compression`, kept blobs are used, and any other layer is a plain tar. */
  constructor(store: Store, options: ShipmentOptions) {
    this.#store = store;
    this.#task = store.task(options);
    this.#options = options;
  }

  async prepare({ top, names, config, manifests }: Subject): Promise<OutgoingImage> {
    const lease = top === undefined ? undefined : await Lease.take(this.#store, top, this.#task.signal);
    if (lease) this.#leases.push(lease);
    const chain = chainOf(lease?.layer).reverse();
    const asItCame = Buffer.isBuffer(config) && (await this.#asItCame(manifests, chain));
    if (asItCame) {
      const { digest } = asItCame.original.config;
      return { names, config: { ...blobOf(config), digest }, manifests, ...asItCame };
    }
    const layers: OutgoingImage['layers'] = [];
    for (const layer of chain) {
      // One tar under two parents is two layers, but one blob.
      const key = layer.record.tar?.digest ?? layer.record.id;
      const blob = this.#layers.get(key) ?? (await this.#layerBlob(layer));
      this.#layers.set(key, blob);
      layers.push(blob);
    }
    const isSealed = chain.every(({ sealed }) => sealed);
    return { names, config: blobOf(outgoingConfig(config, isSealed, layers)), layers, manifests };
  }

  /** One layer alone. `pack` takes the place of plain compression. */
  async layer(id: string, pack?: Pack): Promise<OutgoingLayer> {
    const lease = await Lease.take(this.#store, id, this.#task.signal);
    this.#leases.push(lease);
    return this.#layerBlob(lease.layer, pack);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const lease of this.#leases.splice(0)) lease[Symbol.dispose]();
    await this.#staging?.[Symbol.asyncDispose]();
  }

  /** The manifest that came in, with its blobs, if the store can give them all. */
  async #asItCame(manifests: readonly Original[], chain: readonly ResolvedLayer[]) {
    const { compression, preserveDigests } = this.#options;
    const refuse = (error: Error): undefined => {
      if (preserveDigests) throw error;
    };
    for (const original of manifests.filter(({ cameIn }) => cameIn)) {
      const found = await Promise.all(
        chain.map((layer, at) => this.#exactly(layer, original.layers[at] as Descriptor)),
      );
      const layers = found.filter((layer) => layer !== undefined);
      if (layers.length < chain.length)
        refuse(notKept(original, original.layers[found.indexOf(undefined)] as Descriptor));
      else if (compression && layers.some((layer) => layer.compression !== compression))
        refuse(wouldChange(original, `its layers do not have the compression ${compression}`));
      // Few tools read Docker's kind of manifest in a layout, so it goes there only where its digest matters.
      else if (
        formatOf(original) === 'oci' ||
        preserveDigests ||
        this.#store.keepBlobs ||
        layers.some((layer) => layer.digest !== layer.diffId)
      )
        return { original, layers };
    }
    return undefined;
  }

  async #exactly(layer: ResolvedLayer, blob: Descriptor): Promise<OutgoingLayer | undefined> {
    const [{ id, tar }, { digest, size }] = [layer.record, blob];
    if (tar?.digest === digest)
      return { ...tar, diffId: digest, compression: 'none', chunks: () => this.#tarOf(layer) };
    if (!tar || !(await isKept(this.#store, id, digest))) return undefined;
    const chunks = () =>
      track(readKept(this.#store, id, digest), { phase: 'write', id: tar.digest, total: size }, this.#options);
    // What is kept is never a plain tar, whatever its type says.
    return {
      digest,
      size,
      diffId: tar.digest,
      compression: statedCompression(blob) === 'zstd' ? 'zstd' : 'gzip',
      chunks,
    };
  }

  #tarOf(layer: ResolvedLayer): Chunks {
    const { id, tar } = layer.record;
    const subject = { phase: 'write', id: tar?.digest ?? id, total: tar?.size } as const;
    return track(layerTar(this.#store, layer, this.#task), subject, this.#options);
  }

  async #layerBlob(
    layer: ResolvedLayer,
    pack: Pack = (tar) => ({ chunks: compress(tar, this.#options) }),
  ): Promise<OutgoingLayer> {
    const { id, tar } = layer.record;
    const { compression = 'none' } = this.#options;
    const read = (): Chunks => this.#tarOf(layer);
    if (tar && compression === 'none') return { ...tar, diffId: tar.digest, compression, chunks: read };

    // A tar's header states the size ahead, and here only writing the blob tells it.
    this.#staging ??= await this.#store.stage(this.#task.signal);
    const path = join(this.#staging.path, id);
    const [plain, packed] = [new Digester(), new Digester()];
    await using file = await open(path, 'wx', 0o600);
    const output = pack(tar ? read() : plain.tap(read()));
    await fillFile(file, packed.tap(output.chunks), this.#task.signal);
    async function* chunks(): Chunks {
      await using spooled = await open(path);
      yield* readRange(spooled, 0);
    }
    const { digest, size } = packed;
    return { digest, size, diffId: tar?.digest ?? plain.digest, compression, annotations: output.annotations, chunks };
  }
}
