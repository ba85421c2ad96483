// Seals and views layers that are kept as tars, without unpacking them.

import { Applier, type Rules } from '../archive/extract/applier.js';
import { LAYER_POLICY } from '../archive/extract/policy.js';
import { unpack } from '../archive/extract/unpack.js';
import { MemoryWriter } from '../archive/extract/writers/memory-writer.js';
import type { Node } from '../archive/view/view.js';
import { NO_LIMITS } from '../common/limits.js';
import { type ByteSource, type Chunks, drain } from '../common/source.js';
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
  type Viewer,
} from './driver.js';
import { checkedTar, readTar, storeTar, TAR } from './tar-file.js';

type TarTask = TaskContext & Pick<Rules, 'restrictions'>;

function run(tar: Chunks, writer: MemoryWriter, task: TarTask): Promise<void> {
  return unpack(tar, writer, new Applier(writer, { ...task, policy: LAYER_POLICY }), task);
}

/** The directory that has a layer's tar as a file. */
async function tarDirectory(context: DriverContext, layer: LayerFiles, task: TaskContext): Promise<string> {
  if (!layer.foreign) return layer.directory;
  const fill = (empty: string): Promise<void> =>
    drain(storeTar(empty, toByteSource(checkedTar(layer), task.signal), task));
  return cachedCopy(context, { ...layer, name: 'tar', signal: task.signal }, fill);
}

/** For layers that are all kept as tars. */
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
        await run(readTar(root.path), writer, task);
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
  await run(storeTar(directory, tar, task), writer, task);
}
