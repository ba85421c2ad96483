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
import { chainOf } from '../../drivers/driver.js';
import { fromOciConfig, type ImageConfig, parseConfig, toOciConfig } from '../../oci/config.js';
import { type CompressionOptions, compress, decompress } from '../../tar/compression/compression.js';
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

/** What a layer is compared with. */
export interface SinceOptions extends Pick<TaskOptions, 'signal'> {
  /** Compare with this layer, which may be any, instead of with the parent. With null, everything counts as added. */
  since?: Layer | null;
}

/** What `layer.pack` takes. */
export interface PackLayerOptions extends SinceOptions, TaskOptions, CompressionOptions, LayerTarOptions {}

/** What `layer.unpack` takes. */
export interface UnpackLayerOptions extends ReadOptions, SelectOptions {}

/**
 * A set of changes over at most one parent. A sealed layer came from a tar and never changes. An open one is
 * writable, and should be left alone while other layers are mounted on top of it.
 */
export class Layer extends StoredObject {
  /** It came from a tar, and never changes. */
  readonly sealed: boolean;
  /** Undefined for a base layer. */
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

  /** Of a sealed layer's uncompressed tar. For an open one, of the tar that last went through this object. */
  get digest(): Digest | undefined {
    return this.#digest;
  }

  /** The layer's own files, in the driver's form, or its tar if it is kept packed. Undefined in an additional store. */
  get path(): string | undefined {
    const store = storeOf(this);
    if (this.additionalStore !== undefined) return undefined;
    return store.driver.content({ directory: store.directory('layer', this.id), sealed: this.sealed }).path;
  }

  /** Where it appears when mounted. */
  get mountPath(): string {
    return mountPathOf(storeOf(this), this.id);
  }

  /** Undefined for a base layer. */
  async parent(): Promise<Layer | undefined> {
    return this.parentId === undefined ? undefined : getLayer(storeOf(this), this.parentId);
  }

  /** This layer and all beneath it, bottom first. */
  chain(): Promise<Layer[]> {
    const store = storeOf(this);
    return operation('chain', async () =>
      chainOf(await resolveLayer(store, this.id))
        .map(({ record }) => new Layer(store, record))
        .reverse(),
    );
  }

  /** The config that was saved with this layer, if any. */
  config(): Promise<ImageConfig | undefined> {
    return operation('config', async () => {
      const bytes = await ifExists(readFile(this.#configPath()));
      return bytes && fromOciConfig(parseConfig(bytes, quote(this.#configPath())));
    });
  }

  /** Images made from this layer start from this config. */
  saveConfig(config: ImageConfig): Promise<void> {
    const store = storeOf(this);
    return operation('saveConfig', () =>
      store.locked(async () => {
        await requireOwn(store, this.key);
        await store.replaceFile(this.#configPath(), JSON.stringify(toOciConfig(config)));
      }),
    );
  }

  /** Applies a tar to an open layer, whiteouts and all. In a virtual repository the tar replaces what was there. */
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
        const [tar] = await decompress(tracked, store.task(options).limits);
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
    const store = storeOf(this);
    return operation('pack', async () => {
      checkOptions('layer.pack', options, storeOf(this));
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
    });
  }

  /** How the files differ from those of the parent, or of any other layer. Sorted. */
  changes(options: SinceOptions = {}): Promise<Change[]> {
    return operation('changes', async () => {
      checkOptions('layer.changes', options, storeOf(this));
      return toChanges(await compare(this, options));
    });
  }

  /** The bytes of file content in those changes. */
  changesSize(options: SinceOptions = {}): Promise<number> {
    return operation('changesSize', async () => {
      checkOptions('layer.changesSize', options, storeOf(this));
      return contentSize(await compare(this, options));
    });
  }

  /** Each form in which a sealed layer's tar has been verified, the uncompressed one among them. */
  blobs(): Promise<LayerBlob[]> {
    const store = storeOf(this);
    return operation('blobs', async () =>
      (await knownBlobs(store, this.id)).map(({ digest, size, compression }) => ({ digest, size, compression })),
    );
  }

  /** Works the digest out from the files as they are now. For a sealed layer it differs from `digest` only if damaged. */
  loadDigest(options: Pick<TaskOptions, 'signal'> = {}): Promise<Digest> {
    const [store, { signal }] = [storeOf(this), options];
    return operation('loadDigest', async () => {
      checkOptions('layer.loadDigest', options, store);
      using lease = await Lease.take(store, this.id, signal);
      const { layer } = lease;
      const digester = new Digester();
      await drain(
        digester.tap(
          layer.foreign?.tar() ??
            store.driver.read(layer) ??
            diffTar(store, layer.parent, layer, store.task({ signal })),
        ),
        signal,
      );
      if (!this.sealed) this.#digest = digester.digest;
      return digester.digest;
    });
  }

  /** Mounts it over its parents: writable if it is open, read-only if it is sealed. */
  mount(options: MountOptions = {}): Promise<Mount> {
    checkOptions('layer.mount', options, storeOf(this));
    return mountLayer(storeOf(this), this.id, options);
  }

  /** Undoes one persistent mount, and says whether others keep it mounted. Not being mounted is no error. */
  unmount(options: ForceUnmountOptions = {}): Promise<boolean> {
    return operation('unmount', () => {
      checkOptions('layer.unmount', options, storeOf(this));
      return releaseHold(storeOf(this), this.id, undefined, options);
    });
  }

  /** Refuses, saying why, if something is built on it, or if it is mounted without `force`. */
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

async function compare(subject: Layer, options: SinceOptions): Promise<Difference[]> {
  const store = storeOf(subject);
  const task = store.task(options);
  using pair = await leasePair(subject, options, { provisional: true });
  using viewer = store.driver.viewer(task);
  return await compareLayers(viewer, pair.from, pair.layer, task);
}
