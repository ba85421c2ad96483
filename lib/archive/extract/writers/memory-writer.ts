// A tar that stays packed, seen as a tree whose files point into it.
import type { Limits } from '../../../common/limits.js';
import { compareNames } from '../../../common/text.js';
import type { FileMetadata } from '../../../sys/files/file-metadata.js';
import type { Spot } from '../../../sys/io/batch.js';
import { type Entry, storedSize } from '../../../tar/entry.js';
import type { Folder, Node } from '../../view/view.js';
import { COSTS, type Leaf, Tree, TreeDirectory } from '../tree.js';
import { layerMetadata, type TreeWriter } from './tree-writer.js';

class MemoryFolder implements Folder {
  constructor(readonly children: ReadonlyMap<string, Node>) {}

  lookup(name: string): Node | undefined {
    return this.children.get(name);
  }

  async list(): Promise<Node[]> {
    return [...this.children.values()].sort((a, b) => compareNames(a.name, b.name));
  }

  sameAs(other: Folder): boolean {
    return other === this;
  }
}

export class MemoryWriter implements TreeWriter {
  readonly tree: Tree;
  readonly congested = false;
  /** The root of the layers below with this one applied, once finished. Untouched directories are shared. */
  result: Node | undefined;
  readonly #tar: Spot;
  readonly #lower: () => Promise<Node | undefined>;

  constructor(tar: Spot, limits: Limits, lower: () => Promise<Node | undefined>) {
    this.tree = new Tree(tar.place.root, limits);
    this.#tar = tar;
    this.#lower = lower;
  }

  async attach(): Promise<void> {
    if (!this.tree.attached) await this.tree.attach(await this.#lower());
  }

  makeDirectory(): void {}
  discard(): void {}
  async relieve(): Promise<void> {}

  makeLeaf(_directory: TreeDirectory, name: string, leaf: Leaf, entry: Entry, position: number): void {
    for (const [key, value] of entry.xattrs) this.tree.charge(COSTS.xattr + key.length + value.length);
    this.tree.charge(COSTS.directory + 32 * (entry.extents?.length ?? 0));
    leaf.node = {
      ...this.#node(name, entry.type as Node['type'], entry),
      allocated: storedSize(entry),
      inode: `${this.#tar.place.root.path}:${position}`,
      packed: { start: position, extents: entry.extents },
    };
  }

  link(source: Spot | Node, _to: Spot, leaf: Leaf): void {
    if ('spot' in source) leaf.node = source;
  }

  async finish(): Promise<void> {
    await this.attach();
    const merged = new Map<TreeDirectory, Node>();
    for (const finished of this.tree.directories().reverse()) {
      const { directory, hidden } = finished;
      const below = hidden || directory.opaque ? undefined : await directory.lower?.folder?.list();
      const children = new Map(below?.filter(({ name }) => !directory.hides(name)).map((node) => [node.name, node]));
      for (const [name, child] of directory.children) {
        children.set(
          name,
          child instanceof TreeDirectory ? (merged.get(child) as Node) : { ...(child.node as Node), name },
        );
      }
      const node = this.#node(directory.name, 'directory', layerMetadata(finished));
      merged.set(directory, { ...node, folder: new MemoryFolder(children) });
    }
    this.result = merged.get(this.tree.root);
  }

  #node(name: string, type: Node['type'], metadata: FileMetadata): Node {
    const { mode, uid, gid, mtimeNs, size, linkTarget, major, minor, xattrs } = metadata;
    // A later layer may link to any file, so each counts as having other names.
    const identity = { name, type, nlink: 2, allocated: 0, inode: '', spot: this.#tar };
    return { ...identity, mode, uid, gid, mtimeNs, size, linkTarget, major, minor, xattrs };
  }
}
