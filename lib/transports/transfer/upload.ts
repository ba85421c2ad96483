import { inContext, operation } from '../../common/errors.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { checkDescriptors, type ManagerOptions, type TransferDescriptor, Watchers } from './descriptor.js';
import { type TransferJob, TransferManager } from './manager.js';
import { type RetryOptions, resolveRetry, retrying } from './retry.js';

/** A layer that may need to be sent. */
export interface UploadDescriptor<T = unknown> extends TransferDescriptor {
  /**
   * Makes sure that the other side has the layer, and gives whatever identifies it there. It is called again after a
   * failure.
   */
  upload(job: TransferJob): Promise<T>;
}

/** Sends layers over any transport: a few at a time, each once, with retries. */
export class UploadManager {
  readonly #transfers: TransferManager;
  readonly #retry: Required<RetryOptions>;

  /** Makes a manager with an empty queue. */
  constructor(options: ManagerOptions = {}) {
    checkOptions('new UploadManager', options);
    this.#transfers = new TransferManager({ concurrency: options.concurrency ?? 5 });
    this.#retry = resolveRetry(options);
  }

  /** How many uploads move data at once. It may be changed at any time. */
  get concurrency(): number {
    return this.#transfers.concurrency;
  }

  set concurrency(value: number) {
    this.#transfers.concurrency = value;
  }

  /**
   * Runs the uploads, and gives their results in the order of the descriptors. The first failure that cannot be retried
   * ends the call.
   */
  upload<T>(descriptors: readonly UploadDescriptor<T>[], options: TaskOptions & RetryOptions = {}): Promise<T[]> {
    return operation('upload', async () => {
      checkOptions('uploadManager.upload', options);
      await checkDescriptors(descriptors, 'upload', options.signal);
      const { attempts = this.#retry.attempts, retryDelay = this.#retry.retryDelay } = options;
      const retry = resolveRetry({ attempts, retryDelay });
      await using watchers = new Watchers<T>(this.#transfers, options);
      const add = (descriptor: UploadDescriptor<T>): void => {
        const layer = descriptor.id ?? descriptor.key;
        watchers.add(descriptor.key, descriptor, (job) =>
          retrying(() => descriptor.upload(job), retry, job.signal).catch((error) => {
            throw inContext(error, `layer ${layer}`, { layer });
          }),
        );
      };
      return await watchers.run(() => descriptors.forEach(add));
    });
  }
}
