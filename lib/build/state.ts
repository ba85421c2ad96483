// What all the stages of one build share, and what the build holds in the store.

import { randomUUID } from 'node:crypto';
import { digestOf, hexOf } from '../common/digest.js';
import { track } from '../common/progress.js';
import {
  currentNames,
  emptyCacheMount,
  getImage,
  hasObject,
  type Image,
  Lease,
  leaseImage,
  noteUse,
  ownerOf,
  type Repository,
  type ResolvedLayer,
  removeObjects,
  type Store,
  stageImage,
  storeOf,
  Transaction,
  trimAfterBuild,
} from '../store/internal.js';
import { NS_PER_SECOND } from '../sys/files/file-metadata.js';
import { Slots } from '../transports/transfer/slots.js';
import { FileDigests } from './cache/file-digests.js';
import type { Instruction } from './language/instruction.js';
import type { BuildResources } from './resources.js';
import type { BuildSettings } from './settings.js';
import type { SourceTree } from './sources/source-tree.js';
import type { NewLayer } from './steps/workspace.js';

/** What an image is made from. */
export interface ImageParts {
  top: ResolvedLayer | undefined;
  config: Buffer;
}

export class BuildState implements AsyncDisposable {
  readonly id = randomUUID();
  readonly store: Store;
  readonly task: BuildResources['task'];
  /** The time that every new file is to have, if there is one. */
  readonly mtimeNs: bigint | undefined;
  readonly digests: FileDigests;
  /** The IDs of images that are removed when the build ends, unless they have a name or a user by then. */
  readonly temporaryImages = new Set<string>();
  hasAddedToCache = false;
  readonly #slots = new Slots();
  readonly #leases = new Map<string, Promise<Lease>>();
  readonly #imageLeases: Disposable[] = [];
  readonly #sealed: string[] = [];
  readonly #emptied = new Map<string, Promise<void>>();

  constructor(
    readonly repo: Repository,
    readonly options: BuildSettings,
    readonly resources: BuildResources,
    readonly context: SourceTree,
  ) {
    this.store = storeOf(repo);
    this.task = resources.task;
    this.mtimeNs = options.timestamp === undefined ? undefined : BigInt(options.timestamp) * NS_PER_SECOND;
    this.digests = new FileDigests(this.store, this.task.signal);
    this.#slots.size = options.concurrency;
  }

  /** The timestamp as a config writes it, if there is one. */
  get fixedTime(): string | undefined {
    const { timestamp } = this.options;
    return timestamp === undefined ? undefined : new Date(timestamp * 1000).toISOString().replace('.000', '');
  }

  warn(message: string, instruction?: Instruction): void {
    this.options.onWarning?.(instruction ? `${instruction.origin}, line ${instruction.line}: ${message}` : message);
  }

  /** Bounds how many steps are carried out at once. `body` must not wait for another stage. */
  async inSlot<T>(body: () => Promise<T>): Promise<T> {
    await this.#slots.take(this.task.signal);
    return body().finally(() => this.#slots.give());
  }

  /** Call it before holding a cache mount. A build that is to use no cache empties each one, once. */
  async useCacheMount(key: string): Promise<void> {
    this.hasAddedToCache = true;
    if (this.options.cache) return;
    if (!this.#emptied.has(key)) this.#emptied.set(key, emptyCacheMount(this.store, key));
    await this.#emptied.get(key);
  }

  /** Keeps a layer in the store until the build ends. */
  async lease(id: string): Promise<ResolvedLayer> {
    const lease = this.#leases.get(id) ?? Lease.take(this.store, id, this.task.signal);
    this.#leases.set(id, lease);
    lease.catch(() => this.#leases.delete(id));
    return (await lease).layer;
  }

  /** `whenRead` runs once the tar has been read, before the layer is synced. */
  async seal({ tar, ...source }: NewLayer, parent: ResolvedLayer | undefined, whenRead?: () => Promise<void>) {
    await using transaction = await Transaction.begin(this.store, this.task);
    const open = async () => ({ chunks: track(tar, { phase: 'write', id: 'layer' }, this.options) });
    const layer = await transaction.addLayers([{ ...source, label: 'of this step', committed: true, open }], parent);
    await whenRead?.();
    await transaction.commit();
    this.#sealed.push((layer as ResolvedLayer).record.id);
    return await this.lease((layer as ResolvedLayer).record.id);
  }

  /** Stores an image, gives it the names, and returns its ID. */
  async publish({ top, config }: ImageParts, names: readonly string[]): Promise<string> {
    const { store } = this;
    const id = hexOf(digestOf(config));
    await noteUse(store, id);
    // A build from the cache often gives an image that is here already, and then nothing has to be synced.
    const owners = await Promise.all(names.map((name) => ownerOf(store, 'image', name)));
    if (!owners.every((owner) => owner === id) || !(await hasObject(store, { kind: 'image', id }))) {
      await using transaction = await Transaction.begin(store, this.task);
      await stageImage(transaction, top, { config, names });
      await transaction.commit();
    }
    this.temporaryImages.delete(id);
    return id;
  }

  /** Keeps an image in the store until the build ends. Returns false if it is not there. */
  async holdImage(id: string): Promise<boolean> {
    const lease = await leaseImage(this.store, id, this.task.signal);
    if (lease) this.#imageLeases.push(lease);
    return lease !== undefined;
  }

  /** Stores the images without names, and holds them. Those that are new are among `temporaryImages`. */
  async publishTemporarily(all: readonly ImageParts[]): Promise<Image[]> {
    const images: Image[] = [];
    for (const parts of all) {
      const id = hexOf(digestOf(parts.config));
      // Twice, since a prune may take the image before it is held.
      for (let attempt = 0; !(await this.holdImage(id)) && attempt < 2; attempt++)
        this.temporaryImages.add(await this.publish(parts, []));
      images.push(await getImage(this.store, id));
    }
    return images;
  }

  /** The image may have its names by now, so a failure here is only a warning. `gc` takes what is left. */
  async [Symbol.asyncDispose](): Promise<void> {
    for (const lease of await Promise.allSettled(this.#leases.values()))
      if (lease.status === 'fulfilled') lease.value[Symbol.dispose]();
    for (const lease of this.#imageLeases) lease[Symbol.dispose]();
    await this.#removeUnused().catch((error) => this.warn(`the build's leftovers were not removed: ${error.message}`));
    await this.digests.save().catch((error) => this.warn(`the context's digests were not saved: ${error.message}`));
    if (this.hasAddedToCache && !this.options.signal?.aborted)
      await trimAfterBuild(this.store).catch((error) => this.warn(`the build cache was not trimmed: ${error.message}`));
  }

  /** Removes the temporary images and, unless the cache keeps them, the layers that no image uses. */
  async #removeUnused(): Promise<void> {
    const { store } = this;
    const layers = new Set(this.options.layers ? [] : this.#sealed.toReversed());
    if (layers.size + this.temporaryImages.size === 0) return;
    await removeObjects(store, async (removal) => {
      for (const id of this.temporaryImages) {
        const key = { kind: 'image', id } as const;
        const isUnnamed = (await hasObject(store, key)) && (await currentNames(store, key)).length === 0;
        if (isUnnamed && !(await removal.obstacle(key))) removal.take(key);
      }
      for (const id of layers) await removal.takeIfUnused(id);
    });
  }
}
