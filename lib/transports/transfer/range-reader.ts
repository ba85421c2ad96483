// Reads byte ranges of a stream that cannot seek, such as the chunks of an upload.
import type { Chunks } from '../../common/source.js';

interface Cursor {
  iterator: AsyncIterator<Buffer> | Iterator<Buffer>;
  /** The unread part of the latest chunk, and its offset in the stream. */
  rest: Buffer;
  position: number;
}

/** Consecutive ranges share one pass over the stream. It is opened again to go back, or after a range was abandoned. */
export class RangeReader implements AsyncDisposable {
  /** True if the stream itself failed, in which case retrying the upload would not help. */
  hasFailed = false;
  readonly #open: () => Chunks | Buffer[];
  #paused: Cursor | undefined;

  constructor(open: () => Chunks | Buffer[]) {
    this.#open = open;
  }

  async *read(start: number, length: number): Chunks {
    if (this.#paused && this.#paused.position > start) await this[Symbol.asyncDispose]();
    const cursor = this.#paused ?? this.#begin();
    this.#paused = undefined;
    const end = start + length;
    let isWhole = false;
    try {
      // An empty stream is read too, so that its digest is checked.
      while (cursor.position < end || end === 0) {
        if (cursor.rest.length === 0 && !(await this.#refill(cursor))) break;
        const { rest, position } = cursor;
        const part = rest.subarray(0, (position < start ? start : end) - position);
        Object.assign(cursor, { rest: rest.subarray(part.length), position: position + part.length });
        if (position >= start) yield part;
        if (end === 0) break;
      }
      isWhole = true;
    } finally {
      if (isWhole && !this.#paused) this.#paused = cursor;
      else await cursor.iterator.return?.();
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const cursor = this.#paused;
    this.#paused = undefined;
    await cursor?.iterator.return?.();
  }

  #begin(): Cursor {
    const chunks = this.#open();
    const iterator = Array.isArray(chunks) ? chunks[Symbol.iterator]() : chunks[Symbol.asyncIterator]();
    return { iterator, rest: Buffer.alloc(0), position: 0 };
  }

  async #refill(cursor: Cursor): Promise<boolean> {
    try {
      const next = await cursor.iterator.next();
      if (!next.done) cursor.rest = next.value;
      return !next.done;
    } catch (error) {
      this.hasFailed = true;
      throw error;
    }
  }
}
