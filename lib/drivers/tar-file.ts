// Stores, reads and views layers that are kept as their uncompressed tars.

import { open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { Rules } from '../archive/extract/applier.js';
import { MemoryWriter } from '../archive/extract/writers/memory-writer.js';
import type { Node } from '../archive/view/view.js';
import { Digester } from '../common/digest.js';
import { isNotExist, OvermountError } from '../common/errors.js';
import { NO_LIMITS } from '../common/limits.js';
import { type ByteSource, type Chunks, drain, readRange } from '../common/source.js';
import { quote } from '../common/text.js';
import { openDirectory } from '../sys/executor.js';
import type { Directory } from '../sys/files/directory.js';
import { toByteSource } from '../sys/io/pipeline.js';
import { cachedCopy } from './copies.js';
import {
  chainOf,
  type DriverContext,
  type LayerFiles,
  type LowerView,
  type TaskContext,
  unpackLayer,
  type Viewer,
} from './driver.js';
import type { ErofsFiles } from './erofs/mount.js';

const TAR = 'layer.tar';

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

type TarTask = TaskContext & Pick<Rules, 'restrictions'>;

/** The directory that has a layer's tar as a file. */
async function tarDirectory(context: DriverContext, layer: LayerFiles, task: TaskContext): Promise<string> {
  if (!layer.foreign) return layer.directory;
  const fill = (empty: string): Promise<void> =>
    drain(storeTar(empty, toByteSource(checkedTar(layer), task.signal), task));
  return cachedCopy(context, { ...layer, name: 'tar', signal: task.signal }, fill);
}

/** Returns a viewer that builds trees in memory, for layers that are all kept as tars. */
export function tarViewer(context: DriverContext, { signal, restrictions }: Omit<TarTask, 'limits'>): Viewer {
  const task = { limits: NO_LIMITS, signal, restrictions };
  const handles: Directory[] = [];
  const trees = new Map<string, Node>();
  return {
    async view(top) {
      let tree: Node | undefined;
      for (const layer of chainOf(top).reverse()) {
        const below = tree;
        tree = trees.get(layer.directory);
        if (tree) continue;
        const root = openDirectory(await tarDirectory(context, layer, task));
        handles.push(root);
        const writer = new MemoryWriter({ place: { root, path: '' }, name: TAR }, task.limits, async () => below);
        await unpackLayer(readTar(root.path), writer, task);
        tree = writer.result as Node;
        trees.set(layer.directory, tree);
      }
      return tree as Node;
    },
    [Symbol.dispose]() {
      for (const handle of handles) handle[Symbol.dispose]();
    },
  };
}

/** Refuses what the overlay driver would, and reads the layers below only if a hard link points into them. */
class Validator extends MemoryWriter {
  override async finish(): Promise<void> {}
}

export async function sealTar(directory: string, tar: ByteSource, lower: LowerView, task: TarTask): Promise<void> {
  using root = openDirectory(directory);
  const writer = new Validator({ place: { root, path: '' }, name: TAR }, task.limits, lower);
  await unpackLayer(storeTar(directory, tar, task), writer, task);
}
