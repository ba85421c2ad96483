// A tar that stays packed, with an EROFS index that shows it as a layer for overlayfs.
import { setImmediate } from 'node:timers/promises';
import { extentsOf } from '../../archive/content.js';
import { type Form, IMPLIED_DIRECTORY } from '../../archive/form.js';
import { borrowedFiles, overlayMetadata, whiteoutsOf } from '../../archive/layering.js';
import { Directory, type Leaf, Tree } from '../../archive/tree.js';
import type { Node } from '../../archive/view.js';
import type { Spot } from '../../sys/batch.js';
import type { FileType } from '../../sys/metadata.js';
import { WireWriter } from '../../sys/wire.js';
import type { Entry } from '../../tar/entry.js';
import { encodeName } from '../../text.js';
import type { Work } from '../driver.js';
import { addLinks, BLOCK, direntTypeOf, SLOT, setFlatContent, writeInode, writeListing } from './format.js';
import { IndexImage } from './image.js';

export interface ErofsFormOptions extends Work {
  /** The file that holds the tar, and where in it the tar begins: a multiple of 512. */
  tar: Spot;
  start: number;
  /** The file to write. */
  index: string;
  beneath(): Promise<Node | undefined>;
}

const WHITEOUT_NODE = { ...IMPLIED_DIRECTORY, mode: 0 };
const NAMES_PER_TURN = 2 ** 13;

/** A leaf's `body` is the offset of its inode, which is written as soon as its entry is read. */
export class ErofsForm implements Form {
  readonly tree: Tree;
  readonly congested = false;
  readonly #options: ErofsFormOptions;
  readonly #image: IndexImage;
  #end: number;

  constructor(options: ErofsFormOptions) {
    this.tree = new Tree(options.tar.place.root, options.limits);
    this.#options = options;
    this.#image = new IndexImage(options.tar, options.limits);
    this.#end = options.start;
  }

  async attach(): Promise<void> {
    if (!this.tree.attached) this.tree.attach(await this.#options.beneath());
  }

  makeDirectory(): void {}
  endFile(): void {}
  async relieve(): Promise<void> {}

  write(data: Buffer): void {
    this.#end += data.length;
  }

  raw(bytes: Buffer): void {
    this.#end += bytes.length;
  }

  makeLeaf(_directory: Directory, _name: string, leaf: Leaf, entry: Entry, position: number): void {
    const [image, before] = [this.#image, this.#image.inodes.length];
    let from = this.#options.start + position;
    if (entry.size === 0) leaf.body = image.addPlain(entry.type as FileType, entry);
    else if (!entry.extents) leaf.body = image.addDense(entry, from);
    else {
      const runs = entry.extents.map((extent) => {
        from += extent.length;
        return { ...extent, from: from - extent.length };
      });
      leaf.body = image.addFile(entry, runs);
    }
    this.tree.charge(image.inodes.length - before + (leaf.linkTarget ? BLOCK : 0));
  }

  link(source: Spot | Node, _to: Spot, leaf: Leaf): void {
    if ('spot' in source) leaf.node = source;
    else leaf.body = ((source.place as Directory).children.get(source.name) as Leaf).body;
    if (leaf.body !== undefined) addLinks(this.#image.inodes, leaf.body, 1);
  }

  discard(_directory: Directory, _name: string, child: Directory | Leaf): void {
    const leaves =
      child instanceof Directory
        ? this.tree.directories(child).flatMap(({ directory }) => [...directory.children.values()])
        : [child];
    for (const leaf of leaves)
      if (!(leaf instanceof Directory) && leaf.body !== undefined) addLinks(this.#image.inodes, leaf.body, -1);
  }

  async finish(): Promise<void> {
    await this.attach();
    await this.#addBorrowed();
    const { inodes } = this.#image;
    // No inode may have the number 0, which readdir(3) takes for a deleted entry.
    const head = new WireWriter(2 ** 8);
    head.zeros(SLOT);
    const offsets = new Map<Directory, number>();
    for (const settled of this.tree.directories()) {
      const { directory } = settled;
      const metadata = overlayMetadata(settled);
      offsets.set(
        directory,
        directory.parent
          ? this.#image.markFlat(this.#image.addPlain('directory', metadata))
          : writeInode(head, 'directory', metadata, undefined),
      );
      for (const name of await whiteoutsOf(settled)) {
        directory.children.set(name, {
          linkTarget: undefined,
          node: undefined,
          body: this.#image.addPlain('character-device', WHITEOUT_NODE),
        });
      }
      if (offsets.size % NAMES_PER_TURN === 0) await setImmediate();
    }
    head.zeros(-head.length & (SLOT - 1));

    const describe = (child: Directory | Leaf): [number, number] => {
      const at = (child instanceof Directory ? offsets.get(child) : child.body) as number;
      return child === this.tree.root
        ? [at / SLOT, direntTypeOf(head, at)]
        : [(head.length + at) / SLOT, direntTypeOf(inodes, at)];
    };
    let names = 0;
    for (const [directory, at] of offsets) {
      this.#list(directory, directory.parent ? inodes : head, at, describe);
      names += directory.children.size + 2;
      if (names < NAMES_PER_TURN) continue;
      names = 0;
      await setImmediate();
    }
    await this.#image.write(this.#options.index, head, this.#end, this.#options.signal);
  }

  #list(
    directory: Directory,
    out: WireWriter,
    at: number,
    describe: (child: Directory | Leaf) => [number, number],
  ): void {
    const { children } = directory;
    const others = new Map<string, Directory | Leaf>([
      ['.', directory],
      ['..', directory.parent ?? directory],
    ]);
    const names = [...others.keys()];
    let subdirectories = 0;
    for (const [name, child] of children) {
      const bytes = /^[ -~]*$/.test(name) ? name : encodeName(name).toString('latin1');
      if (bytes !== name) others.set(bytes, child);
      if (child instanceof Directory) subdirectories++;
      names.push(bytes);
    }
    const { blocks } = this.#image;
    const block = blocks.length / BLOCK;
    const size = writeListing(blocks, names.sort(), (name) =>
      describe(others.get(name) ?? (children.get(name) as Directory | Leaf)),
    );
    setFlatContent(out, at, size, block);
    addLinks(out, at, 1 + subdirectories);
  }

  /** An index can point into one tar only, so the lower files that hard links name are copied into it. */
  async #addBorrowed(): Promise<void> {
    for (const { node, names } of await borrowedFiles(this)) {
      const extents = node.size > 0 ? ((await extentsOf(node)) ?? [{ offset: 0, length: node.size }]) : undefined;
      const runs = extents?.map((extent) => ({ ...extent, from: extent.offset }));
      const body = runs
        ? this.#image.addFile(node, runs, node.spot)
        : this.#image.addPlain(node.type as FileType, node);
      addLinks(this.#image.inodes, body, names.length - 1);
      for (const { place, name } of names) (place.children.get(name) as Leaf).body = body;
    }
  }
}
