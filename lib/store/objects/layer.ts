import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Change, contentSize, type Difference, toChanges } from '../../archive/diff/differ.js';
import { LayerPacker, type LayerTarOptions } from '../../archive/diff/layer-packer.js';
import type { SelectOptions } from '../../archive/select/select.js';
import { type Digest, Digester } from '../../common/digest.js';
import { ifExists, inContext, OvermountError, operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type ReadOptions, type TaskOptions, track } from '../../common/progress.js';
import { type Destination, Output } from '../../common/sink.js';
import { drain, Input, type Source } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { chainOf } from '../../drivers/index.js';
import { fromOciConfig, type ImageConfig, parseConfig, toOciConfig } from '../../oci/config.js';
import { type CompressionOptions, compress } from '../../tar/compression/compression.js';
import { decompress } from '../../tar/compression/decompress.js';
import { fill } from '../fill.js';
import { compareLayers, diffTar, layerTar } from '../layer-tars.js';
import { mountPathOf } from '../mounts/hold-files.js';
import { type ForceUnmountOptions, releaseHold } from '../mounts/holds.js';
import { type Mount, type MountOptions, mountLayer } from '../mounts/mount.js';
import { knownBlobs } from '../records/blobs.js';
import { unlessGone } from '../records/record-file.js';
import { getRecord, type LayerRecord, requireOwn, resolveLayer } from '../records/records.js';
import type { Store } from '../store.js';
import { Lease, type LeaseOptions } from '../transactions/lease.js';
import { type Removal, type RemoveOptions, removeObjects } from '../transactions/removal.js';
import type { LayerBlob } from '../transactions/seal.js';
import { StoredObject, storeOf } from './stored-object.js';

/** The options for listing a layer's changes. */
export interface SinceOptions extends Pick<TaskOptions, 'signal'> {
  /** The layer to compare with, which may be any layer. With null, every file counts as added. Default: the parent. */
  since?: Layer | null;
}

/** The options of `layer.pack` and `exportChanges`. */
export interface PackLayerOptions extends SinceOptions, TaskOptions, CompressionOptions, LayerTarOptions {}

/** The options of `layer.unpack`. */
export interface UnpackLayerOptions extends ReadOptions, SelectOptions {}

/**
 * A set of changes over at most one parent layer. A sealed layer came from a tar, and never changes. An open layer is
 * writable; do not change it while other layers are mounted on top of it.
 */
export class Layer extends StoredObject {
  /** True if the layer came from a tar, and never changes. */
  readonly sealed: boolean;
  /** The parent's ID. Undefined for a base layer. */
  readonly parentId: string | undefined;
  /** The size of a sealed layer's tar. */
  readonly size: number | undefined;
  #digest: Digest | undefined;

  /** A repository makes these. */
  constructor(...none: never);
  /** @internal */
  constructor(store: Store, record: LayerRecord);
  constructor(store: Store, record: LayerRecord) {
    super(store, 'layer', record);
    this.sealed = record.tar !== undefined;
    this.parentId = record.parent;
    this.size = record.tar?.size;
    this.#digest = record.tar?.digest;
  }

  /**
   * The digest of a sealed layer's uncompressed tar. For an open layer, the digest of the tar that this object last
   * packed or unpacked.
   */
  get digest(): Digest | undefined {
    return this.#digest;
  }

  /**
   * Where the layer's own files lie, in the driver's form: a directory, or a tar. Undefined for a layer of an
   * additional store.
   */
  get path(): string | undefined {
    const store = storeOf(this);
    if (this.additionalStore !== undefined) return undefined;
    return store.driver.content({ directory: store.directory('layer', this.id), sealed: this.sealed }).path;
  }

  /** The directory where the layer appears when it is mounted. */
  get mountPath(): string {
    return mountPathOf(storeOf(this), this.id);
  }

  /** Gives the parent, or undefined for a base layer. */
  async parent(): Promise<Layer | undefined> {
    return this.parentId === undefined ? undefined : getLayer(storeOf(this), this.parentId);
  }

