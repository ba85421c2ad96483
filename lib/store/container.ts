import { join } from 'node:path';
import type { Change } from '../archive/differ.js';
import { cannotMount } from '../drivers/driver.js';
import { OvermountError, operation } from '../errors.js';
import { expectString } from '../expect.js';
import { type ImageConfig, toOciConfig } from '../oci/config.js';
import type { TaskOptions } from '../progress.js';
import { Collection, loader } from './collection.js';
import { layerTar } from './content.js';
import { type ReleaseOptions, releaseShare } from './holds.js';
import { configFor, getImage, type Image, stageImage } from './image.js';
import { getLayer, type Layer } from './layer.js';
import { type Mount, type MountOptions, mountLayer } from './mount.js';
import { normalizeName } from './names.js';
import { StoredObject, storeOf } from './object.js';
import { type ContainerRecord, getRecord, hasObject } from './records.js';
import { removeObjects } from './removal.js';
import { randomId, type Store } from './store.js';
import { Transaction, type WriteOptions } from './transaction.js';

/** How a new image is named and described. */
export interface NewImageOptions extends WriteOptions {
  name?: string;
  /** Fields to set. Each replaces the field of the same name whole. */
  config?: ImageConfig;
  /** A note for the image's history. */
  message?: string;
}

/** The names, config and history step that options ask for. Checked early, so that a typo costs no work. */
export function describeImage(base: ImageConfig, options: NewImageOptions, command: string) {
  const names = options.name === undefined ? [] : [normalizeName('image', options.name)];
  const config = { ...base, created: new Date().toISOString(), ...options.config };
  const comment = options.message === undefined ? undefined : expectString('options.message', options.message);
  const step = { created: config.created, created_by: command, author: options.config?.author, comment };
  return { names, step, document: toOciConfig({ ...config, extra: { ...base.extra, ...options.config?.extra } }) };
}

/** An open layer on top of an image. */
export class Container extends StoredObject {
  readonly imageId: string;
  readonly layerId: string;

  /** @internal */
  constructor(store: Store, record: ContainerRecord) {
    super(store, 'container', record);
    this.imageId = record.image;
    this.layerId = record.layer;
  }

  image(): Promise<Image> {
    return getImage(storeOf(this), this.imageId);
  }

  layer(): Promise<Layer> {
    return getLayer(storeOf(this), this.layerId);
  }

  /** Mounts it, writable. */
  mount(options: MountOptions = {}): Promise<Mount> {
    return mountLayer(storeOf(this), this.layerId, options);
  }

  /** Undoes one persistent mount, and says whether others keep it mounted. Not being mounted is no error. */
  unmount(options: ReleaseOptions = {}): Promise<boolean> {
    return operation('unmount', () => releaseShare(storeOf(this), this.layerId, undefined, options));
  }

  /** How its files differ from its image's, sorted. It need not be mounted. */
  async changes(options: Pick<TaskOptions, 'signal'> = {}): Promise<Change[]> {
    return (await this.layer()).changes({ signal: options.signal });
  }

  /** A directory for the caller's own files. It lasts as long as the container. */
  dataDirectory(): Promise<string> {
    return this.#directory('dataDirectory', (store) => join(store.directory('container', this.id), 'userdata'));
  }

  /** A directory for sockets, PID files and the like. After a reboot it is a new, empty one. */
  runDirectory(): Promise<string> {
    return this.#directory('runDirectory', (store) => store.runDirectory(this.id));
  }

  /** Makes an image with one more layer than the container's own. It may be mounted, but should not be changing. */
  commit(options: NewImageOptions = {}): Promise<Image> {
    const store = storeOf(this);
    return operation('commit', async () => {
      // These describe how the base was committed, and would be untrue of the new image.
      if (!(await hasObject(store, { kind: 'image', id: this.imageId })) && (await this.exists())) {
        const advice = "load it again, or keep the container's files with export and import";
        throw new OvermountError('DAMAGED', `the container's image ${this.imageId} is missing; ${advice}`);
      }
      const { id, parent, comment, container, containerConfig, dockerVersion, ...base } = await (
        await this.image()
      ).config();
      const { names, document, step } = describeImage(base, options, 'overmount commit');
      await using transaction = await Transaction.begin(store, options);
      const layer = await transaction.lease(this.layerId);
      const source = {
        label: this.layerId,
        committed: true as const,
        open: async () => ({ chunks: layerTar(store, layer, store.work(options)) }),
      };
      const top = await transaction.addLayers([source], layer.parent);
      const imageId = await stageImage(transaction, top, { config: configFor(top, document, step), names });
      await transaction.commit();
      return await getImage(store, imageId);
    });
  }

  /** Deletes it and its changes. Refuses, saying why, if it is mounted. */
  remove(): Promise<void> {
    const store = storeOf(this);
    return operation('remove', async () => {
      await removeObjects(store, async (removal) => {
        if (!(await hasObject(store, this.key))) return;
        await removal.refuse(this.key, await removal.obstacle(this.key));
        removal.take(this.key);
        const layer = { kind: 'layer', id: this.layerId } as const;
        if (!(await hasObject(store, layer))) return;
        await removal.refuse(this.key, await removal.obstacle(layer));
        removal.take(layer);
      });
    });
  }

  #directory(name: string, pathIn: (store: Store) => string): Promise<string> {
    const store = storeOf(this);
    return operation(name, () =>
      store.locked(async () => {
        await getRecord(store, 'container', this.id);
        await store.makeDirectory(pathIn(store));
        return pathIn(store);
      }),
    );
  }
}

export class Containers extends Collection<Container> {
  readonly #store: Store;
  readonly #images: Collection<Image>;

  /** @internal */
  constructor(store: Store, images: Collection<Image>) {
    super(
      store,
      'container',
      loader(store, 'container', (record) => new Container(store, record)),
    );
    this.#store = store;
    this.#images = images;
  }

  create(image: Image | string, options: { name?: string; signal?: AbortSignal } = {}): Promise<Container> {
    const store = this.#store;
    return operation('containers.create', async () => {
      if (store.driver.name === 'virtual') throw cannotMount();
      const { id: imageId, layerId } = await this.#images.get(image);
      await using transaction = await Transaction.begin(store, { signal: options.signal });
      const id = randomId();
      await transaction.addOpenLayer(id, layerId === undefined ? undefined : await transaction.lease(layerId), id);
      const record = { id, image: imageId, layer: id, created: new Date().toISOString() };
      await transaction.addObject('container', record, options.name === undefined ? [] : [options.name]);
      await transaction.commit();
      return new Container(store, record);
    });
  }
}
