// What all the stages of one build share, and what the build holds in the store.

import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { latestTime } from '../archive/pack/output.js';
import { digestOf, hexOf } from '../common/digest.js';
import { OvermountError, offAbort, onAbort } from '../common/errors.js';
import type { JsonObject } from '../common/json.js';
import { passOn } from '../common/options/check-options.js';
import { track } from '../common/progress.js';
import { quote } from '../common/text.js';
import type { TaskContext } from '../drivers/index.js';
import { parseConfig, platformOf } from '../oci/config.js';
import { formatPlatform, hostPlatform, type Platform, platformDistance } from '../oci/platform.js';
import { emptyCacheMount } from '../store/build-cache/cache-mounts.js';
import { trimAfterBuild } from '../store/build-cache/cache-trim.js';
import { type Image, stageImage } from '../store/objects/image.js';
import type { Repository } from '../store/objects/repository.js';
import { storeOf } from '../store/objects/stored-object.js';
import { noteUse } from '../store/records/last-use.js';
import { normalizeName, ownerOf, resolveName } from '../store/records/names.js';
import { hasObject, type ResolvedLayer } from '../store/records/records.js';
import type { Store } from '../store/store.js';
import { Lease } from '../store/transactions/lease.js';
import { removeObjects } from '../store/transactions/removal.js';
import { Transaction } from '../store/transactions/transaction.js';
import type { Scratch } from '../sys/mounts/scratch.js';
import { type RegistrySettings, resolveSettings } from '../transports/registry/options.js';
import { pull } from '../transports/registry/pull.js';
import { admitStored } from '../transports/signatures/verify-image.js';
import { Slots } from '../transports/transfer/slots.js';
import { FileDigests } from './cache/file-digests.js';
import type { Instruction } from './language/instruction.js';
import type { BuildOptions } from './options.js';
import type { Secrets } from './run/secrets.js';
import { SshAgents } from './run/ssh-agents.js';
import { directoryTree, type SourceTree } from './sources/source-tree.js';
import type { NewLayer } from './steps/workspace.js';

/** What a stage begins with, and ends with. */
export interface BaseImage {
  top: ResolvedLayer | undefined;
  document: JsonObject;
  /** Stands for all that has led here. */
  key: string;
  /** Where it is an image of the repository. */
  imageId?: string | undefined;
  args?: ReadonlyMap<string, string>;
}

export function emptyImage(platform: Platform | undefined): BaseImage {
  const own = platform ?? hostPlatform();
  return { top: undefined, document: { ...own, config: { WorkingDir: '/' } }, key: formatPlatform(own) };
}

export class BuildState implements AsyncDisposable {
  readonly id = randomUUID();
  readonly store: Store;
  /** Its signal also fires when one stage fails, to stop the others. */
  readonly task: TaskContext & { signal: AbortSignal };
  readonly http: RegistrySettings;
  readonly context: SourceTree;
  /** Each step is a layer, and is looked up in the cache. */
  readonly isCaching: boolean;
  /** The time that every file is to have, if there is one. */
  readonly mtimeNs: bigint | undefined;
  readonly digests: FileDigests;
  readonly agents: SshAgents;
  /** It has added to the cache. */
  hasAddedToCache = false;
  readonly #abort = new AbortController();
  readonly #onAbort = (): void => this.#abort.abort(this.options.signal?.reason);
  readonly #slots = new Slots();
  readonly #leases = new Map<string, Promise<Lease>>();
  readonly #sealed: string[] = [];
  readonly #images = new Map<string, Promise<BaseImage>>();
  readonly #emptied = new Map<string, Promise<void>>();
  #scratch: Promise<Scratch> | undefined;

