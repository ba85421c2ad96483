import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';

const NOTHING: Buffer = Buffer.alloc(0);

/** Reads the fields of a compressed stream, wherever its chunks happen to end. */
export class ByteReader implements AsyncDisposable {
  readonly #chunks: AsyncIterator<Buffer>;
  readonly #format: string;
  #rest = NOTHING;

  constructor(chunks: Chunks, format: string) {
    this.#chunks = chunks[Symbol.asyncIterator]();
    this.#format = format;
  }

  /** Whether the next read has to wait for the source. */
  get isDry(): boolean {
    return this.#rest.length === 0;
  }

  /** At least one byte, lent until more are read. They stay unread until they are taken. */
  async some(): Promise<Buffer> {
    if (await this.#fill()) return this.#rest;
    throw new OvermountError('INVALID_ARCHIVE', `the ${this.#format} stream is cut short`);
  }

  /** Takes at most `count` of the bytes that `some` gave. */
  take(count: number): Buffer {
    const taken = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(count);
    return taken;
  }

  /** The next `count` bytes, each piece lent. */
  async *pieces(count: number): Chunks {
    for (let left = count; left > 0; ) {
      await this.some();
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

  /** Passes over zeros. False if nothing follows them. */
  async skipZeros(): Promise<boolean> {
    while (await this.#fill()) {
      const at = this.#rest.findIndex((byte) => byte !== 0);
      this.take(at < 0 ? this.#rest.length : at);
      if (at >= 0) return true;
    }
    return false;
  }

  async #fill(): Promise<boolean> {
    while (this.isDry) {
      const next = await this.#chunks.next();
      if (next.done) return false;
      this.#rest = next.value;
    }
    return true;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#chunks.return?.();
  }
}
