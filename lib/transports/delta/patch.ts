// Applies a delta, as a stream.
import { ByteReader } from '../../common/byte-reader.js';
import { OvermountError } from '../../common/errors.js';
import { bounded, type Limits } from '../../common/limits.js';
import { Pacer } from '../../common/pacer.js';
import { CHUNK_SIZE, type Chunks, drain, peek } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { decompress } from '../../tar/compression/decompress.js';
import { readEntries } from '../../tar/entries.js';
import { BaseReader, type Seekable } from './base.js';
import { COPY, END, ENTRY_NAME, LITERAL, MAGIC, SHORT_LITERAL, WIDTHS } from './rdiff-format.js';

export const invalidDelta = (problem: string): OvermountError =>
  new OvermountError('INVALID_DELTA', `the delta ${problem}`);

async function readNumber(input: ByteReader, width: number): Promise<number> {
  const bytes = input.buffered >= width ? input.take(width) : await input.exactly(width);
  return bytes.reduce((value, byte) => value * 256 + byte, 0);
}

/** Returns a copy command, or a literal, which has no `start`. Returns undefined at the end of the delta. */
async function readCommand(
  input: ByteReader,
  baseSize: number,
): Promise<{ start?: number; length: number } | undefined> {
  const code = await readNumber(input, 1);
  if (code === END) return undefined;
  if (code <= SHORT_LITERAL) return { length: code };
  if (code < COPY) return { length: await readNumber(input, WIDTHS[code - LITERAL] as number) };
  const [first, second] = [WIDTHS[(code - COPY) >> 2], WIDTHS[(code - COPY) & 3] as number];
  if (!first) throw invalidDelta(`has the unknown command 0x${code.toString(16)}`);
  const [start, length] = [await readNumber(input, first), await readNumber(input, second)];
  if (start + length <= baseSize) return { start, length };
  throw invalidDelta(
    `copies up to byte ${start + length} of a base that has ${baseSize}; it was made for another base`,
  );
}

export async function* patch(delta: Chunks, base: Seekable): Chunks {
  await using input = new ByteReader(delta, () => invalidDelta('is cut short'));
  const [reader, pacer] = [new BaseReader(base), new Pacer()];
  // Commands may be tiny, and each chunk has a fixed cost, so their output is collected.
  const output = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  let filled = 0;
  if ((await readNumber(input, MAGIC.length)) !== MAGIC.readUInt32BE())
    throw invalidDelta("is not in librsync's format");
  for (let command = await readCommand(input, base.size); command; command = await readCommand(input, base.size)) {
    const { start, length } = command;
    for (let done = 0; done < length; ) {
      const wanted = Math.min(length - done, output.length - filled);
      if (start === undefined) await input.peek();
      const bytes = start === undefined ? input.take(wanted) : await reader.read(start + done, wanted);
      const copied = bytes.copy(output, filled);
      done += copied;
      filled = (filled + copied) % output.length;
      if (filled === 0) yield output;
      if (pacer.due) await pacer.pause();
    }
    if (pacer.due) await pacer.pause();
  }
  if (!(await input.atEnd())) throw invalidDelta('has bytes after its end');
  if (filled > 0) yield output.subarray(0, filled);
}

/** Takes a delta, or a tar whose only entry is one, compressed or not. */
export async function* patchLayer(download: Chunks, base: Seekable, limits: Limits): Chunks {
  const { chunks: plain } = await decompress(download, { limits });
  const [head, all] = await peek(bounded(plain, limits, 'the size of the delta'), MAGIC.length);
  const apply = (delta: Chunks): Chunks => bounded(patch(delta, base), limits, 'the size of the patched layer');
  if (MAGIC.equals(head.subarray(0, MAGIC.length))) return yield* apply(all);
  const iterator = all[Symbol.asyncIterator]();
  // Without `return`, so that the tar's reader leaves the rest to be read below.
  const unclosed = { [Symbol.asyncIterator]: () => ({ next: () => iterator.next() }) };
  let found = false;
  try {
    for await (const { entry, body } of readEntries(unclosed, limits)) {
      if (found || entry.type !== 'file' || entry.path.replace(/^\.\//, '') !== ENTRY_NAME)
        throw invalidDelta(`should be the only entry of its tar, which has ${quote(entry.path)}`);
      found = true;
      yield* apply(body);
    }
    await drain(unclosed);
  } finally {
    await iterator.return?.();
  }
  if (!found) throw invalidDelta('is empty, which stands for a layer of the base, but the base has no such layer');
}
