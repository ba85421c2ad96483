import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 3;
const STEPS_PER_LOOK = 256;

/** Lets other callbacks in during a long loop: `if (pacer.due) await pacer.pause()`. */
export class Pacer {
  #deadline = performance.now() + SLICE_MS;
  #steps = 0;

  get due(): boolean {
    return performance.now() >= this.#deadline;
  }

  /** For a loop of short steps, where even reading the clock at each would show. */
  get dueSometimes(): boolean {
    return ++this.#steps % STEPS_PER_LOOK === 0 && this.due;
  }

  async pause(): Promise<void> {
    await setImmediate();
    this.#deadline = performance.now() + SLICE_MS;
  }
}
