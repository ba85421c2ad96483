// A few kilobytes of a blob may decode to an index of any size, and a pull holds the indexes of all its layers.
import { checkLimit, type Limits } from '../../common/limits.js';

/** Limits the total memory of one pull's indexes to `limits.metadataBytes`. */
export class IndexMemory {
  #used = 0;

  constructor(readonly limits: Limits) {}

  /** `body` calls `charge` before it allocates. Once it returns, only `kept(result)` bytes stay charged. */
  async read<T>(body: (charge: Charge) => Promise<T>, kept: (index: T) => number): Promise<T> {
    let own = 0;
    try {
      const index = await body((bytes) => {
        checkLimit(this.limits, 'metadataBytes', this.#used + bytes, "the memory for the image's indexes");
        this.#used += bytes;
        own += bytes;
      });
      this.#used += kept(index);
      return index;
    } finally {
      this.#used -= own;
    }
  }
}

export type Charge = (bytes: number) => void;
