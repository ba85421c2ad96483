// Each layer is its uncompressed tar. Nothing is unpacked, so no privilege is needed and nothing can be mounted.
import { writeFile } from 'node:fs/promises';
import { Applier, type Rules } from '../../archive/extract/applier.js';
import { LAYER_POLICY } from '../../archive/extract/policy.js';
import { unpack } from '../../archive/extract/unpack.js';
import { MemoryWriter } from '../../archive/extract/writers/memory-writer.js';
import type { Node } from '../../archive/view/view.js';
import { NO_LIMITS } from '../../common/limits.js';
import { type Chunks, drain } from '../../common/source.js';
import { Handle } from '../../sys/files/handle.js';
import { TRAILER } from '../../tar/encode.js';
import {
  cannotMount,
  chainOf,
  type Driver,
  type DriverContext,
  type LayerFiles,
  type LowerView,
  type TaskContext,
  type Viewer,
} from '../driver.js';
import { refuseQuota } from '../options.js';
import { cachedCopy } from './copies.js';
import { checkedTar, readTar, storeTar, TAR, tarOf } from './tar-file.js';

type Job = TaskContext & Pick<Rules, 'restrictions'>;

function run(tar: Chunks, writer: MemoryWriter, job: Job): Promise<void> {
  return unpack(tar, writer, new Applier(writer, { ...job, policy: LAYER_POLICY }), job);
}

/** The directory that has a layer's tar as a file. */
async function tarDirectory(context: DriverContext, layer: LayerFiles, task: TaskContext): Promise<string> {
  if (!layer.foreign) return layer.directory;
  const fill = (empty: string): Promise<void> => storeTar(empty, checkedTar(layer), task, drain);
  return cachedCopy(context, { ...layer, name: 'tar', signal: task.signal }, fill);
}

/** For layers that are all kept as tars. */
export function tarViewer(context: DriverContext, { signal, restrictions }: Omit<Job, 'limits'>): Viewer {
  const job = { limits: NO_LIMITS, signal, restrictions };
  const handles: Handle[] = [];
  const trees = new Map<string, Node>();
  return {
    async view(top) {
      let tree: Node | undefined;
      for (const layer of chainOf(top).reverse()) {
        const below = tree;
        tree = trees.get(layer.directory);
        if (tree) continue;
        const root = Handle.directory(await tarDirectory(context, layer, job));
        handles.push(root);
        const writer = new MemoryWriter({ place: { root, path: '' }, name: TAR }, job.limits, async () => below);
        await run(readTar(root.path), writer, job);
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

export async function sealTar(directory: string, tar: Chunks, lower: LowerView, job: Job): Promise<void> {
  using root = Handle.directory(directory);
  const writer = new Validator({ place: { root, path: '' }, name: TAR }, job.limits, lower);
  await storeTar(directory, tar, job, (chunks) => run(chunks, writer, job));
}

export function createDriver(context: DriverContext): Driver {
  return {
    name: 'virtual',
    viewer: (task) => tarViewer(context, task),
    read: ({ directory }) => readTar(directory),
    content: ({ directory }) => ({ path: tarOf(directory), packed: true }),
    verify: (_layer, tar) => drain(tar).then(() => undefined),
    checkPrivilege: () => {},
    checkFilesystem: async () => {},
    mount: () => Promise.reject(cannotMount()),
    seal: sealTar,
    async create({ directory }, quota) {
      refuseQuota('virtual', quota);
      await writeFile(tarOf(directory), TRAILER);
    },
  };
}
