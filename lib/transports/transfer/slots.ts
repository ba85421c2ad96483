import { abortError, offAbort, onAbort, throwIfAborted } from '../../common/errors.js';
import { expectInteger } from '../../common/expect.js';

/** A semaphore whose size can change. First come, first served. */
export class Slots {
  readonly #waiting = new Set<() => void>();
  #size = 1;
  #taken = 0;

  get size(): number {
    return this.#size;
  }

  set size(value: number) {
    this.#size = value === Infinity ? value : expectInteger('concurrency', value, undefined, 1);
    this.#admit();
  }

  async take(signal: AbortSignal): Promise<void> {
    throwIfAborted(signal);
    return new Promise((resolve, reject) => {
      const admit = (): void => {
        offAbort(signal, giveUp);
        resolve();
      };
      const giveUp = (): void => {
        this.#waiting.delete(admit);
        reject(abortError(signal));
      };
      onAbort(signal, giveUp);
      this.#waiting.add(admit);
      this.#admit();
    });
  }

  give(): void {
    this.#taken--;
    this.#admit();
  }

  #admit(): void {
    for (const admit of this.#waiting) {
      if (this.#taken >= this.#size) return;
      this.#taken++;
      this.#waiting.delete(admit);
      admit();
    }
  }
}
