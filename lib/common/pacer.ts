import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 3;

/** Lets other callbacks in during a long loop: `if (pacer.due) await pacer.pause()`. */
export class Pacer {
  #deadline = performance.now() + SLICE_MS;

  get due(): boolean {
    return performance.now() >= this.#deadline;
  }

  async pause(): Promise<void> {
    await setImmediate();
    this.#deadline = performance.now() + SLICE_MS;
  }
}
