// The work of one transfer: find a layer in the store, or fetch, verify and unpack it in one pass.
import { algorithmOf, type Digest } from '../../common/digest.js';
import { abortable, inContext, OvermountError, throwIfAborted } from '../../common/errors.js';
import type { Limits } from '../../common/limits.js';
import { track } from '../../common/progress.js';
import { type Chunks, Input, type Source } from '../../common/source.js';
import {
  findRecord,
  type Layer,
  type LayerSource,
  Lease,
  layerExists,
  layerTar,
  type ResolvedLayer,
  referrersOf,
  type Store,
  Transaction,
  unlessDamaged,
  unlessGone,
} from '../../store/internal.js';
import { type DeltaBase, openBase } from '../delta/base.js';
import { patchLayer } from '../delta/patch.js';
import type { TransferDescriptor } from './descriptor.js';
import type { TransferJob } from './manager.js';
import { backOff, type RetryOptions } from './retry.js';

/** A layer that may need to be fetched. */
export interface DownloadDescriptor extends TransferDescriptor {
  /**
   * The digest of the uncompressed tar. If it is given, the layer is verified, and is not fetched if the repository has
   * it.
   */
  diffId?: Digest | undefined;
  /** The digest of the bytes as they arrive. */
  digest?: Digest | undefined;
  /** The length of the bytes as they arrive. */
  size?: number | undefined;
  /** If given, the download is a delta against this base, and `diffId` is the digest of the result. */
  deltaBase?: DeltaBase | undefined;
  /** @internal The registry's repository that has the blob. */
  location?: string | undefined;
  /** Gives the tar from its start, compressed or not. It is called again if the call or its stream fails. */
  download(job: TransferJob): Source | Promise<Source>;
  /** Called for each layer in order, once all are in the repository. */
  registered?(layer: Layer): unknown;
}

export interface DownloadResult {
  layer: ResolvedLayer;
  /** False if the store already had the layer. */
  added: boolean;
}

export interface DownloadPlan {
  store: Store;
  descriptor: DownloadDescriptor;
  retry: Required<RetryOptions>;
  limits: Partial<Limits> | undefined;
  total: { bytes: number };
  /** The layer's ID, if the descriptors' digests determine it in advance. */
  id: string | undefined;
  /** The parent is the result of the transfer `below`, or else the stored layer `bottom`. */
  below: Promise<DownloadResult> | undefined;
  bottom: string | undefined;
  /** An earlier transfer of the same tar, onto another parent. */
  duplicate: Promise<DownloadResult | undefined> | undefined;
  /** Transfers that must finish before this one starts. */
  after: Promise<unknown> | undefined;
}

/** Tracks what one attempt adds to a shared byte count, so that a retried layer is not counted twice. */
class AttemptBytes {
  #own = 0;

  constructor(readonly total: { bytes: number }) {}

  get bytes(): number {
    return this.total.bytes;
  }

  set bytes(value: number) {
    this.#own += value - this.total.bytes;
    this.total.bytes = value;
  }

  withdraw(): void {
    this.bytes -= this.#own;
  }
}

export class LayerDownload {
  readonly #plan: DownloadPlan;
  readonly #job: TransferJob;
  readonly #label: string;
  /** The error from `descriptor.download` or its stream. Only those errors are retried. */
  #downloadError: { error: unknown } | undefined;
  /** More of the blob is still to come. */
  #receiving = false;
  /** A read of the blob is pending. Reading runs ahead of unpacking. */
  #reading = false;
  /** While it waits for its parent, the transfer gives up its concurrency slot, and starts no read until `#resumed`. */
  #awaitsParent = false;
  #resumed: Promise<unknown> | undefined;

  constructor(plan: DownloadPlan, job: TransferJob) {
    this.#plan = plan;
    this.#job = job;
    this.#label = plan.descriptor.id ?? plan.descriptor.key;
  }

