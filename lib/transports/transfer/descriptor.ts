// What downloads and uploads have in common.
import { abortable, throwIfAborted } from '../../errors.js';
import { expectString, wrongArgument } from '../../expect.js';
import type { TaskOptions } from '../../progress.js';
import type { TransferJob, TransferManager, Watcher } from './manager.js';
import type { RetryOptions } from './retry.js';

export interface TransferDescriptor {
  /** Descriptors with one key are taken to be the same transfer, so only one of them is used. */
  key: string;
  /** What to call it in progress and errors. Default: the key. */
  id?: string | undefined;
  /** Called once, when it will not be used again. If other callers share it, that may be after its own has left. */
  close?(): unknown;
}

export interface ManagerOptions extends RetryOptions {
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
  /** One listener on the caller's signal, however many transfers there are. */
  readonly #signal: AbortSignal | undefined;

  constructor(manager: TransferManager, { signal, onProgress }: TaskOptions) {
    this.#manager = manager;
    this.#options = { onProgress };
    this.#signal = signal;
  }

  add(key: string, descriptor: TransferDescriptor, work: (job: TransferJob) => Promise<T>): Watcher<T> {
    const watcher = this.#manager.watch(key, work, this.#options);
    this.#all.push(watcher);
    const close = (): Promise<void> => closeAll([descriptor]);
    void (watcher.started ? watcher.outcome.then(close, close) : close());
    return watcher;
  }

  results(): Promise<T[]> {
    return abortable(Promise.all(this.#all.map(({ result }) => result)), this.#signal);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#all.toReversed().map((watcher) => watcher.release()));
  }
}
