// Ranges of bytes that can only be read from their start.
import type { Chunks } from '../../common/source.js';

interface Reading {
  iterator: AsyncIterator<Buffer> | Iterator<Buffer>;
  /** What is left of the latest chunk, and where that lies. */
  rest: Buffer;
  position: number;
}

/** Slices that follow each other share one reading. Going back, or on from a slice that was left, begins another. */
export class Slicer implements AsyncDisposable {
  /** The bytes could not be read, so a failure is not their receiver's. */
  hasFailed = false;
  readonly #open: () => Chunks | Buffer[];
  #parked: Reading | undefined;

  constructor(open: () => Chunks | Buffer[]) {
    this.#open = open;
  }

  async *slice(start: number, length: number): Chunks {
    if (this.#parked && this.#parked.position > start) await this[Symbol.asyncDispose]();
    const reading = this.#parked ?? this.#begin();
    this.#parked = undefined;
    const end = start + length;
    let isWhole = false;
    try {
      // An empty blob is read too, for the sake of what verifies it.
      while (reading.position < end || end === 0) {
        if (reading.rest.length === 0 && !(await this.#refill(reading))) break;
        const { rest, position } = reading;
        const part = rest.subarray(0, (position < start ? start : end) - position);
        Object.assign(reading, { rest: rest.subarray(part.length), position: position + part.length });
        if (position >= start) yield part;
        if (end === 0) break;
      }
      isWhole = true;
    } finally {
      if (isWhole && !this.#parked) this.#parked = reading;
      else await reading.iterator.return?.();
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const reading = this.#parked;
    this.#parked = undefined;
    await reading?.iterator.return?.();
  }

  #begin(): Reading {
    const chunks = this.#open();
    const iterator = Array.isArray(chunks) ? chunks[Symbol.iterator]() : chunks[Symbol.asyncIterator]();
    return { iterator, rest: Buffer.alloc(0), position: 0 };
  }

  async #refill(reading: Reading): Promise<boolean> {
    try {
      const next = await reading.iterator.next();
      if (!next.done) reading.rest = next.value;
      return !next.done;
    } catch (error) {
      this.hasFailed = true;
      throw error;
    }
  }
}
