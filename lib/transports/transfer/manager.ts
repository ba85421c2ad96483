// Runs a few transfers at a time, and each key once, however many callers want it.

import { abortable, throwIfAborted } from '../../common/errors.js';
import { expectString } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { Progress, TaskOptions } from '../../common/progress.js';
import { Slots } from './slots.js';

/** What the function that does a transfer is given. */
export interface TransferJob {
  /** Fires when the last watcher has left. */
  readonly signal: AbortSignal;
  /** Reports progress to every watcher. */
  readonly onProgress: (progress: Progress) => void;
  /** Gives up the transfer's slot. Call it before waiting for something else, such as another transfer. */
  idle(): void;
  /** Waits for a slot again. */
  resume(): Promise<void>;
  /**
   * Registers a function that frees what the result holds. It runs once the work has ended and the last watcher has
   * left.
   */
  onRelease(cleanUp: () => unknown): void;
}

/** One caller's part in a transfer. */
export interface Watcher<T> extends AsyncDisposable {
  /** The result of the work. It rejects at once if this caller's signal fires, or its `onProgress` throws. */
  readonly result: Promise<T>;
  /**
   * The result of the work, whatever becomes of this caller. A transfer that depends on this one should wait for it.
   */
  readonly outcome: Promise<T>;
  /** False if the transfer was already under way, so that this caller's `work` is never run. */
  readonly started: boolean;
  /**
   * Leaves the transfer. The last watcher to leave cancels the work, and waits until it has cleaned up. Releasing twice
   * is harmless.
   */
  release(): Promise<void>;
}

type Listener = (progress: Progress) => void;

class Transfer<T> {
  readonly outcome: Promise<T>;
  readonly listeners = new Set<Listener>();
  latest: Progress | undefined;
  readonly #abort = new AbortController();
  readonly #cleanUps: (() => unknown)[] = [];

  constructor(slots: Slots, work: (job: TransferJob) => Promise<T>) {
    const { signal } = this.#abort;
    let hasSlot = false;
    const job: TransferJob = {
      signal,
      onProgress: (progress) => {
        this.latest = progress;
        for (const listener of this.listeners) listener(progress);
      },
      idle() {
        if (hasSlot) slots.give();
        hasSlot = false;
      },
      async resume() {
        if (hasSlot) return;
        await slots.take(signal);
        if (hasSlot) slots.give();
        hasSlot = true;
      },
      onRelease: (cleanUp) => void this.#cleanUps.push(cleanUp),
    };
    this.outcome = job
      .resume()
      .then(() => work(job))
      .finally(job.idle);
  }

  async end(): Promise<void> {
    this.#abort.abort();
    await this.outcome.catch(() => {});
    for (const cleanUp of this.#cleanUps.reverse()) await cleanUp();
  }
}

/** Runs a few transfers at a time. Callers that use the same key share one transfer. */
export class TransferManager {
  readonly #slots = new Slots();
  readonly #transfers = new Map<string, Transfer<unknown>>();

  /** Makes a manager with an empty queue. */
  constructor(
    options: {
      /** How many transfers move data at once. Default: 3. */
      concurrency?: number;
    } = {},
  ) {
    checkOptions('new TransferManager', options);
    this.concurrency = options.concurrency ?? 3;
  }

  /** How many transfers move data at once. Lowering it does not stop a transfer that has begun. */
  get concurrency(): number {
    return this.#slots.size;
  }

  set concurrency(value: number) {
    this.#slots.size = value;
  }

  /** Joins the transfer that has this key, or queues `work` as a new transfer. Always release the watcher. */
  watch<T>(key: string, work: (job: TransferJob) => Promise<T>, options: TaskOptions = {}): Watcher<T> {
    checkOptions('transferManager.watch', options);
    const { signal, onProgress } = options;
    throwIfAborted(signal);
    const running = this.#transfers.get(expectString('key', key)) as Transfer<T> | undefined;
    const transfer = running ?? new Transfer(this.#slots, work);
    const forget = (): void => void (this.#transfers.get(key) === transfer && this.#transfers.delete(key));
    this.#transfers.set(key, transfer);
    // A failure is not handed to those who come after it.
    transfer.outcome.catch(forget);

    let listener: Listener = () => {};
    const watched = new Promise<T>((resolve, reject) => {
      transfer.outcome.then(resolve, reject);
      listener = (progress) => {
        try {
          onProgress?.({ ...progress });
        } catch (error) {
          reject(error);
        }
      };
    });
    const result = abortable(watched, signal);
    result.catch(() => {}); // A caller may leave without looking.
    transfer.listeners.add(listener);
    if (transfer.latest) listener(transfer.latest);
    const release = async (): Promise<void> => {
      if (!transfer.listeners.delete(listener) || transfer.listeners.size > 0) return;
      forget();
      await transfer.end();
    };
    return { result, outcome: transfer.outcome, started: !running, release, [Symbol.asyncDispose]: release };
  }

  /** Like `watch`, but waits for the result and releases the watcher. */
  async transfer<T>(key: string, work: (job: TransferJob) => Promise<T>, options: TaskOptions = {}): Promise<T> {
    checkOptions('transferManager.transfer', options);
    await using watcher = this.watch(key, work, { signal: options.signal, onProgress: options.onProgress });
    return await watcher.result;
  }
}
