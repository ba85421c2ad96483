// Applies a delta, as a stream.
import { OvermountError } from '../../common/errors.js';
import { bounded, type Limits } from '../../common/limits.js';
import { Pacer } from '../../common/pacer.js';
import { CHUNK_SIZE, type Chunks, drain, peek } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { decompress } from '../../tar/compression/decompress.js';
import { readEntries } from '../../tar/entries.js';
import { BaseReader, type Seekable } from './delta-base.js';
import { COPY, END, ENTRY_NAME, LITERAL, MAGIC, SHORT_LITERAL, WIDTHS } from './rdiff-format.js';

export const invalidDelta = (problem: string): OvermountError =>
  new OvermountError('INVALID_DELTA', `the delta ${problem}`);

class Cursor {
  readonly #chunks: AsyncIterator<Buffer>;
  #rest: Buffer = Buffer.alloc(0);

  constructor(chunks: Chunks) {
    this.#chunks = chunks[Symbol.asyncIterator]();
  }

  async atEnd(): Promise<boolean> {
    while (this.#rest.length === 0) {
      const { done, value } = await this.#chunks.next();
      if (done) return true;
      this.#rest = value;
    }
    return false;
  }

  /** From one byte to `length`. */
  async take(length: number): Promise<Buffer> {
    if (await this.atEnd()) throw invalidDelta('is cut short');
    const taken = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(taken.length);
    return taken;
  }

  async number(width: number): Promise<number> {
    let value = 0;
    for (let left = width; left > 0; ) {
      const bytes = await this.take(left);
      for (const byte of bytes) value = value * 256 + byte;
      left -= bytes.length;
    }
    return value;
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }
}

/** `start` is absent from a literal. Undefined at the end. */
async function readCommand(cursor: Cursor, baseSize: number): Promise<{ start?: number; length: number } | undefined> {
  const code = await cursor.number(1);
  if (code === END) return undefined;
  if (code <= SHORT_LITERAL) return { length: code };
  if (code < COPY) return { length: await cursor.number(WIDTHS[code - LITERAL] as number) };
  const [first, second] = [WIDTHS[(code - COPY) >> 2], WIDTHS[(code - COPY) & 3] as number];
  if (!first) throw invalidDelta(`has the unknown command 0x${code.toString(16)}`);
  const [start, length] = [await cursor.number(first), await cursor.number(second)];
  if (start + length <= baseSize) return { start, length };
  throw invalidDelta(
    `copies up to byte ${start + length} of a base that has ${baseSize}; it was made for another base`,
  );
}

export async function* patch(delta: Chunks, base: Seekable): Chunks {
  const [cursor, reader, pacer] = [new Cursor(delta), new BaseReader(base), new Pacer()];
  // Commands may be tiny, and whoever reads this pays for each chunk.
  const output = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  let filled = 0;
  try {
    if ((await cursor.number(MAGIC.length)) !== MAGIC.readUInt32BE()) throw invalidDelta("is not in librsync's format");
    for (let command = await readCommand(cursor, base.size); command; command = await readCommand(cursor, base.size)) {
      const { start, length } = command;
      for (let done = 0; done < length; ) {
        const wanted = Math.min(length - done, output.length - filled);
        const copied = (await (start === undefined ? cursor.take(wanted) : reader.read(start + done, wanted))).copy(
          output,
          filled,
        );
        done += copied;
        filled = (filled + copied) % output.length;
        if (filled === 0) yield output;
        if (pacer.due) await pacer.pause();
      }
      if (pacer.due) await pacer.pause();
    }
    if (!(await cursor.atEnd())) throw invalidDelta('has bytes after its end');
    if (filled > 0) yield output.subarray(0, filled);
  } finally {
    await cursor.close();
  }
}

/** Takes a delta, or a tar whose only entry is one, compressed or not. */
export async function* patchLayer(download: Chunks, base: Seekable, limits: Limits): Chunks {
  const { chunks: plain } = await decompress(download, { limits });
  const [head, all] = await peek(bounded(plain, limits, 'the size of the delta'), MAGIC.length);
  const apply = (delta: Chunks): Chunks => bounded(patch(delta, base), limits, 'the size of the patched layer');
  if (MAGIC.equals(head.subarray(0, MAGIC.length))) return yield* apply(all);
  const iterator = all[Symbol.asyncIterator]();
  // Without `return`, so that the tar's reader leaves the rest to be read below.
  const lent = { [Symbol.asyncIterator]: () => ({ next: () => iterator.next() }) };
  let found = false;
  try {
    for await (const { entry, body } of readEntries(lent, limits)) {
      if (found || entry.type !== 'file' || entry.path.replace(/^\.\//, '') !== ENTRY_NAME)
        throw invalidDelta(`should be the only entry of its tar, which has ${quote(entry.path)}`);
      found = true;
      yield* apply(body);
    }
    await drain(lent);
  } finally {
    await iterator.return?.();
  }
  if (!found) throw invalidDelta('is empty, which stands for a layer of the base, but the base has no such layer');
}
