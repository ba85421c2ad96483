// What callers see of a lazy pull.

import { operation } from '../../common/errors.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { Progress, TaskOptions } from '../../common/progress.js';
import { hasLazyPulls } from '../format.js';
import type { Image } from '../objects/image.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { findRecord, getRecord } from '../records/records.js';
import { jobFolder, LOST_JOB, readStatus } from './job-files.js';

/** How far a lazy pull has come. */
export interface PullStatus {
  /**
   * `failing` means that the latest attempt failed. `damaged` means that a layer is not what its index claimed, and the
   * image must be removed.
   */
  state: 'downloading' | 'failing' | 'damaged';
  /** How many bytes are stored so far. When this reaches `total`, the layers are being verified. */
  bytes: number;
  /** The size of the compressed layers that the pull has to fetch. */
  total: number;
  /** What went wrong. Absent while the state is `downloading`. */
  problem?: string;
}

async function jobOf(image: Image): Promise<string | undefined> {
  return image.layerId && (await findRecord(storeOf(image), 'layer', image.layerId))?.provisional;
}

/**
 * Reports on an image's lazy pull, or gives undefined if the image is complete and verified. If the pull's process has
 * ended, this starts it again.
 */
export function pullStatus(image: Image): Promise<PullStatus | undefined> {
  return operation('pullStatus', async () => {
    const [store, key] = [storeOf(image), await jobOf(image)];
    if (key === undefined) return undefined;
    const { ask } = await import('./server-link.js');
    const failure = await ask(store, key, { op: 'ping' }).then(
      () => undefined,
      (error: Error) => error.message,
    );
    const status = await readStatus(jobFolder(store.root, key));
    if (!status && (await jobOf(image)) !== key) return undefined;
    const {
      bytes,
      total,
      damaged,
      problem = failure,
    } = status ?? { bytes: 0, total: 0, damaged: true, problem: LOST_JOB };
    if (problem === undefined) return { state: 'downloading', bytes, total };
    return { state: damaged ? 'damaged' : 'failing', bytes, total, problem };
  });
}

/** Waits until a lazily pulled image is whole and verified. For any other image it returns at once. */
export function finishPull(image: Image, options: TaskOptions = {}): Promise<void> {
  return operation('finishPull', async () => {
    checkOptions('finishPull', options, findStore(image));
    const { signal, onProgress } = options;
    const [store, key] = [storeOf(image), await jobOf(image)];
    // Its server may still be clearing the job away, and the caller may hand the repository to an older release next.
    const settle = async () => hasLazyPulls(store) && (await import('./jobs.js')).sweepJobs(store, signal);
    if (key === undefined) return void (await settle());
    let latest: Progress | undefined;
    const report = (progress: Progress): void => {
      latest = { ...progress, id: `sha256:${image.id}` };
      onProgress?.(latest);
    };
    await (await import('./jobs.js')).awaitJob(store, image.layerId as string, key, 'wait', {
      signal,
      onProgress: report,
    });
    await settle();
    // The wait also ends if it is removed.
    await getRecord(store, 'image', image.id);
    if (latest) onProgress?.({ ...latest, bytes: latest.total ?? latest.bytes, done: true });
  });
}
