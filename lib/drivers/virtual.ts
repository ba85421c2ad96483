// Each layer is its uncompressed tar. Nothing is unpacked, so no privilege is needed and nothing can be mounted.
import { type FileHandle, open, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Applier } from '../archive/applier.js';
import { MemoryForm } from '../archive/memory-form.js';
import { LAYER_POLICY } from '../archive/policy.js';
import { unpack } from '../archive/unpack.js';
import type { Node } from '../archive/view.js';
import { OvermountError } from '../errors.js';
import { NO_LIMITS } from '../limits.js';
import { appendAll } from '../sink.js';
import { type Chunks, drain, readRange } from '../source.js';
import { Handle } from '../sys/handle.js';
import { TRAILER } from '../tar/encode.js';
import { chainOf, type Driver, type LayerFiles, type Viewer, type Work } from './driver.js';

const TAR = 'layer.tar';

export function cannotMount(): OvermountError {
  const advice = 'use a repository with the overlay driver, or export the image and extract that';
  return new OvermountError('MOUNT_CANNOT_PROCEED', `a virtual repository holds tars and cannot mount; ${advice}`);
}

async function* read({ directory }: LayerFiles): Chunks {
  await using file = await open(join(directory, TAR));
  yield* readRange(file, 0);
}

async function* copyTo(file: FileHandle, chunks: Chunks): Chunks {
  for await (const chunk of chunks) {
    await appendAll(file, [chunk]);
    yield chunk;
  }
}

function run(tar: Chunks, form: MemoryForm, work: Work): Promise<void> {
  return unpack(tar, form, new Applier(form, { ...work, policy: LAYER_POLICY }), work);
}

function viewer({ signal }: Work): Viewer {
  const work = { limits: NO_LIMITS, signal };
  const handles: Handle[] = [];
  const trees = new Map<string, Node>();
  return {
    async view(top) {
      let tree: Node | undefined;
      for (const layer of chainOf(top).reverse()) {
        const below = tree;
        tree = trees.get(layer.directory);
        if (tree) continue;
        const root = Handle.directory(layer.directory);
        handles.push(root);
        const form = new MemoryForm({ place: { root, path: '' }, name: TAR }, work.limits, async () => below);
        await run(read(layer), form, work);
        tree = form.result as Node;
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
class Validator extends MemoryForm {
  override async finish(): Promise<void> {}
}

export const virtualDriver: Driver = {
  name: 'virtual',
  viewer,
  read,
  contentPath: (directory) => join(directory, TAR),
  verify: (_layer, tar) => drain(tar),
  checkPrivilege: () => {},
  checkFilesystem: async () => {},
  create: (directory) => writeFile(join(directory, TAR), TRAILER),
  mount: () => Promise.reject(cannotMount()),

  async seal(directory, tar, parent, work) {
    using views = viewer(work);
    using root = Handle.directory(directory);
    await using file = await open(join(directory, TAR), 'wx');
    const form = new Validator({ place: { root, path: '' }, name: TAR }, work.limits, async () => {
      const below = await parent;
      return below && views.view(below);
    });
    await run(copyTo(file, tar), form, work);
  },
};
