// Whole trees: a layer with all beneath it applied, in one directory.
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { cloneTree } from '../archive/copy/clone.js';
import type { Restrictions } from '../archive/extract/applier.js';
import { IMPLIED_DIRECTORY } from '../archive/extract/writers/tree-writer.js';
import { type Decode, type Node, viewOf } from '../archive/view/view.js';
import { isLayerXattr } from '../archive/whiteout.js';
import { NO_LIMITS } from '../common/limits.js';
import { openDirectory } from '../sys/executor.js';
import type { Directory } from '../sys/files/directory.js';
import { filterXattrs } from '../sys/files/file-metadata.js';
import { runBatch } from '../sys/io/batch.js';
import { cachedCopy, copiesOf } from './copies.js';
import { chainOf, type DriverContext, type LayerFiles } from './driver.js';
import { keyOf, type Mapping, onDisk, toContainer, toHost } from './ownership/mapping.js';
import { applyMapped } from './ownership/restrictions.js';
import { checkedTar } from './tar-file.js';

export const rootfsOf = (directory: string): string => join(directory, 'rootfs');

/** Where a sealed layer's tree is, once it has been needed. */
export const treeCopyOf = (directory: string): string => join(copiesOf(directory), 'tree');

/** How a driver creates trees: as directories, subvolumes or volumes. */
export interface TreeBackend {
  /** Creates an empty tree. `size` limits it, unless it is 0. */
  create(path: string, size: number): Promise<unknown>;
  /** Snapshots a tree. Without `size`, it is only kept to be copied later. False if it cannot be done, or not with that size. */
  snapshot?(path: string, source: string, size?: number): Promise<boolean>;
  /** For trees whose files are not at their path: `open` reads them, and `fill` writes them for the first time. */
  open?(path: string, sealed: boolean): Promise<Directory>;
  fill?(path: string, body: (root: Directory) => Promise<void>): Promise<void>;
}

/** Views a tree whose owners are mapped, showing the container's IDs. */
export function viewTree(root: Directory, mapping: Mapping | undefined): Node {
  const owners = toContainer(onDisk(mapping));
  const decode: Decode = (info, path) => {
    info.xattrs = filterXattrs(info.xattrs, isLayerXattr);
    owners?.(info, path);
  };
  return viewOf([root], undefined, new Map([[root, decode]]));
}

export class Trees {
  readonly #context: DriverContext;
  readonly #restrictions: Restrictions | undefined;
  readonly #backend: TreeBackend;

  constructor(
    context: DriverContext,
    restrictions: Restrictions | undefined,
    backend: TreeBackend = { create: (path) => mkdir(path, 0o700) },
  ) {
    this.#context = context;
    this.#restrictions = restrictions;
    this.#backend = backend;
  }

  /** Returns the path of a layer's tree. A sealed layer's is built from the nearest tree below and the tars in between. */
  async of(layer: LayerFiles, signal: AbortSignal | undefined): Promise<string> {
    if (!layer.sealed) return rootfsOf(layer.directory);
    const copy = await cachedCopy(this.#context, { ...layer, name: 'tree', signal }, async (directory) => {
      const chain = chainOf(layer);
      const base = chain.find((each) => !each.sealed || existsSync(treeCopyOf(each.directory)));
      await this.copy(rootfsOf(directory), base, undefined, signal);
      const how = { restrictions: this.#restrictions, mapping: undefined };
      await this.#fill(rootfsOf(directory), async (root) => {
        const path = this.#backend.fill ? root.location : root.path;
        for (const each of chain.slice(0, base && chain.indexOf(base)).reverse())
          await applyMapped(checkedTar(each), path, how, { signal, limits: NO_LIMITS });
      });
    });
    return rootfsOf(copy);
  }

  /** Opens a tree whose path came from `of`. */
  async open(path: string, sealed: boolean): Promise<Directory> {
    return this.#backend.open?.(path, sealed) ?? openDirectory(path);
  }

  /** Makes `path` a copy of a layer's tree, or an empty tree. Returns true if the copy is a snapshot. */
  async copy(
    path: string,
    from: LayerFiles | undefined,
    mapping: Mapping | undefined,
    signal: AbortSignal | undefined,
    size = 0,
  ): Promise<boolean> {
    const source = from && (await this.of(from, signal));
    if (source && keyOf(from.mapping) === keyOf(mapping) && (await this.#backend.snapshot?.(path, source, size)))
      return true;
    using original = from && (await this.open(source as string, from.sealed));
    await this.#clone(path, original && viewTree(original, from?.mapping), mapping, signal, size);
    return false;
  }

  /** Returns the path of a copy with mapped owners, which is cached in a layer's directory. */
  async mapped(directory: string, view: Node, mapping: Mapping | undefined, signal: AbortSignal | undefined) {
    const fill = (empty: string): Promise<void> => this.#clone(rootfsOf(empty), view, mapping, signal);
    return rootfsOf(await cachedCopy(this.#context, { directory, name: `owners-${keyOf(mapping)}`, signal }, fill));
  }

  async #clone(
    path: string,
    view: Node | undefined,
    mapping: Mapping | undefined,
    signal: AbortSignal | undefined,
    size = 0,
  ) {
    await this.#backend.create(path, size);
    const mapMetadata = toHost(onDisk(mapping));
    await this.#fill(path, async (root) => {
      // The repository's own group and default ACL must not be handed down.
      await runBatch((batch) =>
        batch.adjust({ root, path: '' }, { ...mapMetadata(IMPLIED_DIRECTORY, ''), clearXattrs: true }),
      );
      if (view) await cloneTree(view, root, mapMetadata, signal);
    });
  }

  async #fill(path: string, body: (root: Directory) => Promise<void>): Promise<void> {
    if (this.#backend.fill) return this.#backend.fill(path, body);
    using root = openDirectory(path);
    await body(root);
  }
}