  async run(): Promise<DownloadResult> {
    try {
      return await this.#findOrFetch();
    } catch (error) {
      // The failure of a parent has been given its own context.
      const isOwn = !(error instanceof OvermountError && error.layer !== undefined);
      throw isOwn ? inContext(error, `layer ${this.#label}`, { layer: this.#label }) : error;
    }
  }

  async #findOrFetch(): Promise<DownloadResult> {
    const { store, id, duplicate, after, retry } = this.#plan;
    const job = this.#job;
    const present = await this.#present();
    if (present) return present;
    if (after || duplicate) job.idle();
    const [first] = await abortable(Promise.all([duplicate, after]), job.signal);
    await using _downloadLock = id === undefined ? undefined : await store.lockDownload(id, job.signal, job.idle);
    const fetched = await this.#present();
    if (fetched) return fetched;
    using copy = await this.#sameTar(this.#plan.descriptor.diffId ?? first?.layer.record.tar?.digest);
    for (let attempt = 1; ; attempt++) {
      await job.resume();
      this.#downloadError = undefined as { error: unknown } | undefined;
      try {
        return await this.#attempt(copy?.layer);
      } catch (error) {
        if (!this.#downloadError) throw error;
        await backOff(this.#downloadError.error, attempt, retry, job.signal);
      }
    }
  }

  async #hold(id: string, signal?: AbortSignal): Promise<ResolvedLayer> {
    const lease = await Lease.take(this.#plan.store, id, signal);
    this.#job.onRelease(() => lease[Symbol.dispose]());
    return lease.layer;
  }

  async #present(): Promise<DownloadResult | undefined> {
    const { store, id, descriptor } = this.#plan;
    const record = id === undefined ? undefined : await findRecord(store, 'layer', id);
    if (record && record.tar?.digest !== descriptor.diffId) throw layerExists(record.id);
    // A repair may have left it without a parent, which the transfer beneath is bringing back.
    if (record) await this.#parent();
    // The wait for a lazy pull may be long.
    if (record?.provisional) this.#job.idle();
    const layer = record && (await unlessGone(this.#hold(record.id, this.#job.signal)));
    if (!layer) return undefined;
    this.#job.onProgress({ ...this.#subject(), bytes: 0, done: true, skipped: true });
    return { layer, added: false };
  }

  /** A layer of the store that has this tar, on another parent. */
  async #sameTar(diffId: Digest | undefined): Promise<Lease | undefined> {
    const { store } = this.#plan;
    for (const { kind, id } of diffId && algorithmOf(diffId) === 'sha256' ? await referrersOf(store, diffId) : []) {
      const record = kind === 'layer' ? await unlessDamaged(findRecord(store, kind, id)) : undefined;
      const lease = record?.tar?.digest === diffId && (await unlessGone(Lease.take(store, id, this.#job.signal)));
      if (lease) return lease;
    }
    return undefined;
  }

  #subject() {
    return { phase: 'download', id: this.#label, total: this.#plan.descriptor.size } as const;
  }

  async #parent(): Promise<ResolvedLayer | undefined> {
    const { below, bottom } = this.#plan;
    if (!below) return bottom === undefined ? undefined : this.#hold(bottom);
    const parent = this.#awaitParent(below);
    this.#resumed = parent.catch(() => {});
    return parent;
  }

  async #awaitParent(below: Promise<DownloadResult>): Promise<ResolvedLayer> {
    this.#awaitsParent = true;
    if (!this.#reading) this.#job.idle();
    const { layer } = await abortable(below, this.#job.signal).finally(() => {
      this.#awaitsParent = false;
    });
    // A hard link to a lower file needs the parent before the download is over.
    if (this.#receiving) await this.#job.resume();
    return layer;
  }

  #endRead(): void {
    this.#reading = false;
    if (this.#awaitsParent) this.#job.idle();
  }

  async *#fetch(owned: AsyncDisposable[]): Chunks {
    const { descriptor } = this.#plan;
    const job = this.#job;
    let [input, size] = [undefined as Input | undefined, 0];
    try {
      input = new Input(await descriptor.download(job), job.signal);
      owned.push(input);
      for await (const chunk of input) {
        size += chunk.length;
        this.#receiving = size < (descriptor.size ?? Infinity);
        if (size > (descriptor.size ?? Infinity)) break;
        this.#endRead();
        yield chunk;
        await this.#resumed;
        this.#reading = true;
      }
    } catch (error) {
      throwIfAborted(job.signal);
      // Ending an attempt makes its pending read fail. That is not a download error, so it must not cause a retry.
      if (!input || owned.includes(input)) this.#downloadError = { error };
      throw error;
    } finally {
      this.#receiving = false;
      this.#endRead();
    }
    if (size === (descriptor.size ?? size)) return;
    const actual = size > (descriptor.size as number) ? 'more' : size;
    throw new OvermountError('DIGEST_MISMATCH', `its blob should have ${descriptor.size} bytes, but has ${actual}`);
  }

  async #attempt(copy: ResolvedLayer | undefined): Promise<DownloadResult> {
    const { store, descriptor, limits, total } = this.#plan;
    const { diffId, digest, size, deltaBase, location } = descriptor;
    const options = { signal: this.#job.signal, limits };
    const task = store.task(options);
    const owned: AsyncDisposable[] = [];
    await using base = deltaBase && !copy ? await openBase(deltaBase) : undefined;
    const attemptBytes = new AttemptBytes(total);
    await using transaction = await Transaction.begin(store, options, attemptBytes);
    const subject = { ...this.#subject(), ...(copy && { phase: 'unpack' as const, total: copy.record.tar?.size }) };
    const chunks = track(copy ? layerTar(store, copy, task) : this.#fetch(owned), subject, this.#job);
    const source: LayerSource = {
      label: this.#label,
      diffId,
      // A patch is verified by its result.
      ...(digest && !copy && !base && { blob: { digest, size }, location }),
      open: async () => ({ chunks: base ? patchLayer(chunks, base, task.limits) : chunks }),
    };
    try {
      let parent: Promise<ResolvedLayer | undefined> | undefined;
      const { record } = await transaction.addLayer(source, () => (parent ??= this.#parent()));
      const added = !(await findRecord(store, 'layer', record.id));
      await transaction.commit();
      return { layer: await this.#hold(record.id), added };
    } catch (error) {
      attemptBytes.withdraw();
      throw error;
    } finally {
      for (const input of owned.splice(0)) await input[Symbol.asyncDispose]();
    }
  }
}
