// Assembles a stream from literal bytes and pieces of files. The executor fills in the pieces, a chunk per job.
import { isUint8Array } from 'node:util/types';
import { CHUNK_SIZE } from '../../common/source.js';
import { readPieces } from '../executor.js';
import type { PlannedRead } from '../files/directory.js';
import type { Spot } from './batch.js';

export interface FilePiece extends Spot {
  offset: number;
  length: number;
}
export type Piece = Buffer | FilePiece;

const MAX_IN_FLIGHT = 3;

class Chunk {
  readonly #output = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  readonly #reads: PlannedRead[] = [];
  #used = 0;

  get full(): boolean {
    return this.#used === CHUNK_SIZE;
  }

  /** Adds as much of a piece as fits, starting at offset `done`. Returns the number of bytes added. */
  add(piece: Piece, done: number): number {
    const length = Math.min(piece.length - done, CHUNK_SIZE - this.#used);
    if (isUint8Array(piece)) {
      this.#output.set(length === piece.length ? piece : piece.subarray(done, done + length), this.#used);
    } else {
      this.#reads.push({ place: piece.place, name: piece.name, offset: piece.offset + done, length, at: this.#used });
    }
    this.#used += length;
    return length;
  }

  /** Reads the pieces. The chunk can be reused once the result has been consumed. */
  async fill(): Promise<Buffer> {
    const output = this.#output.subarray(0, this.#used);
    if (this.#reads.length > 0) await readPieces(this.#reads.splice(0), output);
    this.#used = 0;
    return output;
  }
}

/** Literal bytes are copied before the next group is requested, so their buffers may be reused. */
export async function* gather(
  groups: AsyncIterable<Iterable<Piece>> | Iterable<Iterable<Piece>>,
): AsyncGenerator<Buffer> {
  const inFlight: { chunk: Chunk; filled: Promise<Buffer> }[] = [];
  const launch = (chunk: Chunk): void => {
    const filled = chunk.fill();
    filled.catch(() => {}); // Awaited in its turn.
    inFlight.push({ chunk, filled });
  };
  let current = new Chunk();
  try {
    for await (const group of groups) {
      for (const piece of group) {
        for (let done = 0; done < piece.length; ) {
          done += current.add(piece, done);
          if (!current.full) continue;
          launch(current);
          const oldest = inFlight.length > MAX_IN_FLIGHT ? inFlight.shift() : undefined;
          if (oldest) yield await oldest.filled;
          current = oldest?.chunk ?? new Chunk();
        }
      }
    }
    launch(current);
    for (const { filled } of inFlight) {
      const output = await filled;
      if (output.length > 0) yield output;
    }
  } finally {
    await Promise.allSettled(inFlight.map(({ filled }) => filled));
  }
}
