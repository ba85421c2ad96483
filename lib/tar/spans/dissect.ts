// Helpers that the writers of indexed layers and of zstd:chunked share.
import type { Limits } from '../../common/limits.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import { width } from '../compression/gzip.js';
import type { Entry } from '../entry.js';
import { TarParser } from '../parser.js';

/** Together, `raw` and `data` receive every byte of the tar, in order. The bytes are valid only during the call. */
export interface Visitor {
  raw?(bytes: Buffer): void;
  /** After its headers. `position` is where its body begins. */
  entry?(entry: Entry, position: number): void;
  data?(bytes: Buffer): void;
  /** After a file's body, even an empty one. */
  end?(): void;
}

/** Yields each chunk of a layer after the visitor has seen its contents. The last chunk is empty. */
export async function* dissect(tar: Chunks, limits: Limits, visitor: Visitor): Chunks {
  const [parser, pacer] = [new TarParser(limits, visitor.raw?.bind(visitor), true), new Pacer()];
  async function visit(): Promise<void> {
    for (let event = parser.next(); event !== 'hungry' && event !== 'done'; event = parser.next()) {
      if (event === 'data') visitor.data?.(parser.data);
      else if (event === 'end') visitor.end?.();
      else visitor.entry?.(parser.entry, parser.position);
      if (pacer.dueSometimes) await pacer.pause();
    }
  }
  for await (const chunk of tar) {
    parser.feed(chunk);
    await visit();
    yield chunk;
  }
  parser.finish();
  await visit();
  yield Buffer.alloc(0);
}

/** Copies bytes into blocks of one size. */
export class Blocks {
  readonly #size: number;
  readonly #full: Buffer[] = [];
  #block: Buffer | undefined;
  #used = 0;

  constructor(size: number) {
    this.#size = size;
  }

  add(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      this.#block ??= Buffer.allocUnsafeSlow(this.#size);
      const copied = bytes.copy(this.#block, this.#used, at);
      at += copied;
      this.#used += copied;
      if (this.#used === this.#size) this.close();
    }
  }

  /** Ends a block, however little it holds. */
  close(): void {
    if (this.#block) this.#full.push(this.#block.subarray(0, this.#used));
    this.#block = undefined;
    this.#used = 0;
  }

  /** Removes and returns the finished blocks. */
  take(): Buffer[] {
    return this.#full.splice(0);
  }
}

/** Works on a few items at once, and gives the results in order. */
export async function* inOrder<T, R>(
  items: AsyncIterable<T> | Iterable<T>,
  work: (item: T) => Promise<R>,
  most = width(),
): AsyncGenerator<R> {
  const running: Promise<R>[] = [];
  for await (const item of items) {
    const job = work(item);
    job.catch(() => {}); // Awaited in its turn.
    if (running.push(job) >= most) yield await (running.shift() as Promise<R>);
  }
  for (const job of running) yield await job;
}

/** Bytes that are compressed as they come, and kept in memory until a blob's end. */
export class Appendix {
  /** The size before compression. */
  size = 0;
  /** The compressed size so far. */
  packedSize = 0;
  readonly #blocks = new Blocks(2 ** 22);
  readonly #packed: Buffer[] = [];
  readonly #pack: (block: Buffer) => Promise<Buffer>;
  #packing = Promise.resolve();

  constructor(pack: (block: Buffer) => Promise<Buffer>) {
    this.#pack = pack;
  }

  add(bytes: Buffer): void {
    this.size += bytes.length;
    this.#blocks.add(bytes);
  }

  /** Compresses the finished blocks, one in the background. Call it regularly, so that they do not pile up. */
  async relieve(): Promise<void> {
    for (const block of this.#blocks.take()) {
      await this.#packing;
      this.#packing = this.#pack(block).then((packed) => {
        this.#packed.push(packed);
        this.packedSize += packed.length;
      });
      this.#packing.catch(() => {}); // Awaited above, or in `finish`.
    }
  }

  async finish(): Promise<Buffer> {
    this.#blocks.close();
    await this.relieve();
    await this.#packing;
    return Buffer.concat(this.#packed);
  }
}

export const SKIPPABLE_HEAD = 8;

/** A zstd frame that decoders pass over. */
export function skippableFrame(payload: Buffer): Buffer {
  const head = Buffer.from('502a4d1800000000', 'hex');
  head.writeUInt32LE(payload.length, 4);
  return Buffer.concat([head, payload]);
}
