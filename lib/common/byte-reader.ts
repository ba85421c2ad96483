import type { Chunks } from './source.js';

const NOTHING: Buffer = Buffer.alloc(0);

/** Reads the fields of a binary format from a stream, wherever its chunks happen to end. */
export class ByteReader implements AsyncDisposable {
  readonly #chunks: AsyncIterator<Buffer>;
  readonly #cutShort: () => Error;
  #rest = NOTHING;

  /** `cutShort` makes the error for a read past the end. */
  constructor(chunks: Chunks, cutShort: () => Error) {
    this.#chunks = chunks[Symbol.asyncIterator]();
    this.#cutShort = cutShort;
  }

  /** The number of bytes that can be read without waiting for the source. */
  get buffered(): number {
    return this.#rest.length;
  }

  async atEnd(): Promise<boolean> {
    while (this.#rest.length === 0) {
      const next = await this.#chunks.next();
      if (next.done) return true;
      this.#rest = next.value;
    }
    return false;
  }

  /** Returns at least one byte, without consuming any. The bytes are valid until the next read. */
  async peek(): Promise<Buffer> {
    if (await this.atEnd()) throw this.#cutShort();
    return this.#rest;
  }

  /** Consumes at most `count` of the buffered bytes. */
  take(count: number): Buffer {
    const taken = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(count);
    return taken;
  }

  /** The next `count` bytes, as chunks. */
  async *pieces(count: number): Chunks {
    for (let left = count; left > 0; ) {
      await this.peek();
      const piece = this.take(left);
      left -= piece.length;
      yield piece;
    }
  }

  /** A copy of the next `count` bytes. */
  async exactly(count: number): Promise<Buffer> {
    if (this.#rest.length >= count) return Buffer.from(this.take(count));
    const parts: Buffer[] = [];
    for await (const piece of this.pieces(count)) parts.push(Buffer.from(piece));
    return Buffer.concat(parts);
  }

  /** Skips zeros. Returns false if nothing follows them. */
  async skipZeros(): Promise<boolean> {
    while (!(await this.atEnd())) {
      const at = this.#rest.findIndex((byte) => byte !== 0);
      this.take(at < 0 ? this.#rest.length : at);
      if (at >= 0) return true;
    }
    return false;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#chunks.return?.();
  }
}
