// Files that are to be laid over a tree, worked out before any is written. They can then go straight into a layer.
import type { Owner } from '../../archive/ownership/id-map.js';
import { ancestorsOf, checkLength, splitPath } from '../../archive/path.js';
import type { Node } from '../../archive/view/view.js';
import type { Found } from '../../archive/view/walk.js';
import { OvermountError } from '../../common/errors.js';
import type { Limits } from '../../common/limits.js';
import { quote } from '../../common/text.js';
import { resolveLinks } from '../../sys/files/secure-join.js';
import { directoryNode } from '../sources/source-tree.js';

/** Paths are clean and relative. Nothing ever replaces a directory, nor a directory anything else. */
export class TreePlan {
  readonly #planned = new Map<string, Node>();
  /** The results of lookups in the tree beneath. */
  readonly #beneath: Map<string, Node | undefined>;
  readonly #limits: Limits;

  constructor(root: Node, limits: Limits) {
    this.#limits = limits;
    this.#beneath = new Map([['', root]]);
  }

  /** The planned files, each after its parent directories. A parent that was not planned comes from the tree. */
  get files(): Found[] {
    return [...this.#planned].map(([path, node]) => ({ path, node }));
  }

  /** Follows no symlink. */
  lookup(path: string): Node | undefined {
    return this.#planned.get(path) ?? this.#old(path);
  }

  /** Where a path leads, as if chrooted to the tree. It need not exist. */
  resolve(unsafePath: string): Promise<string> {
    return resolveLinks(unsafePath, (path) => {
      // Here already, since the work on a path grows with the square of its depth.
      checkLength(this.#limits, path, 'the path');
      return this.lookup(path)?.linkTarget || undefined;
    });
  }

  /** Makes the directories that are missing, and gives the path without symlinks. */
  async makeDirectory(unsafePath: string, owner: () => Promise<Owner>): Promise<string> {
    const target = await this.resolve(unsafePath);
    for (const path of [...ancestorsOf(target), target]) {
      const node = this.lookup(path);
      if (!node) this.put(path, directoryNode({ ...(await owner()), mtimeNs: BigInt(Date.now()) * 1_000_000n }));
      else if (!node.folder)
        throw new OvermountError('NOT_DIRECTORY', `${quote(`/${path}`)} is not a directory`, { path: `/${path}` });
    }
    return target;
  }

  /** What is at a path, if it is a directory and `node` is not, or the other way round. */
  obstacle(path: string, node: Node): Node | undefined {
    const old = this.lookup(path);
    return old && !old.folder !== !node.folder ? old : undefined;
  }

  /** Its directory must exist. */
  put(path: string, node: Node): void {
    const old = this.obstacle(path, node);
    if (old) {
      const problem = `cannot put a ${node.type} at ${quote(`/${path}`)}, where the image has a ${old.type}`;
      throw new OvermountError('TYPE_CONFLICT', problem, { path: `/${path}` });
    }
    const [parent] = splitPath(path);
    if (parent !== '' && !this.#planned.has(parent)) this.put(parent, this.#old(parent) as Node);
    this.#planned.set(path, node);
  }

  /** Takes files that were planned over another tree. They replace whatever is here. */
  cover(files: readonly Found[]): void {
    for (const { path, node } of files) this.#planned.set(path, node);
  }

  #old(path: string): Node | undefined {
    if (this.#beneath.has(path)) return this.#beneath.get(path);
    const [parent, name] = splitPath(path);
    this.#beneath.set(path, this.#old(parent)?.folder?.lookup(name));
    return this.#beneath.get(path);
  }
}
