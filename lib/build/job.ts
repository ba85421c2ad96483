// What all the stages of one build share, and what the build holds in the store.
import { randomUUID } from 'node:crypto';
import { latestTime } from '../archive/pack/output.js';
import { OvermountError } from '../common/errors.js';
import { track } from '../common/progress.js';
import { quote } from '../common/text.js';
import type { TaskContext } from '../drivers/driver.js';
import { onDisk } from '../drivers/ownership/mapping.js';
import { parseConfig, platformOf } from '../oci/config.js';
import { formatPlatform, hostPlatform, type Platform, parsePlatform, platformDistance } from '../oci/platform.js';
import { mountLayer } from '../store/mounts/mount.js';
import { type Image, stageImage } from '../store/objects/image.js';
import type { Repository } from '../store/objects/repository.js';
import { storeOf } from '../store/objects/stored-object.js';
import { resolveName } from '../store/records/names.js';
import type { ResolvedLayer } from '../store/records/records.js';
import type { Store } from '../store/store.js';
import { Lease } from '../store/transactions/lease.js';
import { removeObjects } from '../store/transactions/removal.js';
import { Transaction } from '../store/transactions/transaction.js';
import { type RegistrySettings, resolveSettings } from '../transports/registry/options.js';
import { pull } from '../transports/registry/pull.js';
import { Arguments } from './language/arguments.js';
import type { BuildOptions } from './options.js';
import type { Origin, SourceTree } from './steps/copy-parts.js';
import type { Workspace } from './steps/workspace.js';

export class Job implements AsyncDisposable {
  readonly id = randomUUID();
  readonly options: BuildOptions;
  readonly store: Store;
  readonly task: TaskContext;
  readonly args: Arguments;
  readonly http: RegistrySettings;
  /** Undefined unless one was asked for. */
  readonly platform: Platform | undefined;
  readonly #repo: Repository;
  readonly #exclude: readonly string[];
  readonly #mtimeNs: bigint | undefined;
  readonly #leases: Lease[] = [];
  readonly #sealed: string[] = [];
  readonly #images = new Map<string, Image>();

  constructor(repo: Repository, options: BuildOptions, exclude: readonly string[]) {
    this.#repo = repo;
    this.#exclude = exclude;
    this.#mtimeNs = latestTime({ sourceDateEpoch: options.timestamp });
    this.options = options;
    this.store = storeOf(repo);
    this.task = this.store.task(options);
    this.http = resolveSettings(options);
    this.platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
    this.args = new Arguments(options.args ?? {}, this.platform ?? hostPlatform());
  }

  /** The time that everything is to have, if there is one. */
  get fixedTime(): string | undefined {
    return this.#mtimeNs === undefined
      ? undefined
      : new Date(Number(this.#mtimeNs / 1_000_000n)).toISOString().replace('.000', '');
  }

  context(): Origin {
    return { path: this.options.context, exclude: this.#exclude, label: 'the build context' };
  }

  /** A mounted tree, whose owners are the host's. */
  originAt(path: string, label: string): Origin {
    return { path, label, ...onDisk(this.store.mapping) };
  }

  sourceTreeOf(top: ResolvedLayer | undefined, label: string): SourceTree {
    return {
      identity: top?.sealed ? top.record.id : undefined,
      open: async () => {
        const mount = top && (await mountLayer(this.store, top.record.id, { signal: this.task.signal }));
        const close = async (): Promise<void> => mount?.close();
        return { ...this.originAt(mount?.path ?? this.store.path('empty'), label), [Symbol.asyncDispose]: close };
      },
    };
  }

  /** Kept in the store until the build ends. */
  async lease(id: string): Promise<ResolvedLayer> {
    const lease = await Lease.take(this.store, id, this.task.signal);
    this.#leases.push(lease);
    return lease.layer;
  }

  /** From the repository, or pulled. */
  async image(name: string, platform = this.platform): Promise<Image> {
    const key = JSON.stringify([name, platform]);
    if (!this.#images.has(key)) this.#images.set(key, await this.#find(name, platform));
    return this.#images.get(key) as Image;
  }

  /** Makes a layer of a workspace's changes, and disposes of the workspace. */
  async seal(workspace: Workspace, parent: ResolvedLayer | undefined): Promise<ResolvedLayer> {
    await using transaction = await Transaction.begin(this.store, this.task);
    const chunks = track(workspace.changes(this.#mtimeNs), { phase: 'write', id: 'layer' }, this.options);
    const layer = await transaction.addLayers(
      [{ label: 'of this step', committed: true, open: async () => ({ chunks }) }],
      parent,
    );
    // First, so that its files need never reach the disk.
    await workspace[Symbol.asyncDispose]();
    await transaction.commit();
    this.#sealed.push((layer as ResolvedLayer).record.id);
    return await this.lease((layer as ResolvedLayer).record.id);
  }

  async publish(top: ResolvedLayer | undefined, config: Buffer, names: readonly string[]): Promise<string> {
    await using transaction = await Transaction.begin(this.store, this.task);
    const id = await stageImage(transaction, top, { config, names });
    await transaction.commit();
    return id;
  }

  /** Without `layers`, those that no image has come to use are no cache either, and go. */
  async [Symbol.asyncDispose](): Promise<void> {
    for (const lease of this.#leases) lease[Symbol.dispose]();
    if (this.options.layers || this.#sealed.length === 0) return;
    await removeObjects(this.store, async (removal) => {
      for (const id of new Set(this.#sealed.toReversed())) await removal.takeIfUnused(id);
    });
  }

  async #find(name: string, platform: Platform | undefined): Promise<Image> {
    const { pull: policy = 'missing' } = this.options;
    // A short name that happens to begin an ID is still a name.
    const isId = /^(sha256:)?[0-9a-f]{12,64}$/.test(name);
    const isKnown = isId || name.includes('@') || (await resolveName(this.store, 'image', name));
    const local = isKnown && (isId || policy !== 'always') ? await this.#repo.images.find(name) : undefined;
    const own = local && platformOf(parseConfig(await local.rawConfig(), `the config of ${quote(name)}`));
    if (local && !(platform && own && platformDistance(platform, own) === Infinity)) return local;
    if (policy !== 'never' && !isId) return pull(this.#repo, name, { ...this.options, platform });
    const which = local && platform ? ` for ${formatPlatform(platform)}` : '';
    throw new OvermountError(
      'NOT_FOUND',
      `no image${which} is known as ${quote(name)}${isId ? '' : ', and pulling is off'}`,
    );
  }
}
