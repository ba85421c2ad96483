import { setFlagsFromString } from 'node:v8';
import { Worker } from 'node:worker_threads';

/**
 * Node 20 can abort, in NodePlatform::ForIsolate, when any worker ends while V8 is optimizing its code in the
 * background. That has nothing to do with an addon, so these workers optimize on their own thread.
 */
export function startWorker(source, workerData) {
  setFlagsFromString('--no-concurrent-recompilation');
  return new Worker(source, { eval: true, workerData });
}
