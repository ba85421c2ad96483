// A layer that is kept as its uncompressed tar.
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Digester } from '../common/digest.js';
import { isNotExist, OvermountError } from '../common/errors.js';
import { FileWriter, writeAt } from '../common/file-writer.js';
import { type Chunks, readRange } from '../common/source.js';
import { quote } from '../common/text.js';
import { Handle } from '../sys/files/handle.js';
import { hasPipelines, Pipeline } from '../sys/io/pipeline.js';
import type { LayerFiles, TaskContext } from './driver.js';
import type { ErofsFiles } from './erofs/mount.js';

export const TAR = 'layer.tar';

export const tarOf = (directory: string): string => join(directory, TAR);

export const erofsFilesOf = (directory: string): ErofsFiles => ({
  tar: tarOf(directory),
  index: join(directory, 'index.erofs'),
});

export async function* readTar(directory: string): Chunks {
  await using file = await open(tarOf(directory));
  yield* readRange(file, 0);
}

export function removedByOwner(layer: string, path: string): OvermountError {
  const problem = `the additional store ${quote(path)} no longer has layer ${layer}: its owner has removed it`;
  return new OvermountError('DAMAGED', `${problem}; load or pull the image again, there or here`, { layer, path });
}

/** The tar of a sealed layer that is kept as one, or is foreign. It fails at its end if its digest is wrong. */
export async function* checkedTar(layer: LayerFiles): Chunks {
  const digester = new Digester();
  try {
    yield* digester.tap(layer.foreign?.tar() ?? readTar(layer.directory));
  } catch (error) {
    throw layer.foreign && isNotExist(error) ? removedByOwner(basename(layer.directory), layer.foreign.store) : error;
  }
  if (digester.digest === layer.digest) return;
  const [id, where] = [basename(layer.directory), layer.foreign ? ` in ${quote(layer.foreign.store)}` : ''];
  const problem = `layer ${id}${where} has changed since it was stored: its tar was ${layer.digest}, and is ${digester.digest}`;
  throw new OvermountError('DAMAGED', problem, { layer: id });
}

/** Writes the chunks to the layer's tar while `consume` reads them. By the time that it sees their end, all are written. */
export async function storeTar(
  directory: string,
  chunks: Chunks,
  task: TaskContext,
  consume: (chunks: Chunks) => Promise<void>,
) {
  if (hasPipelines()) {
    using file = Handle.open(tarOf(directory), constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL);
    const pipeline = chunks instanceof Pipeline ? chunks : new Pipeline(chunks, { signal: task.signal });
    // EROFS keeps its own cache of what it reads, so a copy in the tar's would be wasted.
    return await pipeline.writeTo(file, { durable: task.durable ?? false }, consume);
  }
  await using file = await open(tarOf(directory), 'wx', 0o600);
  await using writer = new FileWriter({
    allocate: Buffer.allocUnsafeSlow,
    write: (bytes, at) => writeAt(file, bytes, at),
  });
  async function* tee(): Chunks {
    for await (const chunk of chunks) {
      await writer.write(chunk);
      yield chunk;
    }
    await writer.finish();
  }
  await consume(tee());
}
