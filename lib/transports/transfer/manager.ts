// Runs a few transfers at a time, and each key once, however many callers want it.

import { abortable, throwIfAborted } from '../../common/errors.js';
import { expectString } from '../../common/expect.js';
import { checkOptions, passOn } from '../../common/options/check-options.js';
import type { Progress, TaskOptions } from '../../common/progress.js';
import { Slots } from './slots.js';

/** What the work of a transfer is given. */
export interface TransferJob {
  /** Fires when the last watcher has left. */
  readonly signal: AbortSignal;
  /** Reaches every watcher. */
  readonly onProgress: (progress: Progress) => void;
  /** Gives up the slot, before waiting for something else, such as another transfer. */
  idle(): void;
  /** Waits for a slot again. */
  resume(): Promise<void>;
  /** Runs once the work has ended and the last watcher has left, to let go of what the result holds. */
  onRelease(cleanUp: () => unknown): void;
}

/** One caller's part in a transfer. */
export interface Watcher<T> extends AsyncDisposable {
  /** What the work gives. It fails at once if this caller's signal fires or its `onProgress` throws. */
  readonly result: Promise<T>;
  /** The same, whatever becomes of this caller: what another transfer that depends on this one waits for. */
  readonly outcome: Promise<T>;
  /** False if the transfer was under way already, and so this caller's work is never run. */
  readonly started: boolean;
  /** The last to leave cancels the work, and waits until it has cleaned up. Releasing twice is harmless. */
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

/** Runs a few transfers at a time, and shares those that have one key among their callers. */
export class TransferManager {
  readonly #slots = new Slots();
  readonly #transfers = new Map<string, Transfer<unknown>>();

  constructor(options: { concurrency?: number } = {}) {
    checkOptions('new TransferManager', options);
    this.concurrency = options.concurrency ?? 3;
  }

  /** How many transfers move data at once. Lowering it stops none that has begun. */
  get concurrency(): number {
    return this.#slots.size;
  }

  set concurrency(value: number) {
    this.#slots.size = value;
  }

  /** Joins the transfer that has this key, or queues `work` as a new one. Release the watcher, whatever happens. */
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

  /** Watches a transfer to its end. */
  async transfer<T>(key: string, work: (job: TransferJob) => Promise<T>, options: TaskOptions = {}): Promise<T> {
    checkOptions('transferManager.transfer', options);
    await using watcher = this.watch(key, work, passOn(options));
    return await watcher.result;
  }
}
