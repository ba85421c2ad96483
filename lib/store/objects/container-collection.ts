import type { IdMapOptions } from '../../archive/ownership/id-map.js';
import { operation } from '../../common/errors.js';
import { expectBoolean, expectInteger, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { expectMapping, expectQuota, type Quota, requireMounter } from '../../drivers/index.js';
import { MAX_ID } from '../../sys/files/file-metadata.js';
import { Lock } from '../../sys/files/lock.js';
import { addContainer } from '../containers/create.js';
import { expectLabel } from '../mounts/mount.js';
import { chooseMapping } from '../ownership/auto-map.js';
import type { Store } from '../store.js';
import { Transaction } from '../transactions/transaction.js';
import { Collection, loader } from './collection.js';
import { Container } from './container.js';
import type { Image } from './image.js';

/**
 * The options of `containers.create`. `uidMap` and `gidMap` replace the repository's maps. If only one is given it
 * serves for both, and empty maps mean the host's own IDs.
 */
export interface CreateContainerOptions extends Pick<TaskOptions, 'signal'>, IdMapOptions, Quota {
  /** One or more names. A name that another container has is an error. Default: none. */
  name?: string | readonly string[] | undefined;
  /**
   * Map the container to IDs from the repository's `idPool` that no other container has: as many as its image needs, or
   * `size`. Default: false.
   */
  autoMap?: boolean | { size: number } | undefined;
  /**
   * Remove the container when it is disposed of or the repository is closed, or else at the first `gc` after this
   * process ends. Default: false.
   */
  temporary?: boolean | undefined;
  /**
   * Never sync the container's mounts. They are faster, but after a power cut its files may be incomplete. Default: the
   * same as `temporary`.
   */
  volatile?: boolean | undefined;
  /** The SELinux context of the container's mounts. It is ignored where SELinux is off. Default: none. */
  mountLabel?: string | undefined;
}

function settingsOf(store: Store, options: CreateContainerOptions) {
  const { autoMap = false, uidMap, gidMap } = options;
  const isExplicit = uidMap !== undefined || gidMap !== undefined;
  if (autoMap && isExplicit) throw wrongArgument('options.autoMap', 'left out beside uidMap and gidMap', autoMap);
  const [temporary, quota] = [expectBoolean('options.temporary', options.temporary ?? false), expectQuota(options)];
  return {
    autoSize:
      typeof autoMap === 'boolean' ? undefined : expectInteger('options.autoMap.size', autoMap?.size, MAX_ID, 1),
    mapping: isExplicit ? expectMapping(options) : store.mapping,
    volatile: expectBoolean('options.volatile', options.volatile ?? temporary) || undefined,
    label: expectLabel(options.mountLabel),
    quota: quota.size === undefined && quota.inodes === undefined ? undefined : quota,
    temporary,
  };
}

/** The containers of a repository. */
export class Containers extends Collection<Container> {
  readonly #store: Store;
  readonly #images: Collection<Image>;

  /** @internal */
  constructor(store: Store, images: Collection<Image>) {
    super(store, 'container', loader(store, 'container', Container));
    this.#store = store;
    this.#images = images;
  }

  /** Makes a container: a writable layer on top of an image. */
  async create(image: Image | string, options: CreateContainerOptions = {}): Promise<Container> {
    checkOptions('containers.create', options, this.#store);
    return this.add(image, options);
  }

  /** @internal */
  add(image: Image | string, options: CreateContainerOptions): Promise<Container> {
    const store = this.#store;
    return operation('containers.create', async () => {
      requireMounter(store.driver);
      const [{ autoSize, temporary, ...settings }, { signal }] = [settingsOf(store, options), options];
      const { id: imageId, layerId } = await this.#images.get(image);
      await using transaction = await Transaction.begin(store, { signal });
      const parent = layerId === undefined ? undefined : await transaction.lease(layerId, { provisional: true });
      // Held until the container is in the store, where the next one to choose will see its IDs.
      using turn = options.autoMap ? await Lock.acquire(store.path('containers'), { signal }) : undefined;
      const mapping = turn ? await chooseMapping(store, parent, autoSize, store.task({ signal })) : settings.mapping;
      const wanted = { imageId, parent, settings: { ...settings, mapping }, name: options.name, temporary };
      return new Container(store, await addContainer(store, transaction, wanted));
    });
  }
}
