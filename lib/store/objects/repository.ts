import { mkdtemp, open } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { OvermountError, operation } from '../../common/errors.js';
import { expectPath, expectString, expectStrings, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions, TaskOptions } from '../../common/progress.js';
import { Input, type Source } from '../../common/source.js';
import { quote } from '../../common/text.js';
import type { DriverName } from '../../drivers/index.js';
import { toOciConfig } from '../../oci/config.js';
import { expectAddon } from '../../sys/addon.js';
import { Scratch } from '../../sys/mounts/scratch.js';
import { type DirectoryMountOptions, mountDirectories } from '../mounts/directory-mount.js';
import type { Mount } from '../mounts/mount.js';
import { openWith, type RepositoryOptions } from '../options.js';
import { namesFrom, resolveName } from '../records/names.js';
import type { ResolvedLayer } from '../records/records.js';
import { randomId } from '../records/schema.js';
import type { Store } from '../store.js';
import { makeRepositoryDirectory, makeTemporaryDirectory, type TemporaryRepositoryOptions } from '../temporary.js';
import { sourceFrom } from '../transactions/seal.js';
import { Transaction } from '../transactions/transaction.js';
import { Collection, loader } from './collection.js';
import type { NewImageOptions } from './container.js';
import { Containers } from './container-collection.js';
import { configFor, getImage, Image, stageImage } from './image.js';
import { getLayer, Layer } from './layer.js';
import { bind } from './stored-object.js';

/** The options for a new layer. */
export interface CreateLayerOptions {
  /** The layer beneath the new one, or its name or ID. Default: none. */
  parent?: Layer | string | undefined;
  /** One or more names. `gc` removes a sealed layer that has no name and that nothing uses. Default: none. */
  name?: string | readonly string[] | undefined;
  /** With false, it is an error if a layer already has the ID. Default: false. */
  overwrite?: boolean;
}

/** A way to get images into a repository. */
export interface Importer {
  /** Reads images into the repository, and gives the top layer of each. */
  import(repo: Repository, source: Source, options: TaskOptions): Promise<Layer[]>;
}

/** A way to get an image out of a repository. */
export interface Exporter {
  /** Gives a stream of the image whose top layer is `layer`, with `tags` as its names. */
  export(repo: Repository, layer: Layer, tags: string[], options: TaskOptions): Readable | Promise<Readable>;
}

/** The local store: a directory of layers, images and containers. Any number of processes may have it open. */
export class Repository implements AsyncDisposable {
  /** The repository's absolute path. */
  readonly path: string;
  /** The driver that the repository was made with. */
  readonly driver: DriverName;
  /** Finds and lists layers. `createLayer` and `createLayerFromAsset` make them. */
  readonly layers: Collection<Layer>;
  /** Finds and lists images. `load`, `pull`, `build`, `newImage` and a commit make them. */
  readonly images: Collection<Image>;
  /** Makes, finds and lists containers. */
  readonly containers: Containers;
  readonly #store: Store;
  /** Of a temporary repository: the directory that goes when it is closed. */
  readonly #temporaryDirectory: AsyncDisposable | undefined;
  #scratch: Promise<Scratch> | undefined;

  /** @internal */
  static of(store: Store): Repository {
    return new Repository(store);
  }

  private constructor(store: Store, temporaryDirectory?: AsyncDisposable) {
    bind(this, store);
    this.#store = store;
    this.#temporaryDirectory = temporaryDirectory;
    this.path = store.root;
    this.driver = store.driver.name as DriverName;
    this.layers = new Collection(store, 'layer', loader(store, 'layer', Layer));
    this.images = new Collection(store, 'image', loader(store, 'image', Image));
    this.containers = new Containers(store, this.images);
  }

  /** Opens a repository, or makes one in a directory that is new or empty. */
  static open(path: string, options: RepositoryOptions = {}): Promise<Repository> {
    return operation('open', async () => {
      checkOptions('Repository.open', options);
      expectAddon();
      return new Repository(await openWith(path, options));
    });
  }

