// The work of a lazy pull's serving process: serve reads, download the rest, verify each layer, and leave.

import { closeSync, fdatasyncSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { isError, isNotExist, normalizeError, OvermountError } from '../../common/errors.js';
import {
  damaged,
  damagedPull,
  findMismatch,
  formatStatus,
  isDamage,
  isProvisional,
  JOB_FILE,
  type Job,
  type JobLayer,
  type JobSource,
  type JobStatus,
  jobFolder,
  problemOf,
  promote,
  type Reply,
  type Request,
  revealTar,
  STATUS_FILE,
  type Store,
  sweepJobs,
} from '../../store/internal.js';
import type { FuseFiles } from '../../sys/mounts/fuse-files.js';
import type { Connection } from '../registry/protocol/connection.js';
import type { HeadStart } from './head-start.js';
import { connectTo, withoutSecrets } from './job-source.js';
import { ServedLayer } from './served-layer.js';
import { SpanFetcher } from './span-fetcher.js';

const TICK_MS = 200;
const MAX_DELAY_MS = 30_000;
/** The kernel's own deadline comes this long after ours. */
const GRACE_SECONDS = 15;

/** A layer that is still provisional. */
interface Pending extends JobLayer {
  served: ServedLayer | undefined;
  /** Fires if it is removed. */
  removal: AbortController;
  waiters: { resolve(reply: Reply): void; reject(error: unknown): void }[];
}

export class JobServer {
  /** Settles when the process is to end. */
  readonly ended: Promise<void>;
  readonly #store: Store;
  readonly #key: string;
  readonly #job: Job;
  /** Or why there is none. */
  readonly #fuse: FuseFiles | Error;
  readonly #pending = new Set<Pending>();
  #end: () => void = () => {};
  #connection: Connection;
  #fetcher!: SpanFetcher;
  /** Failures in a row of the work that follows a download. */
  #setbacks: { count: number; last?: unknown } = { count: 0 };
  #wake = new AbortController();
  #mismatch: string | undefined;
  #written = '';

  constructor(store: Store, key: string, job: Job, fuse: FuseFiles | Error, connection: Connection) {
    this.#store = store;
    this.#key = key;
    this.#job = job;
    this.#fuse = fuse;
    this.#connection = connection;
    this.ended = new Promise((resolve) => {
      this.#end = resolve;
    });
  }

  /** Returns once the mounts that an earlier server has left can be read again. */
  async start(head: HeadStart | undefined): Promise<void> {
    const [job, fuse] = [this.#job, this.#fuse];
    for (const layer of job.layers) {
      if (!(await isProvisional(this.#store, layer.id, this.#key))) continue;
      const onMismatch = (problem: string): void => this.#rejectLayer(layer, problem);
      const served =
        layer.blob &&
        (await ServedLayer.open(this.#store, this.#key, layer, onMismatch).catch((error) => {
          if (isDamage(error) || isNotExist(error)) onMismatch(problemOf(normalizeError(error) as OvermountError));
          throw this.#mismatch ? damagedPull(this.#mismatch) : error;
        }));
      this.#pending.add({ ...layer, served, removal: new AbortController(), waiters: [] });
    }
    const layers = this.#inOrder().flatMap(({ served }) => served ?? []);
    const fetcher = new SpanFetcher(layers, this.#connection, job.limits, job.readTimeout);
    this.#fetcher = fetcher;
    if (head) fetcher.takeOver(head);
    fetcher.start();
    if (!isError(fuse)) {
      const files = layers.map((layer) => layer.file((offset, length) => fetcher.read(layer, offset, length)));
      fuse.serve(files, Math.ceil(job.readTimeout / 1000) + GRACE_SECONDS).catch(this.#end);
      for (const layer of layers) await layer.moveDevices(fuse);
    }
    this.#report();
    Promise.race([this.#verifyAll(), this.#watch()]).then(this.#end, this.#end);
  }

  get status(): JobStatus {
    const sum = (values: number[]): number => values.reduce((a, b) => a + b, 0);
    const total = sum(this.#job.layers.map(({ bytes }) => bytes));
    const left = sum([...this.#pending].map(({ bytes, served }) => bytes - (served?.spans.bytes ?? bytes)));
    const problem = this.#mismatch ?? (this.#trouble.count > 0 ? this.#trouble.error.message : undefined);
    return { bytes: total - left, total, problem, damaged: this.#mismatch === undefined ? undefined : true };
  }

  async handle(request: Request): Promise<Reply> {
    if (this.#mismatch) throw damagedPull(this.#mismatch);
    if (request.op === 'source') await this.#changeSource(request.source);
    if (request.op !== 'wait' && request.op !== 'attach') return this.#report() ?? {};
    const layer = [...this.#pending].find(({ id }) => id === request.layer);
    if (!layer) return {};
    if (request.op === 'wait') {
      this.#tryAgain();
      return new Promise((resolve, reject) => layer.waiters.push({ resolve, reject }));
    }
    if (isError(this.#fuse)) throw this.#fuse;
    await layer.served?.attach(this.#fuse);
    return { name: layer.served?.name };
  }

  get #trouble(): { count: number; error: Error } {
    const { failures = 0, failure } = this.#fetcher ?? {};
    const [count, error] =
      this.#setbacks.count > failures ? [this.#setbacks.count, this.#setbacks.last] : [failures, failure];
    return { count, error: normalizeError(error) as Error };
  }

  #tryAgain(): void {
    this.#setbacks = { count: 0 };
    this.#wake.abort();
    this.#wake = new AbortController();
    this.#fetcher.start(this.#connection);
  }

  async #changeSource(source: JobSource): Promise<void> {
    const [store, path] = [this.#store, join(jobFolder(this.#store.root, this.#key), JOB_FILE)];
    this.#connection = connectTo(source, this.#job.readTimeout);
    this.#tryAgain();
    // If this fails, only a later server is the worse for it.
    await store
      .locked(() => store.replaceFile(path, JSON.stringify({ ...this.#job, source: withoutSecrets(source) })))
      .catch(() => {});
  }

  /** With the job's folder gone, or a disk that fails, there is nobody to tell. */
  #report(): undefined {
    const { status } = this;
    if (JSON.stringify(status) === this.#written) return;
    try {
      const file = openSync(join(jobFolder(this.#store.root, this.#key), STATUS_FILE), 'r+');
      try {
        writeSync(file, formatStatus(status));
        if (status.damaged) fdatasyncSync(file);
      } finally {
        closeSync(file);
      }
      this.#written = JSON.stringify(status);
    } catch {}
  }

  /** Ends the process, and so every read of the job's layers fails from now on. */
  #rejectLayer({ id }: JobLayer, problem: string): void {
    this.#mismatch ??= `layer ${id}: ${problem}`;
    this.#report();
    for (const { waiters } of this.#pending)
      for (const { reject } of waiters.splice(0)) reject(damagedPull(this.#mismatch));
    this.#end();
  }

  /** Notices removals, and gives up on a download that keeps failing, unless something is mounted. */
  async #watch(): Promise<void> {
    for (;;) {
      await setTimeout(TICK_MS);
      this.#report();
      for (const layer of this.#pending) {
        if (await isProvisional(this.#store, layer.id, this.#key)) continue;
        layer.removal.abort();
        if (layer.served) this.#fetcher.drop(layer.served);
      }
      const { count, error } = this.#trouble;
      if (count < this.#connection.settings.attempts || this.#fetcher.audits > 0) continue;
      this.#report();
      const { code = 'SYSTEM', systemCode } = error instanceof OvermountError ? error : {};
      for (const { id, waiters } of this.#pending) {
        const message = `the lazy pull of layer ${id} cannot be finished: ${error.message}; pull its image again, or remove it`;
        for (const { reject } of waiters.splice(0)) reject(new OvermountError(code, message, { systemCode }));
      }
      if (![...this.#pending].some(({ served }) => served?.isInUse)) return;
    }
  }

  /**
   * The layers that expand most go first, so that the work of verifying them overlaps with the download of the others.
   * A layer is then checked against the claimed trees beneath it, which takes a loop device for each.
   */
  #inOrder(): Pending[] {
    const expansion = ({ served, bytes }: Pending): number => (served?.spans.size ?? 0) / bytes;
    return [...this.#pending].sort((a, b) => (isError(this.#fuse) ? 0 : expansion(b) - expansion(a)));
  }

  async #verifyAll(): Promise<void> {
    /** Whether each has been verified. One that seemed to be removed has not. */
    const checked = new Map<Pending, boolean>();
    let isOrphan = false;
    for (const next of this.#inOrder()) {
      checked.set(next, await this.#persist(next, (signal) => this.#check(next, signal)));
      if (this.#mismatch) return;
      // Bottom first, since a layer is only as good as those beneath it.
      for (const layer of this.#pending) {
        if (!checked.has(layer)) break;
        let isPromoted = false;
        await this.#persist(layer, async () => {
          if (isOrphan)
            throw damaged(this.#store.directory('layer', layer.id), 'lay on a layer that was removed unverified');
          isPromoted = checked.get(layer) === true && (await this.#promote(layer));
        });
        // A removal that fails is undone. The next server then begins that layer anew.
        if (this.#mismatch || (!isPromoted && (await isProvisional(this.#store, layer.id, this.#key)))) return;
        isOrphan ||= !isPromoted;
        if (this.#pending.size === 1) await sweepJobs(this.#store).catch(() => {});
        this.#pending.delete(layer);
        for (const { resolve } of layer.waiters) resolve({});
      }
    }
    if (checked.size === 0) await sweepJobs(this.#store);
  }

  async #check(layer: Pending, signal: AbortSignal): Promise<void> {
    if (!layer.served) return;
    const task = { limits: this.#job.limits, signal };
    const mismatch = await findMismatch(this.#store, layer.id, this.#fetcher.follow(layer.served, signal), task);
    if (mismatch === undefined) await layer.served.spans.sync();
    else this.#rejectLayer(layer, mismatch);
  }

  async #promote({ id, served }: Pending): Promise<boolean> {
    const tar = served && (await revealTar(this.#store, id, this.#key));
    // Before the promotion: once the job is over, nobody would mend a device whose server has died.
    if (tar && !isError(this.#fuse)) await served.moveDevices(this.#fuse, tar);
    return promote(this.#store, id, this.#key);
  }

  /** Repeats a step, with pauses, until it succeeds, which gives true, or its layer is removed. Damage to the store is final. */
  async #persist(layer: Pending, step: (signal: AbortSignal) => Promise<void>): Promise<boolean> {
    const { signal } = layer.removal;
    while (!signal.aborted) {
      try {
        await step(signal);
        this.#setbacks = { count: 0 };
        return true;
      } catch (error) {
        if (!(await isProvisional(this.#store, layer.id, this.#key))) break;
        if (isDamage(error)) {
          this.#rejectLayer(layer, problemOf(error));
          break;
        }
        const delay = Math.max(10, this.#connection.settings.retryDelay) * 2 ** this.#setbacks.count;
        this.#setbacks = { count: this.#setbacks.count + 1, last: error };
        const either = AbortSignal.any([signal, this.#wake.signal]);
        await setTimeout(Math.min(delay, MAX_DELAY_MS), undefined, { signal: either }).catch(() => {});
      }
    }
    return false;
  }
}
