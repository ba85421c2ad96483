// An open layer that no record names. It lies in staging, so whatever becomes of the build, gc can clear it away.
import { mkdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { Owner } from '../../archive/ownership/id-map.js';
import { packItems } from '../../archive/pack/packer.js';
import { realPathIn } from '../../archive/view/dir.js';
import type { Chunks } from '../../common/source.js';
import { cannotMount, type LayerFiles, type TaskContext } from '../../drivers/driver.js';
import { detach, linkedPath } from '../../drivers/layer/attachment.js';
import { applyMapped } from '../../drivers/ownership/restrictions.js';
import { diffTar } from '../../store/layer-tars.js';
import type { Store } from '../../store/store.js';
import { Handle, joinPath } from '../../sys/files/handle.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import type { Entry } from '../../tar/entry.js';

export interface Placement {
  into: string;
  /** For a tar of one file. */
  name?: string;
  /** Of the directories that have to be made on the way. */
  owner: Owner;
  edit?: (entry: Entry) => void;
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
    if (store.driver.name === 'virtual') throw cannotMount();
    const self = new Workspace(store, task, await store.stage(task.signal), parent);
    try {
      await store.driver.create(self.#layer, {}, task);
      await mkdir(self.#target);
      const request = { mapping: store.mapping, volatile: store.allowVolatile, label: undefined, signal: task.signal };
      await store.driver.mount(self.#layer, self.#target, request);
      self.path = (await linkedPath(self.#target)) ?? self.#target;
      return self;
    } catch (error) {
      await self[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Extracts a tar as if chrooted here, and gives the paths of its entries. Its owners are the container's. */
  async put(tar: Chunks, { owner, edit, into, name }: Placement): Promise<string[]> {
    const { driver, mapping } = this.#store;
    using root = Handle.directory(this.path);
    const [paths, base] = [[] as string[], await realPathIn(root, into)];
    const filter = ({ path }: Entry): boolean => paths.push(joinPath(base, name ?? path)) > 0;
    const rename = name === undefined ? undefined : () => name;
    const options = { ...this.#task, into, filter, rename, overwrite: 'always', implied: { owner } } as const;
    await applyMapped(tar, this.path, { restrictions: driver.restrictions, mapping, layer: false, edit }, options);
    return paths;
  }

  async makeDirectory(path: string, owner: Owner): Promise<void> {
    await this.put(packItems([]), { into: path, owner });
  }

  /** Unmounts it, and gives its changes as a layer. */
  async *changes(mtimeNs: bigint | undefined): Chunks {
    await detach(this.#target, { lazy: true });
    const edit = (entry: Entry): void => {
      entry.mtimeNs = mtimeNs ?? entry.mtimeNs;
    };
    yield* diffTar(this.#store, this.#layer.parent, this.#layer, this.#task, { edit });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { driver } = this.#store;
    await using _staging = this.#staging;
    await detach(this.#target, { lazy: true });
    await driver.release?.();
    await driver.discard?.(this.#layer.directory);
  }
}