  /** Gives this layer and all the layers beneath it, bottom first. */
  chain(): Promise<Layer[]> {
    const store = storeOf(this);
    return operation('chain', async () =>
      chainOf(await resolveLayer(store, this.id))
        .map(({ record }) => new Layer(store, record))
        .reverse(),
    );
  }

  /** Gives the config that was saved with this layer, if any. */
  config(): Promise<ImageConfig | undefined> {
    return operation('config', async () => {
      const bytes = await ifExists(readFile(this.#configPath()));
      return bytes && fromOciConfig(parseConfig(bytes, quote(this.#configPath())));
    });
  }

  /** Saves a config with this layer. Images that are made from the layer start from that config. */
  saveConfig(config: ImageConfig): Promise<void> {
    const store = storeOf(this);
    return operation('saveConfig', () =>
      store.locked(async () => {
        await requireOwn(store, this.key);
        await store.replaceFile(this.#configPath(), JSON.stringify(toOciConfig(config)));
      }),
    );
  }

  /**
   * Applies a tar to an open layer, including its whiteouts, and gives the tar's digest. In a virtual repository the
   * tar replaces what was there.
   */
  unpack(source: Source, options: UnpackLayerOptions = {}): Promise<Digest> {
    const store = storeOf(this);
    return operation('unpack', async () => {
      checkOptions('layer.unpack', options, storeOf(this));
      await using input = new Input(source, options.signal);
      if (this.sealed) {
        throw new OvermountError('INVALID_LAYER', `layer ${this.id} is sealed; create an open layer on top of it`);
      }
      using lease = await Lease.take(store, this.id, options.signal);
      await input.open();
      const digester = new Digester();
      try {
        const tracked = track(input, { phase: 'unpack', id: this.id, total: input.size }, options);
        const { chunks: tar } = await decompress(tracked, { limits: store.task(options).limits });
        await fill(store, lease.layer, digester.tap(tar), options);
      } catch (error) {
        throw inContext(error, `layer ${this.id}`, { layer: this.id });
      }
      this.#digest = digester.digest;
      return this.#digest;
    });
  }

  /** Writes the layer's changes as a tar, and gives the digest of that tar, uncompressed. */
  pack(destination: Destination, options: PackLayerOptions = {}): Promise<Digest> {
    return operation('pack', async () => {
      checkOptions('layer.pack', options, storeOf(this));
      return this.writeTar(destination, options);
    });
  }

  /** @internal */
  async writeTar(destination: Destination, options: PackLayerOptions): Promise<Digest> {
    const store = storeOf(this);
    using output = new Output(destination);
    const [task, packer] = [store.task(options), new LayerPacker(options)];
    using pair = await leasePair(this, options);
    const { from, layer } = pair;
    const isOwn = options.since === undefined && packer.isPlain;
    const chunks = isOwn ? layerTar(store, layer, task) : diffTar(store, from, layer, task, { packer });
    // A sealed layer's own digest is known, and is checked as it is read.
    const digester = isOwn && this.sealed ? undefined : new Digester();
    const subject = { phase: 'write', id: this.id, total: digester ? undefined : this.size } as const;
    await output.write(compress(track(digester?.tap(chunks) ?? chunks, subject, options), options), options.signal);
    const digest = digester?.digest ?? (this.#digest as Digest);
    if (isOwn) this.#digest = digest;
    return digest;
  }

  /** Lists how the layer's files differ from those of its parent, or of any other layer. The list is sorted. */
  changes(options: SinceOptions = {}): Promise<Change[]> {
    return operation('changes', async () => {
      checkOptions('layer.changes', options, storeOf(this));
      return changesOf(this, options);
    });
  }

  /** Counts the bytes of file content in the layer's changes. */
  changesSize(options: SinceOptions = {}): Promise<number> {
    return operation('changesSize', async () => {
      checkOptions('layer.changesSize', options, storeOf(this));
      return contentSize(await compare(this, options));
    });
  }

  /** Lists each form in which a sealed layer's tar has been verified, compressed or not. */
  blobs(): Promise<LayerBlob[]> {
    const store = storeOf(this);
    return operation('blobs', async () =>
      (await knownBlobs(store, this.id)).map(({ digest, size, compression }) => ({ digest, size, compression })),
    );
  }

  /**
   * Computes the digest from the files as they are now. For a sealed layer the result differs from `digest` only if the
   * layer is damaged.
   */
  loadDigest(options: Pick<TaskOptions, 'signal'> = {}): Promise<Digest> {
    const [store, { signal }] = [storeOf(this), options];
    return operation('loadDigest', async () => {
      checkOptions('layer.loadDigest', options, store);
      using lease = await Lease.take(store, this.id, signal);
      const { layer } = lease;
      const digester = new Digester();
      const stored = layer.foreign?.tar() ?? store.driver.read(layer);
      await drain(digester.tap(stored ?? diffTar(store, layer.parent, layer, store.task({ signal }))), signal);
      if (!this.sealed) this.#digest = digester.digest;
      return digester.digest;
    });
  }

  /** Mounts the layer over its parents: writable if it is open, and read-only if it is sealed. */
  mount(options: MountOptions = {}): Promise<Mount> {
    checkOptions('layer.mount', options, storeOf(this));
    return mountLayer(storeOf(this), this.id, options);
  }

  /**
   * Undoes one persistent mount, and gives true if others still keep the layer mounted. It is not an error if the layer
   * is not mounted.
   */
  unmount(options: ForceUnmountOptions = {}): Promise<boolean> {
    return operation('unmount', () => {
      checkOptions('layer.unmount', options, storeOf(this));
      return releaseHold(storeOf(this), this.id, undefined, options);
    });
  }

  /**
   * Removes the layer. It fails, saying why, if something is built on the layer, or if it is mounted and `force` is not
   * set.
   */
  remove(options: RemoveOptions = {}): Promise<void> {
    const store = storeOf(this);
    return operation('remove', async () => {
      checkOptions('layer.remove', options, storeOf(this));
      const choose = async (removal: Removal): Promise<void> => {
        await unlessGone(requireOwn(store, this.key));
        await removal.takeOrRefuse(this.key);
      };
      await removeObjects(store, choose, { force: options?.force });
    });
  }

  #configPath(): string {
    return join(storeOf(this).directory('layer', this.id), 'config.json');
  }
}

export function getLayer(store: Store, id: string): Promise<Layer> {
  return operation('layers.get', async () => new Layer(store, await getRecord(store, 'layer', id)));
}

/** A layer and the one to compare it with, kept in the store until this is disposed of. */
async function leasePair(subject: Layer, { since, signal }: SinceOptions, how?: LeaseOptions) {
  const store = storeOf(subject);
  if (since != null && !(since instanceof Layer && storeOf(since).root === store.root)) {
    throw wrongArgument('options.since', "one of this repository's layers", since);
  }
  const lease = await Lease.take(store, subject.id, signal, how);
  const other = since
    ? await Lease.take(store, since.id, signal, how).catch((error) => {
        lease[Symbol.dispose]();
        throw error;
      })
    : undefined;
  const release = (): void => {
    for (const each of [lease, other]) each?.[Symbol.dispose]();
  };
  return {
    layer: lease.layer,
    from: since === undefined ? lease.layer.parent : other?.layer,
    [Symbol.dispose]: release,
  };
}

export async function changesOf(layer: Layer, options: SinceOptions): Promise<Change[]> {
  return toChanges(await compare(layer, options));
}

async function compare(subject: Layer, options: SinceOptions): Promise<Difference[]> {
  const store = storeOf(subject);
  const task = store.task(options);
  using pair = await leasePair(subject, options, { provisional: true });
  using viewer = store.driver.viewer(task);
  return await compareLayers(viewer, pair.from, pair.layer, task);
}
