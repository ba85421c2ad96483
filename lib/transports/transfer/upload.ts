import { inContext, operation } from '../../errors.js';
import type { TaskOptions } from '../../progress.js';
import { checkDescriptors, type ManagerOptions, type TransferDescriptor, Watchers } from './descriptor.js';
import { type TransferJob, TransferManager } from './manager.js';
import { type RetryOptions, resolveRetry, retrying } from './retry.js';

/** A layer that may need to be sent. */
export interface UploadDescriptor<T = unknown> extends TransferDescriptor {
  /** Makes sure that the other side has it, and says how it is known there. Called again after a failure. */
  upload(job: TransferJob): Promise<T>;
}

export class UploadManager {
  readonly #transfers: TransferManager;
  readonly #retry: Required<RetryOptions>;

  constructor(options: ManagerOptions = {}) {
    this.#transfers = new TransferManager({ concurrency: options.concurrency ?? 5 });
    this.#retry = resolveRetry(options);
  }

  /** Default 5. It may be changed at any time. */
  get concurrency(): number {
    return this.#transfers.concurrency;
  }

  set concurrency(value: number) {
    this.#transfers.concurrency = value;
  }

  /** Gives what each descriptor's upload gave, in their order. The first failure ends the call. */
  upload<T>(descriptors: readonly UploadDescriptor<T>[], options: TaskOptions = {}): Promise<T[]> {
    return operation('upload', async () => {
      await checkDescriptors(descriptors, 'upload', options.signal);
      await using watchers = new Watchers<T>(this.#transfers, options);
      const add = (descriptor: UploadDescriptor<T>): void => {
        const layer = descriptor.id ?? descriptor.key;
        watchers.add(descriptor.key, descriptor, (job) =>
          retrying(() => descriptor.upload(job), this.#retry, job.signal).catch((error) => {
            throw inContext(error, `layer ${layer}`, { layer });
          }),
        );
      };
      return await watchers.run(() => descriptors.forEach(add));
    });
  }
}
