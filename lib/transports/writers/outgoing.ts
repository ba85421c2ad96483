// What every format's writer consumes: images whose blobs have known digests and sizes.

import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, Digester, digestOf } from '../../common/digest.js';
import { fillFile } from '../../common/file-writer.js';
import type { JsonObject } from '../../common/json.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { type Chunks, readRange } from '../../common/source.js';
import { chainOf, type TaskContext } from '../../drivers/driver.js';
import { buildConfig, parseConfig } from '../../oci/config.js';
import { layerTar } from '../../store/layer-tars.js';
import { OPEN_TOP } from '../../store/objects/image.js';
import type { ResolvedLayer } from '../../store/records/records.js';
import type { Store } from '../../store/store.js';
import { Lease } from '../../store/transactions/lease.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import { type CompressionOptions, compress } from '../../tar/compression/compression.js';

export interface OutgoingBlob {
  digest: Digest;
  size: number;
  chunks(): Chunks | Buffer[];
}

interface OutgoingLayer extends OutgoingBlob {
  diffId: Digest;
  chunks(): Chunks;
}

export interface OutgoingImage {
  names: string[];
  config: OutgoingBlob;
  /** Bottom first. */
  layers: OutgoingLayer[];
  /** The manifests that it was loaded with. */
  manifests: Buffer[];
}

/** An image, or a layer that is to be saved as one. */
export interface Subject {
  top: string | undefined;
  names: string[];
  /** Bytes go out unchanged, unless a layer is open. A document is completed with the layers' digests. */
  config: Buffer | JsonObject;
  manifests: Buffer[];
}

export function blobOf(bytes: Buffer): OutgoingBlob {
  return { digest: digestOf(bytes), size: bytes.length, chunks: () => [bytes] };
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
  readonly #options: TaskOptions & CompressionOptions;
  readonly #leases: Lease[] = [];
  readonly #layers = new Map<string, OutgoingLayer>();
  #staging: Scratch | undefined;

  /** `options` compress each layer. */
  constructor(store: Store, options: TaskOptions & CompressionOptions) {
    this.#store = store;
    this.#task = store.task(options);
    this.#options = options;
  }

  async prepare({ top, names, config, manifests }: Subject): Promise<OutgoingImage> {
    const lease = top === undefined ? undefined : await Lease.take(this.#store, top, this.#task.signal);
    if (lease) this.#leases.push(lease);
    const chain = chainOf(lease?.layer).reverse();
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

  /** One layer alone. */
  async layer(id: string): Promise<OutgoingLayer> {
    const lease = await Lease.take(this.#store, id, this.#task.signal);
    this.#leases.push(lease);
    return this.#layerBlob(lease.layer);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const lease of this.#leases.splice(0)) lease[Symbol.dispose]();
    await this.#staging?.[Symbol.asyncDispose]();
  }

  async #layerBlob(layer: ResolvedLayer): Promise<OutgoingLayer> {
    const { id, tar } = layer.record;
    const read = (): Chunks =>
      track(
        layerTar(this.#store, layer, this.#task),
        { phase: 'write', id: tar?.digest ?? id, total: tar?.size },
        this.#options,
      );
    if (tar && (this.#options.compression ?? 'none') === 'none') return { ...tar, diffId: tar.digest, chunks: read };

    // A tar's header states the size ahead, and here only writing the blob tells it.
    this.#staging ??= await this.#store.stage(this.#task.signal);
    const path = join(this.#staging.path, id);
    const [plain, packed] = [new Digester(), new Digester()];
    await using file = await open(path, 'wx', 0o600);
    await fillFile(file, packed.tap(compress(tar ? read() : plain.tap(read()), this.#options)), this.#task.signal);
    async function* chunks(): Chunks {
      await using spooled = await open(path);
      yield* readRange(spooled, 0);
    }
    return { digest: packed.digest, size: packed.size, diffId: tar?.digest ?? plain.digest, chunks };
  }
}
