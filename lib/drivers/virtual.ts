// Each layer is its uncompressed tar. Nothing is unpacked, so no privilege is needed and nothing can be mounted.
import { writeFile } from 'node:fs/promises';
import { Applier } from '../archive/applier.js';
import { MemoryForm } from '../archive/memory-form.js';
import { LAYER_POLICY } from '../archive/policy.js';
import { unpack } from '../archive/unpack.js';
import type { Node } from '../archive/view.js';
import { NO_LIMITS } from '../limits.js';
import { type Chunks, drain } from '../source.js';
import { Handle } from '../sys/handle.js';
import { TRAILER } from '../tar/encode.js';
import { cannotMount, chainOf, type Driver, type Viewer, type Work } from './driver.js';
import { readTar, storeTar, TAR, tarOf } from './tar-file.js';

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
        await run(readTar(layer.directory), form, work);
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

export function createDriver(): Driver {
  return {
    name: 'virtual',
    viewer,
    read: ({ directory }) => readTar(directory),
    contentPath: ({ directory }) => tarOf(directory),
    verify: (_layer, tar) => drain(tar),
    checkPrivilege: () => {},
    checkFilesystem: async () => {},
    create: (directory) => writeFile(tarOf(directory), TRAILER),
    mount: () => Promise.reject(cannotMount()),

    async seal(directory, tar, beneath, work) {
      using root = Handle.directory(directory);
      const form = new Validator({ place: { root, path: '' }, name: TAR }, work.limits, beneath);
      await storeTar(directory, tar, work, (chunks) => run(chunks, form, work));
    },
  };
}