  /**
   * Makes a repository that is removed when it is closed, or else by the first `gc` after this process ends. Here
   * `sync` defaults to false. If the disk cannot hold an overlay, the repository gets a tmpfs of its own.
   */
  static temporary(options: TemporaryRepositoryOptions = {}): Promise<Repository> {
    return operation('temporary', async () => {
      checkOptions('Repository.temporary', options);
      expectAddon();
      const parent = expectPath('options.directory', options.directory ?? tmpdir());
      const temporaryDirectory = await makeTemporaryDirectory(parent);
      try {
        const path = join(temporaryDirectory.path, 'store');
        await makeRepositoryDirectory(path, options);
        return new Repository(await openWith(path, { ...options, sync: options.sync ?? false }), temporaryDirectory);
      } catch (error) {
        await temporaryDirectory[Symbol.asyncDispose]();
        throw error;
      }
    });
  }

  /** Whether the driver is `virtual`, which keeps tars and cannot mount. */
  isVirtual(): boolean {
    return !this.#store.driver.mounter;
  }

  /**
   * Makes an open (writable) layer, with a random ID unless one is given. With `overwrite`, an existing layer of that
   * ID and its files are discarded.
   */
  createLayer(id: string = randomId(), options: CreateLayerOptions = {}): Promise<Layer> {
    const store = this.#store;
    return operation('createLayer', async () => {
      checkOptions('repository.createLayer', options, this.#store);
      const key = { kind: 'layer', id: expectString('id', id) } as const;
      await using transaction = await Transaction.begin(store);
      await transaction.addOpenLayer(id, await this.#parent(transaction, options), { mapping: store.mapping });
      transaction.addNames(key, namesFrom('layer', options.name));
      await transaction.commit(async (removal) => {
        if (options.overwrite) await removal.takeOrRefuse(key);
      });
      return await getLayer(store, id);
    });
  }

  /**
   * Makes a sealed layer from a tar. Its ID is its OCI chain ID. With `overwrite`, an equal layer that already exists
   * is returned.
   */
  createLayerFromAsset(source: Source, options: CreateLayerOptions & ReadOptions = {}): Promise<Layer> {
    return operation('createLayerFromAsset', async () => {
      checkOptions('repository.createLayerFromAsset', options, this.#store);
      await using input = new Input(source, options.signal);
      await input.open();
      await using transaction = await Transaction.begin(this.#store, options);
      const parent = await this.#parent(transaction, options);
      const top = await transaction.addLayers([sourceFrom(input)], parent, !options.overwrite);
      const { id } = (top as ResolvedLayer).record;
      transaction.addNames({ kind: 'layer', id }, namesFrom('layer', options.name));
      await transaction.commit();
      return await getLayer(this.#store, id);
    });
  }

  /**
   * Makes an image from a layer and all the layers beneath it. Its config starts from the one that was saved with the
   * layer.
   */
  newImage(top: Layer | string, options: Pick<NewImageOptions, 'name' | 'config'> = {}): Promise<Image> {
    return operation('newImage', async () => {
      checkOptions('repository.newImage', options, this.#store);
      const layer = await this.layers.get(top);
      const document = toOciConfig({ ...(await layer.config()), ...options.config });
      await using transaction = await Transaction.begin(this.#store);
      const resolved = await transaction.lease(layer.id);
      const names = namesFrom('image', options.name);
      const id = await stageImage(transaction, resolved, { config: configFor(resolved, document), names });
      await transaction.commit();
      return await getImage(this.#store, id);
    });
  }

  /** Describes an overlay of any directories. Call `open` on the result to mount it. */
  newMount(options: DirectoryMountOptions): Mount {
    checkOptions('repository.newMount', options, this.#store);
    return mountDirectories(this.#store, options);
  }

  /** Names a layer or an image. If another one has the name, that one loses it. */
  async addTag(name: string, target: Layer | Image): Promise<void> {
    await (await (target instanceof Image ? this.images.get(target) : this.layers.get(target))).names.add(name);
  }

  /** Gives the layer that has a name, or else the top layer of the image that has it. */
  getTag(name: string): Promise<Layer> {
    return operation('getTag', async () => {
      const owner = await this.#tagged(name);
      const layer = owner instanceof Image ? (await owner.layers()).at(-1) : owner;
      if (!layer) throw new OvermountError('INVALID_LAYER', `the image ${quote(name)} has no layers`);
      return layer;
    });
  }

  /** Takes a name from the layer or the image that has it. The layer or image stays. */
  removeTag(name: string): Promise<void> {
    return operation('removeTag', async () => (await this.#tagged(name)).names.remove(name));
  }

  /** Reads images with an importer, and gives the top layer of each. */
  async import(importer: Importer, source: Source, options: TaskOptions = {}): Promise<Layer[]> {
    checkOptions('repository.import', options, this.#store);
    if (typeof importer?.import !== 'function') throw wrongArgument('importer', 'an Importer', importer);
    return importer.import(this, source, options);
  }

  /** Writes a layer and all beneath it with an exporter, as an image named by `tags`. */
  async export(
    exporter: Exporter,
    layer: Layer | string,
    tags: string[] = [],
    options: TaskOptions = {},
  ): Promise<Readable> {
    checkOptions('repository.export', options, this.#store);
    if (typeof exporter?.export !== 'function') throw wrongArgument('exporter', 'an Exporter', exporter);
    return exporter.export(this, await this.layers.get(layer), expectStrings('tags', tags), options);
  }

  /** Makes an empty directory on the repository's filesystem. It is removed when the repository is closed. */
  tempDir(): Promise<string> {
    return operation('tempDir', async () => {
      this.#scratch ??= this.#store.stage().then(
        (staging) => {
          this.#store.owned.add(staging);
          return staging;
        },
        (error) => {
          this.#scratch = undefined;
          throw error;
        },
      );
      return mkdtemp(`${(await this.#scratch).path}/`);
    });
  }

  /** Like `tempDir`, but makes an empty file. */
  tempFile(): Promise<string> {
    return operation('tempFile', async () => {
      const path = join(await this.tempDir(), 'file');
      await (await open(path, 'wx', 0o600)).close();
      return path;
    });
  }

  /**
   * Closes the mounts that are not persistent, and removes the temporary containers that were made through this object.
   * If a mount is busy this fails, and may be called again. A temporary repository is removed completely, busy or not.
   */
  close(): Promise<void> {
    return operation('close', async () => {
      const failures: unknown[] = [];
      const owned = [...this.#store.owned].reverse();
      // Temporary directories go last, and not from under a mount that is still there.
      for (const item of owned.toSorted((a, b) => Number(a instanceof Scratch) - Number(b instanceof Scratch))) {
        if (item instanceof Scratch && failures.length > 0) break;
        await Promise.resolve(item[Symbol.asyncDispose]()).then(
          () => this.#store.owned.delete(item),
          (error) => failures.push(error),
        );
      }
      if (this.#temporaryDirectory && !this.#store.closed) await this.#removeDirectory(this.#temporaryDirectory);
      else if (failures.length > 0) throw failures[0];
      this.#store.closed = true;
    });
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** What could not be closed goes with the rest. */
  async #removeDirectory(temporaryDirectory: AsyncDisposable): Promise<void> {
    await temporaryDirectory[Symbol.asyncDispose]();
    for (const item of this.#store.owned) await Promise.resolve(item[Symbol.asyncDispose]()).catch(() => {});
    this.#store.owned.clear();
  }

  async #parent(transaction: Transaction, { parent }: CreateLayerOptions): Promise<ResolvedLayer | undefined> {
    return parent === undefined ? undefined : transaction.lease((await this.layers.get(parent)).id);
  }

  async #tagged(name: string): Promise<Layer | Image> {
    await this.#store.settled();
    const layer = await resolveName(this.#store, 'layer', expectString('name', name));
    if (layer) return getLayer(this.#store, layer.id);
    const image = await resolveName(this.#store, 'image', name);
    if (image) return getImage(this.#store, image.id);
    throw new OvermountError('TAG_DOES_NOT_EXIST', `the tag ${quote(name)} does not exist`);
  }
}