  constructor(
    readonly repo: Repository,
    readonly options: BuildOptions,
    exclude: readonly string[],
    readonly secrets: Secrets,
  ) {
    const epoch = options.args?.SOURCE_DATE_EPOCH ?? '';
    this.mtimeNs = latestTime({
      sourceDateEpoch: options.timestamp ?? (/^\d{1,11}$/.test(epoch) ? Number(epoch) : undefined),
    });
    this.store = storeOf(repo);
    this.task = { ...this.store.task(options), signal: this.#abort.signal };
    this.http = resolveSettings(options);
    this.context = directoryTree(options.context, 'the build context', exclude);
    this.isCaching = options.layers ?? Boolean(options.cacheFrom?.length || options.cacheTo?.length);
    this.digests = new FileDigests(this.store, this.task.signal);
    this.agents = new SshAgents(options.ssh);
    this.#slots.size = options.concurrency ?? Math.max(8, 2 * availableParallelism());
    setMaxListeners(0, this.task.signal);
    onAbort(options.signal, this.#onAbort);
    if (options.signal?.aborted) this.#onAbort();
  }

  get fixedTime(): string | undefined {
    if (this.mtimeNs === undefined) return undefined;
    return new Date(Number(this.mtimeNs / 1_000_000n)).toISOString().replace('.000', '');
  }

  /** For `pull` and `push`. */
  get registryOptions(): Omit<BuildOptions, 'platform'> {
    const { platform: _, ...options } = this.options;
    return { ...options, signal: this.task.signal };
  }

  /** Ends the work of every stage. */
  stop(): void {
    this.#abort.abort();
  }

  warn(message: string, instruction?: Instruction): void {
    this.options.onWarning?.(instruction ? `${instruction.origin}, line ${instruction.line}: ${message}` : message);
  }

  /** Bounds how many steps are carried out at once. `body` must not wait for another stage. */
  async inSlot<T>(body: () => Promise<T>): Promise<T> {
    await this.#slots.take(this.task.signal);
    return body().finally(() => this.#slots.give());
  }

  /** A path in staging that nothing has yet. What is put there goes when the build ends. */
  async scratchPath(): Promise<string> {
    this.#scratch ??= this.store.stage(this.task.signal);
    return join((await this.#scratch).path, randomUUID());
  }

  /** Call it before holding a cache mount. A build that is to use no cache empties each one, once. */
  async useCacheMount(key: string): Promise<void> {
    this.hasAddedToCache = true;
    if (this.options.cache !== false) return;
    if (!this.#emptied.has(key)) this.#emptied.set(key, emptyCacheMount(this.store, key));
    await this.#emptied.get(key);
  }

  /** Kept in the store until the build ends. */
  async lease(id: string): Promise<ResolvedLayer> {
    const lease = this.#leases.get(id) ?? Lease.take(this.store, id, this.task.signal);
    this.#leases.set(id, lease);
    lease.catch(() => this.#leases.delete(id));
    return (await lease).layer;
  }

  /** From the repository, or pulled. */
  image(name: string, platform: Platform | undefined): Promise<BaseImage> {
    const key = JSON.stringify([name, platform]);
    const image = this.#images.get(key) ?? this.#baseOf(name, platform);
    this.#images.set(key, image);
    return image;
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

  async publish(top: ResolvedLayer | undefined, config: Buffer, names: readonly string[]): Promise<string> {
    const { store } = this;
    const id = hexOf(digestOf(config));
    await noteUse(store, id);
    // A build from the cache often gives an image that is here already, and then nothing has to be synced.
    const owners = await Promise.all(names.map((name) => ownerOf(store, 'image', normalizeName('image', name))));
    if (owners.every((owner) => owner === id) && (await hasObject(store, { kind: 'image', id }))) return id;
    await using transaction = await Transaction.begin(store, this.task);
    await stageImage(transaction, top, { config, names });
    await transaction.commit();
    return id;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    offAbort(this.options.signal, this.#onAbort);
    await using _agents = this.agents;
    await using _scratch = await this.#scratch?.catch(() => undefined);
    for (const lease of await Promise.allSettled(this.#leases.values()))
      if (lease.status === 'fulfilled') lease.value[Symbol.dispose]();
    await this.digests.save();
    // Without the cache, the layers that no image has come to use have no use at all.
    if (!this.isCaching && this.#sealed.length > 0) {
      await removeObjects(this.store, async (removal) => {
        for (const id of new Set(this.#sealed.toReversed())) await removal.takeIfUnused(id);
      });
    }
    if (this.hasAddedToCache && !this.options.signal?.aborted)
      await trimAfterBuild(this.store).catch((error) => this.warn(`the build cache was not trimmed: ${error.message}`));
  }

  async #baseOf(name: string, platform: Platform | undefined): Promise<BaseImage> {
    if (name === 'scratch') return emptyImage(platform);
    const image = await this.#find(name, platform);
    await noteUse(this.store, image.id);
    const top = image.layerId === undefined ? undefined : await this.lease(image.layerId);
    if (top && !top.sealed)
      throw new OvermountError('INVALID_LAYER', "that image's top layer is open; save and load it first");
    const document = parseConfig(await image.rawConfig(), `the config of image ${image.id}`);
    return { top, document, key: image.id, imageId: image.id };
  }

  async #find(name: string, platform: Platform | undefined): Promise<Image> {
    const { pull: policy = 'missing' } = this.options;
    // A short name that happens to begin an ID is still a name.
    const isId = /^(sha256:)?[0-9a-f]{12,64}$/.test(name);
    const isKnown = isId || name.includes('@') || (await resolveName(this.store, 'image', name));
    const local = isKnown && (isId || policy !== 'always') ? await this.repo.images.find(name) : undefined;
    const own = local && platformOf(parseConfig(await local.rawConfig(), `the config of ${quote(name)}`));
    if (local && !(platform && own && platformDistance(platform, own) === Infinity)) {
      await admitStored(local, name, this.registryOptions);
      return local;
    }
    if (policy !== 'never' && !isId) return pull(this.repo, name, passOn({ ...this.registryOptions, platform }));
    const which = local && platform ? ` for ${formatPlatform(platform)}` : '';
    throw new OvermountError(
      'NOT_FOUND',
      `no image${which} is known as ${quote(name)}${isId ? '' : ', and pulling is off'}`,
    );
  }
}
