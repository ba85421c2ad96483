// Each layer is a transfer of its own, published as soon as it and its parent are whole. So another call, or another
// process, can build on it while the rest of the image is still on its way.

import { type Digest, digestOf, isDigest } from '../../common/digest.js';
import { operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkLimit } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions } from '../../common/progress.js';
import {
  findStore,
  Layer,
  Lease,
  type Repository,
  removeObjects,
  type Store,
  sealedId,
  storeOf,
} from '../../store/internal.js';
import { checkDescriptors, closeAll, type ManagerOptions, Watchers } from './descriptor.js';
import { type DownloadDescriptor, type DownloadResult, LayerDownload } from './layer-download.js';
import { TransferManager } from './manager.js';
import { type RetryOptions, resolveRetry } from './retry.js';

/** The options of `downloadManager.download`. `attempts` and `retryDelay` default to the manager's. */
export interface DownloadOptions extends ReadOptions, RetryOptions {
  /** The layer that the first downloaded layer goes on. Default: none. */
  parent?: Layer | string | undefined;
}

/** Downloaded layers. Neither `gc` nor a removal can take them until they are released. */
export interface Downloaded extends AsyncDisposable {
  /** One layer for each descriptor, bottom first. */
  readonly layers: Layer[];
  /** Lets `gc` and removals take the layers again. */
  release(options?: {
    /** Also remove the layers that this download fetched, unless something now uses them. Default: false. */
    discard?: boolean;
  }): Promise<void>;
}

function expectedId(parentId: string | null | undefined, diffId: Digest | undefined): string | null {
  if (parentId === null || !diffId?.startsWith('sha256:')) return null;
  return sealedId(parentId === undefined ? undefined : { id: parentId }, diffId);
}

async function discardUnused(store: Store, results: Promise<DownloadResult>[]): Promise<void> {
  const added = new Set<string>();
  // Those that others are still waiting for are theirs to keep.
  for (const result of await Promise.all(results.map((each) => Promise.race([each, undefined]).catch(() => {})))) {
    if (result?.added) added.add(result.layer.record.id);
  }
  if (added.size === 0) return;
  await removeObjects(store, async (removal) => {
    for (const id of [...added].reverse()) await removal.takeIfUnused(id);
  });
}

/** Fetches layers into a repository over any transport: a few at a time, each once, with retries. */
export class DownloadManager {
  readonly #repo: Repository;
  readonly #transfers: TransferManager;
  readonly #retry: Required<RetryOptions>;
  /** By descriptor key, the first transfer that is fetching it, on whatever parent. */
  readonly #arriving = new Map<string, { chain: string; outcome: Promise<DownloadResult> }>();

  /** Makes a manager that downloads into a repository. */
  constructor(repo: Repository, options: ManagerOptions = {}) {
    checkOptions('new DownloadManager', options, findStore(repo));
    storeOf(repo);
    this.#repo = repo;
    this.#transfers = new TransferManager({ concurrency: options.concurrency });
    this.#retry = resolveRetry(options);
  }

  /** The repository that the layers go into. */
  get repository(): Repository {
    return this.#repo;
  }

  /** How many downloads move data at once. It may be changed at any time. */
  get concurrency(): number {
    return this.#transfers.concurrency;
  }

  set concurrency(value: number) {
    this.#transfers.concurrency = value;
  }

  /** Makes sure that the repository has these layers, given bottom first. On failure the repository is unchanged. */
  download(descriptors: readonly DownloadDescriptor[], options: DownloadOptions = {}): Promise<Downloaded> {
    return operation('download', async () => {
      checkOptions('downloadManager.download', options, findStore(this.repository));
      const store = storeOf(this.#repo);
      await checkDescriptors(descriptors, 'download', options.signal);
      using parent = await this.#prepare(descriptors, options).catch(async (error) => {
        await closeAll(descriptors);
        throw error;
      });
      const watchers = new Watchers<DownloadResult>(this.#transfers, options);
      const results: Promise<DownloadResult>[] = [];
      const start = (): void =>
        void results.push(...this.#start(watchers, descriptors, parent?.layer.record.id, options));
      const held: Downloaded = {
        layers: [],
        async release(how = {}) {
          checkOptions('downloaded.release', how, store);
          store.owned.delete(held);
          await watchers[Symbol.asyncDispose]();
          if (how.discard) await discardUnused(store, results);
        },
        [Symbol.asyncDispose]: () => held.release(),
      };
      try {
        for (const [at, { layer }] of (await watchers.run(start)).entries()) {
          held.layers.push(new Layer(store, layer.record));
          await descriptors[at]?.registered?.(held.layers[at] as Layer);
        }
      } catch (error) {
        await held.release({ discard: true });
        throw error;
      }
      store.owned.add(held);
      return held;
    });
  }

  /** Checks the arguments, and holds the parent. */
  async #prepare(descriptors: readonly DownloadDescriptor[], options: DownloadOptions): Promise<Lease | undefined> {
    for (const [at, { diffId }] of descriptors.entries()) {
      if (diffId !== undefined && !isDigest(diffId))
        throw wrongArgument(`descriptors[${at}].diffId`, 'a digest', diffId);
    }
    const store = storeOf(this.#repo);
    resolveRetry(options);
    checkLimit(store.task(options).limits, 'layers', descriptors.length, 'the number of layers');
    if (options.parent === undefined) return undefined;
    return Lease.take(store, (await this.#repo.layers.get(options.parent)).id, options.signal);
  }

  #start(
    watchers: Watchers<DownloadResult>,
    descriptors: readonly DownloadDescriptor[],
    bottom: string | undefined,
    { limits, attempts = this.#retry.attempts, retryDelay = this.#retry.retryDelay }: DownloadOptions,
  ): Promise<DownloadResult>[] {
    const shared = { store: storeOf(this.#repo), retry: { attempts, retryDelay }, limits, total: { bytes: 0 }, bottom };
    const results: Promise<DownloadResult>[] = [];
    const chains = new Set<string>();
    // Calls share a transfer only if it would be held to the same limits.
    let [chain, id] = [
      JSON.stringify([bottom, shared.store.task({ limits }).limits]),
      bottom as string | null | undefined,
    ];
    let after: Promise<unknown> | undefined;
    for (const descriptor of descriptors) {
      chain = digestOf(JSON.stringify([chain, descriptor.key, descriptor.diffId]));
      id = expectedId(id, descriptor.diffId);
      chains.add(chain);
      const first = this.#arriving.get(descriptor.key);
      const duplicate = first?.chain === chain ? undefined : first?.outcome.catch(() => undefined);
      // While one layer waits for another image's, those above it lock nothing, or two processes could deadlock.
      if (first && !chains.has(first.chain)) after = Promise.all([after, duplicate]);
      const plan = { ...shared, descriptor, id: id ?? undefined, below: results.at(-1), duplicate, after };
      const outcome = watchers.add(chain, descriptor, (job) => new LayerDownload(plan, job).run());
      results.push(outcome);
      if (first) continue;
      this.#arriving.set(descriptor.key, { chain, outcome });
      const forget = (): boolean => this.#arriving.delete(descriptor.key);
      outcome.then(forget, forget);
    }
    return results;
  }
}
