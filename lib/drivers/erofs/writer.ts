// A tar that stays packed, with an EROFS index that shows it as a layer for overlayfs.

import type { Cursor } from '../../archive/extract/children.js';
import { type Leaf, Tree, TreeDirectory } from '../../archive/extract/tree.js';
import { linkedLowerFiles, overlayMetadata, whiteoutsOf } from '../../archive/extract/writers/overlay-rules.js';
import { IMPLIED_DIRECTORY, type TreeWriter } from '../../archive/extract/writers/tree-writer.js';
import { extentsOf } from '../../archive/view/file-content.js';
import type { Node } from '../../archive/view/view.js';
import { Pacer } from '../../common/pacer.js';
import type { FileType } from '../../sys/files/file-metadata.js';
import type { Spot } from '../../sys/io/batch.js';
import type { Entry } from '../../tar/entry.js';
import type { TaskContext } from '../driver.js';
import { addLinks, BLOCK, direntTypeOf, SLOT, setFlatContent, writeInode } from './disk-format.js';
import { IndexImage } from './index-image.js';
import { Listing, STRIDE } from './listing.js';
import { Segments } from './segments.js';

export interface ErofsWriterOptions extends TaskContext {
  /** The file that holds the tar, and where in it the tar begins: a multiple of 512. */
  tar: Spot;
  start: number;
  /** The file to write. */
  index: string;
  lower(): Promise<Node | undefined>;
}

const WHITEOUT_NODE = { ...IMPLIED_DIRECTORY, mode: 0 };
const DOTS = Buffer.from('..');

/** A leaf's `body` is the offset of its inode, which is written as soon as its entry is read. */
export class ErofsWriter implements TreeWriter {
  readonly tree: Tree;
  readonly congested = false;
  readonly #options: ErofsWriterOptions;
  readonly #image: IndexImage;
  readonly #pacer = new Pacer();
  #linksToLower = false;

  constructor(options: ErofsWriterOptions) {
    this.tree = new Tree(options.tar.place.root, options.limits);
    this.#options = options;
    this.#image = new IndexImage(options.tar, options.limits, options.beforeCopy);
  }

  async attach(): Promise<void> {
    if (!this.tree.attached) await this.tree.attach(await this.#options.lower());
  }

  makeDirectory(): void {}
  async relieve(): Promise<void> {}

  makeLeaf(_directory: TreeDirectory, _name: string, leaf: Leaf, entry: Entry, position: number): void {
    const image = this.#image;
    const before = image.inodes.length;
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
    this.#linksToLower ||= 'spot' in source;
    if ('spot' in source) leaf.node = source;
    else leaf.body = ((source.place as TreeDirectory).children.get(source.name) as Leaf).body;
    if (leaf.body !== undefined) addLinks(this.#image.inodes, leaf.body, 1);
  }

  discard(_directory: TreeDirectory, _name: string, child: TreeDirectory | Leaf): void {
    const leaves =
      child instanceof TreeDirectory
        ? this.tree.directories(child).flatMap(({ directory }) => Array.from(directory.children, ([, leaf]) => leaf))
        : [child];
    for (const leaf of leaves)
      if (!(leaf instanceof TreeDirectory) && leaf.body !== undefined) addLinks(this.#image.inodes, leaf.body, -1);
  }

  async finish(tarSize: number): Promise<void> {
    await this.attach();
    if (this.#linksToLower) await this.#addLinkedLower();
    // No inode may have the number 0, which readdir(3) takes for a deleted entry.
    const head = new Segments();
    head.begin(SLOT).reserve(SLOT);
    const offsets = new Map<TreeDirectory, number>();
    for (const finished of this.tree.directories()) {
      const { directory } = finished;
      const metadata = overlayMetadata(finished);
      offsets.set(
        directory,
        directory.parent
          ? this.#image.markFlat(this.#image.addPlain('directory', metadata))
          : writeInode(head, 'directory', metadata, undefined),
      );
      for (const name of await whiteoutsOf(finished)) {
        directory.children.set(name, {
          linkTarget: undefined,
          node: undefined,
          body: this.#image.addPlain('character-device', WHITEOUT_NODE),
        });
      }
      if (this.#pacer.due) await this.#pacer.pause();
    }
    head.begin(SLOT);

    await this.#writeListings(head, offsets);
    await this.#image.write(this.#options.index, head, this.#options.start + tarSize, this.#options.signal);
  }

  async #writeListings(head: Segments, offsets: Map<TreeDirectory, number>): Promise<void> {
    const { inodes, blocks } = this.#image;
    const [listing, pacer, { root }] = [new Listing(), this.#pacer, this.tree];
    const add = (child: TreeDirectory | Leaf, name: Buffer, start: number, end: number): void => {
      const at = (child instanceof TreeDirectory ? offsets.get(child) : child.body) as number;
      if (child === root) listing.add(name, start, end, at / SLOT, direntTypeOf(head, at));
      else listing.add(name, start, end, (head.length + at) / SLOT, direntTypeOf(inodes, at));
    };
    /** False once there are no more. */
    const addSome = (cursor: Cursor<TreeDirectory>): boolean => {
      for (let count = 0; count < STRIDE; count++) {
        if (!cursor.advance()) return false;
        add(cursor.child, cursor.bytes, cursor.start, cursor.end);
      }
      return true;
    };
    for (const [directory, at] of offsets) {
      add(directory, DOTS, 0, 1);
      add(directory.parent ?? directory, DOTS, 0, 2);
      for (const cursor = directory.children.cursor(); addSome(cursor); ) if (pacer.due) await pacer.pause();
      const block = blocks.length / BLOCK;
      do if (pacer.due) await pacer.pause();
      while (listing.writeSome(blocks));
      setFlatContent(directory.parent ? inodes : head, at, listing.finish(), block);
      // Its own ".", and its ".." in the parent.
      addLinks(directory.parent ? inodes : head, at, 1);
      if (directory.parent)
        addLinks(directory.parent.parent ? inodes : head, offsets.get(directory.parent) as number, 1);
    }
  }

  /** An index can point into one tar only, so the lower files that hard links name are copied into it. */
  async #addLinkedLower(): Promise<void> {
    for (const { node, names } of await linkedLowerFiles(this)) {
      const extents = node.size > 0 ? ((await extentsOf(node)) ?? [{ offset: 0, length: node.size }]) : undefined;
      const runs = extents?.map((extent) => ({ ...extent, from: extent.offset }));
      const body = runs
        ? this.#image.addFile(node, runs, node.spot)
        : this.#image.addPlain(node.type as FileType, node);
      addLinks(this.#image.inodes, body, names.length - 1);
      for (const { place, name } of names) place.children.set(name, { linkTarget: undefined, body, node });
    }
  }
}
