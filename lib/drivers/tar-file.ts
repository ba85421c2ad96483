// A layer that is kept as its uncompressed tar.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { writeAt } from '../sink.js';
import { type Chunks, readRange } from '../source.js';
import { startWriteback } from '../sys/handle.js';
import type { Work } from './driver.js';

export const TAR = 'layer.tar';
const WRITEBACK_BYTES = 2 ** 23;

export const tarOf = (directory: string): string => join(directory, TAR);

export async function* readTar(directory: string): Chunks {
  await using file = await open(tarOf(directory));
  yield* readRange(file, 0);
}

/** Writes the chunks to the layer's tar while `consume` reads them. By the time that it sees their end, all are written. */
export async function storeTar(
  directory: string,
  chunks: Chunks,
  work: Work,
  consume: (chunks: Chunks) => Promise<void>,
) {
  await using file = await open(tarOf(directory), 'wx', 0o600);
  let [writing, flushing] = [Promise.resolve(), Promise.resolve()];
  async function* tee(): Chunks {
    let [size, flushed] = [0, 0];
    for await (const chunk of chunks) {
      writing = writeAt(file, chunk, size);
      writing.catch(() => {}); // Awaited below, unless the consumer stops first.
      size += chunk.length;
      yield chunk;
      await writing;
      if (!work.durable || size - flushed < WRITEBACK_BYTES) continue;
      // The disk works beside the parser, instead of after it.
      flushed = size;
      flushing = flushing.then(() => startWriteback(`/proc/self/fd/${file.fd}`));
    }
  }
  try {
    await consume(tee());
  } finally {
    await Promise.allSettled([writing, flushing]);
  }
}
