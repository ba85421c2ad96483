// An open layer that no record names. It lies in staging, so whatever becomes of the build, gc can clear it away.
import { mkdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { Difference } from '../../archive/diff/differ.js';
import { LayerPacker } from '../../archive/diff/layer-packer.js';
import { realPathIn } from '../../archive/view/dir.js';
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import {
  applyMapped,
  detach,
  type LayerFiles,
  linkedPath,
  requireMounter,
  type TaskContext,
  type Viewer,
  viewTree,
} from '../../drivers/index.js';
import { compareLayers, type LayerSource, type Store } from '../../store/internal.js';
import { openDirectory } from '../../sys/executor.js';
import { Root } from '../../sys/files/root.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import type { Entry } from '../../tar/entry.js';
import type { OpenTree } from '../sources/source-tree.js';

export interface NewLayer extends Pick<LayerSource, 'seal' | 'diffId'> {
  tar: Chunks;
}

/** With `mtimeNs`, every entry has that time. */
export function layerOf(changes: readonly Difference[], mtimeNs: bigint | undefined): Chunks {
  return new LayerPacker({}).pack(changes, (entry) => {
    entry.mtimeNs = mtimeNs ?? entry.mtimeNs;
  });
}

export class Workspace implements AsyncDisposable {
  /** The root of its files. */
  path: string;
  readonly #store: Store;
  readonly #task: TaskContext;
  readonly #staging: Scratch;
  readonly #layer: LayerFiles;
  readonly #target: string;

  private constructor(store: Store, task: TaskContext, staging: Scratch, parent: LayerFiles | undefined) {
    this.#store = store;
    this.#task = task;
    this.#staging = staging;
    this.#layer = { directory: staging.path, sealed: false, parent, mapping: store.mapping };
    this.#target = this.path = join(staging.path, `build-${basename(staging.path)}`);
  }

  /** The caller keeps `parent` leased. */
  static async open(store: Store, parent: LayerFiles | undefined, task: TaskContext): Promise<Workspace> {
    const mounter = requireMounter(store.driver);
    const self = new Workspace(store, task, await store.stage(task.signal), parent);
    try {
      await store.driver.create(self.#layer, {}, task);
      await mkdir(self.#target);
      const request = { mapping: store.mapping, volatile: store.allowVolatile, label: undefined, signal: task.signal };
      await mounter.mount(self.#layer, self.#target, request);
      self.path = (await linkedPath(self.#target)) ?? self.#target;
      return self;
    } catch (error) {
      await self[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Its files as they are now, with the container's owners. Dispose of the result before this. */
  tree(label: string): OpenTree {
    const handle = openDirectory(this.path);
    return { root: viewTree(handle, this.#store.mapping), label, [Symbol.dispose]: () => handle[Symbol.dispose]() };
  }

  /**
   * For a path that was resolved in a view of the layers. The host would follow any symlink in it out of the tree, so
   * the mounted files have the last word.
   */
  async hostPathOf(path: string): Promise<string> {
    using root = openDirectory(this.path);
    if ((await realPathIn(root, path)) === path) return join(this.path, path);
    throw new OvermountError('UNSAFE_PATH', `${quote(`/${path}`)} has a symlink where none was expected`, { path });
  }

  async remove(path: string): Promise<void> {
    using root = await Root.open(this.path);
    await root.remove(path, { recursive: true });
  }

  /** Extracts a tar as if chrooted to a directory, whose path holds no symlink. The tar's owners are the container's. */
  async put(tar: Chunks, directory = ''): Promise<void> {
    const { driver, mapping } = this.#store;
    // The directory keeps its own owner and mode.
    const options = { ...this.#task, filter: ({ path }: Entry) => path !== '', overwrite: 'always' } as const;
    const manner = { restrictions: driver.restrictions, mapping, layer: false };
    await applyMapped(tar, await this.hostPathOf(directory), manner, options);
  }

  /** Unmounts it, and gives its changes as a layer, whose files the driver may take over. */
  async changes(viewer: Viewer, mtimeNs: bigint | undefined): Promise<NewLayer> {
    await detach(this.#target, { lazy: true });
    const changes = await compareLayers(viewer, this.#layer.parent, this.#layer, this.#task);
    return {
      tar: layerOf(changes, mtimeNs),
      seal: await this.#store.driver.overlays?.sealUpper(this.#layer, changes, mtimeNs),
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { driver } = this.#store;
    await using _staging = this.#staging;
    await detach(this.#target, { lazy: true });
    await driver.mounter?.release();
    await driver.discard(this.#layer.directory);
  }
}
