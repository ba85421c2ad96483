// Makes a delta by rsync's method: hash the base's blocks, and roll the same hash over the target. The base is at hand,
// so a match is confirmed by its bytes, and is followed for as long as it lasts.
import { throwIfAborted } from '../../common/errors.js';
import { Pacer } from '../../common/pacer.js';
import { CHUNK_SIZE, type Chunks } from '../../common/source.js';
import { BLOCK } from '../../tar/header.js';
import { BaseReader, type Seekable } from './base.js';
import { copyCommand, END, literalCommand, MAGIC } from './rdiff-format.js';

/** Blocks grow with the base, so that the index stays within 32 MiB. */
const MAX_BLOCKS = 2 ** 21;
const MULTIPLIER = 0x9e3779b1 | 0;

function hashOf(bytes: Buffer, start: number, end: number, seed = 0): number {
  let hash = seed;
  for (let at = start; at < end; at++) hash = (Math.imul(hash, MULTIPLIER) + (bytes[at] as number)) | 0;
  return hash;
}

class BlockIndex {
  /** A multiple of a tar's block, so that a file that has moved is found from its first byte. */
  readonly blockSize: number;
  /** Pairs of a hash and a block's number plus one, with linear probing. */
  readonly #table: Int32Array;
  readonly #shift: number;
  /** The weight of the byte that has just left the window. */
  readonly #leaving: number;

  constructor(size: number) {
    this.blockSize = BLOCK * Math.max(1, Math.ceil(size / BLOCK / MAX_BLOCKS));
    const bits = Math.max(4, Math.ceil(Math.log2(2 * (size / this.blockSize) + 1)));
    this.#table = new Int32Array(2 ** (bits + 1));
    this.#shift = 32 - bits;
    this.#leaving = hashOf(Buffer.alloc(this.blockSize), 0, this.blockSize, 1);
  }

  async fill(reader: BaseReader, size: number, signal: AbortSignal | undefined): Promise<void> {
    const pacer = new Pacer();
    for (let position = 0, hash = 0; position < size; ) {
      const bytes = await reader.read(position, Math.min(CHUNK_SIZE, size - position));
      for (let at = 0; at < bytes.length; ) {
        const length = Math.min(bytes.length - at, this.blockSize - (position % this.blockSize));
        hash = hashOf(bytes, at, at + length, hash);
        [at, position] = [at + length, position + length];
        if (position % this.blockSize > 0) continue;
        const slot = this.#slotOf(hash);
        // Of equal blocks, the first is kept.
        if (this.#table[slot + 1] === 0) this.#table.set([hash, position / this.blockSize], slot);
        hash = 0;
      }
      throwIfAborted(signal);
      if (pacer.due) await pacer.pause();
    }
  }

  /** The first window, at or after `from`, that has the hash of a block, and where that block lies. */
  find(bytes: Buffer, from: number): { at: number; position: number } | undefined {
    const { blockSize } = this;
    if (from + blockSize > bytes.length) return undefined;
    for (let at = from, hash = hashOf(bytes, from, from + blockSize); ; at++) {
      const number = this.#table[this.#slotOf(hash) + 1] as number;
      if (number > 0) return { at, position: (number - 1) * blockSize };
      if (at + blockSize >= bytes.length) return undefined;
      hash =
        (Math.imul(hash, MULTIPLIER) +
          (bytes[at + blockSize] as number) -
          Math.imul(bytes[at] as number, this.#leaving)) |
        0;
    }
  }

  #slotOf(hash: number): number {
    const table = this.#table;
    let slot = 2 * (Math.imul(hash, 0x85ebca6b) >>> this.#shift);
    while (table[slot + 1] !== 0 && table[slot] !== hash) slot = (slot + 2) & (table.length - 1);
    return slot;
  }
}

/** Collects commands, and joins copies that follow each other. */
class Commands {
  #parts: Buffer[] = [MAGIC];
  #start = 0;
  #length = 0;

  copy(start: number, length: number): void {
    if (start !== this.#start + this.#length) this.#flush();
    if (this.#length === 0) this.#start = start;
    this.#length += length;
  }

  literal(bytes: Buffer): void {
    if (bytes.length === 0) return;
    this.#flush();
    this.#parts.push(literalCommand(bytes.length), bytes);
  }

  end(): void {
    this.#flush();
    this.#parts.push(Buffer.of(END));
  }

  take(): Buffer {
    return Buffer.concat(this.#parts.splice(0));
  }

  #flush(): void {
    if (this.#length > 0) this.#parts.push(copyCommand(this.#start, this.#length));
    this.#length = 0;
  }
}

/** How many of `bytes` the base has, from `position` on. */
async function commonLength(reader: BaseReader, size: number, position: number, bytes: Buffer): Promise<number> {
  let same = 0;
  // Most matches are short, and a long one is worth large reads.
  for (let step = BLOCK; same < bytes.length && position + same < size; step *= 4) {
    const theirs = await reader.read(position + same, Math.min(step, bytes.length - same));
    if (theirs.compare(bytes, same, same + theirs.length) !== 0) {
      for (let at = 0; theirs[at] === bytes[same]; at++) same++;
      break;
    }
    same += theirs.length;
  }
  return same;
}

export async function* diff(base: Seekable, target: Chunks, signal?: AbortSignal): Chunks {
  const [reader, index, commands, pacer] = [
    new BaseReader(base),
    new BlockIndex(base.size),
    new Commands(),
    new Pacer(),
  ];
  await index.fill(reader, base.size, signal);
  const common = (position: number, bytes: Buffer): Promise<number> => commonLength(reader, base.size, position, bytes);
  /** What is too short to search yet, and where the base goes on if the last chunk ended in a match. */
  let [rest, following] = [Buffer.alloc(0), undefined as number | undefined];
  for await (const chunk of target) {
    const bytes = Buffer.concat([rest, chunk]);
    let done = 0;
    const copy = (position: number, length: number): void => {
      commands.copy(position, length);
      done += length;
      following = done === bytes.length ? position + length : undefined;
    };
    if (following !== undefined) copy(following, await common(following, bytes));
    for (let hit = index.find(bytes, done); hit; hit = index.find(bytes, Math.max(done, hit.at + 1))) {
      if (pacer.due) await pacer.pause();
      const length = await common(hit.position, bytes.subarray(hit.at));
      if (length < index.blockSize) continue;
      commands.literal(bytes.subarray(done, hit.at));
      done = hit.at;
      copy(hit.position, length);
    }
    const searched = Math.max(done, bytes.length - index.blockSize + 1);
    commands.literal(bytes.subarray(done, searched));
    rest = bytes.subarray(searched);
    yield commands.take();
    throwIfAborted(signal);
    if (pacer.due) await pacer.pause();
  }
  commands.literal(rest);
  commands.end();
  yield commands.take();
}
