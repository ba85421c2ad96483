// A layer that is kept as its uncompressed tar.
import { open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Digester } from '../common/digest.js';
import { isNotExist, OvermountError } from '../common/errors.js';
import { type ByteSource, type Chunks, readRange } from '../common/source.js';
import { quote } from '../common/text.js';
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

/** Reads a sealed layer's stored tar, or its tar from an additional store. Throws at the end if the digest is wrong. */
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

/** Returns the tar's chunks, and writes them to the layer's directory as they are read. The file is complete when they end. */
export function storeTar(directory: string, tar: ByteSource, task: TaskContext): Chunks {
  return tar.tee(tarOf(directory), task.durable ?? false);
}
