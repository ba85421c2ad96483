// A layer that is kept as its uncompressed tar.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { FileWriter } from '../file-writer.js';
import { type Chunks, readRange } from '../source.js';
import { DirectFile } from '../sys/direct.js';
import type { Work } from './driver.js';

export const TAR = 'layer.tar';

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
  // EROFS keeps its own cache of what it reads, so a copy in the tar's would be wasted.
  using file = new DirectFile(tarOf(directory), work.durable ?? false);
  await using writer = new FileWriter(file);
  async function* tee(): Chunks {
    for await (const chunk of chunks) {
      await writer.write(chunk);
      yield chunk;
    }
    await writer.finish();
  }
  await consume(tee());
}
