// What downloads and uploads have in common.
import { randomUUID } from 'node:crypto';
import { abortable, throwIfAborted } from '../../common/errors.js';
import { expectString, wrongArgument } from '../../common/expect.js';
import type { TaskOptions } from '../../common/progress.js';
import type { TransferJob, TransferManager, Watcher } from './manager.js';
import type { RetryOptions } from './retry.js';

/** What downloads and uploads have in common. */
export interface TransferDescriptor {
  /** Descriptors with the same key count as the same transfer, so only one of them is used. */
  key: string;
  /** What to call the transfer in progress reports and errors. Default: the key. */
  id?: string | undefined;
  /**
   * Called once, when the descriptor will not be used again. If other callers share the transfer, that may be after
   * your call has returned.
   */
  close?(): unknown;
}

/** The options of a download manager or an upload manager. */
export interface ManagerOptions extends RetryOptions {
  /** How many transfers move data at once. Default: 3 for downloads, and 5 for uploads. */
  concurrency?: number;
}

/** Before any is started, so that a wrong one leaves nothing running. */
export async function checkDescriptors(all: readonly TransferDescriptor[], method: string, signal?: AbortSignal) {
  if (!Array.isArray(all)) throw wrongArgument('descriptors', 'an array', all);
  for (const [at, descriptor] of all.entries()) {
    expectString(`descriptors[${at}].key`, descriptor?.key);
    if (typeof descriptor[method] !== 'function')
      throw wrongArgument(`descriptors[${at}].${method}`, 'a function', descriptor[method]);
  }
  if (signal?.aborted) await closeAll(all);
  throwIfAborted(signal);
}

/** What `close` throws is dropped: its caller may be gone. */
export async function closeAll(descriptors: readonly TransferDescriptor[]): Promise<void> {
  await Promise.allSettled(descriptors.map(async (descriptor) => descriptor.close?.()));
}

/** The transfers of one call. They are released together, the latest first. */
export class Watchers<T> implements AsyncDisposable {
  readonly #all: Watcher<T>[] = [];
  readonly #manager: TransferManager;
  readonly #options: TaskOptions;
  /** Each descriptor, with the transfers that are using it. */
  readonly #uses = new Map<TransferDescriptor, Promise<T>[]>();
  readonly #ownKeys = new Set<string>();
  /** What the transfers that other calls began have failed with. */
  readonly #inherited = new Set<unknown>();
  #privacy = '';

  constructor(manager: TransferManager, options: TaskOptions) {
    this.#manager = manager;
    this.#options = options;
  }

  /** Gives the transfer's outcome. */
  add(key: string, descriptor: TransferDescriptor, work: (job: TransferJob) => Promise<T>): Promise<T> {
    // Without the signal: `run` listens to it once, however many transfers there are.
    const watcher = this.#manager.watch(this.#privacy + key, work, { onProgress: this.#options.onProgress });
    this.#all.push(watcher);
    this.#uses.set(descriptor, [...(this.#uses.get(descriptor) ?? []), ...(watcher.started ? [watcher.outcome] : [])]);
    if (watcher.started) this.#ownKeys.add(key);
    if (!this.#ownKeys.has(key)) watcher.outcome.catch((error) => this.#inherited.add(error));
    return watcher.outcome;
  }

  /**
   * `start` adds the transfers. Another call's may fail for reasons of its own, such as its server or its credentials.
   * Then `start` is called again, and this time shares nothing.
   */
  async run(start: () => void): Promise<T[]> {
    const round = (): Promise<T[]> => {
      start();
      return abortable(Promise.all(this.#all.map(({ result }) => result)), this.#options.signal);
    };
    const closeAllUsed = () =>
      Promise.all(
        [...this.#uses].map(([descriptor, uses]) => Promise.allSettled(uses).then(() => closeAll([descriptor]))),
      );
    try {
      const results = await round().catch(async (error) => {
        if (!this.#inherited.has(error)) throw error;
        await this[Symbol.asyncDispose]();
        this.#privacy = randomUUID();
        return round();
      });
      await closeAllUsed();
      return results;
    } catch (error) {
      void closeAllUsed();
      throw error;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(
      this.#all
        .splice(0)
        .reverse()
        .map((watcher) => watcher.release()),
    );
  }
}
