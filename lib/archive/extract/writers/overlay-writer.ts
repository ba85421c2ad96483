// A tar unpacked into an empty directory, as a layer for overlayfs, with the recipe that packs it again.

import { mkdirSync } from 'node:fs';
import { checkLimit, type Limits } from '../../../common/limits.js';
import { Pacer } from '../../../common/pacer.js';
import { nameLength } from '../../../common/text.js';
import { openDirectory } from '../../../sys/executor.js';
import { type Directory, inspect } from '../../../sys/files/directory.js';
import type { FileMetadata } from '../../../sys/files/file-metadata.js';
import { type Attributes, Batch, type Spot } from '../../../sys/io/batch.js';
import type { Entry } from '../../../tar/entry.js';
import type { RecipeWriter } from '../../../tar/recipe.js';
import { DEFAULT_ACL } from '../../ownership/acl.js';
import { NAME_MAX } from '../../path.js';
import type { Node } from '../../view/view.js';
import { type Markers, OPAQUE_MARKER, OPAQUE_XATTRS, WHITEOUT } from '../../whiteout.js';
import { type FinishedDirectory, type Leaf, Tree, TreeDirectory } from '../tree.js';
import { DiskWriter } from './disk-writer.js';
import { isOpaque, linkedLowerFiles, overlayMetadata, whiteoutsOf } from './overlay-rules.js';
import { IMPLIED_DIRECTORY, layerMetadata, type TreeWriter } from './tree-writer.js';

export interface OverlayWriterOptions {
  limits: Limits;
  markers: Markers;
  /** Gives the attributes that a file is to have on disk, where they are not its own. */
  applyMask?: ((file: FileMetadata) => FileMetadata) | undefined;
  recipe: RecipeWriter;
  /** A directory to make if a later entry takes the name of a file whose body the recipe needs. */
  displaced: string;
  /** The layers below, merged. Called at the end, or earlier if a hard link points into them. */
  lower(): Promise<Node | undefined>;
}

export class OverlayWriter extends DiskWriter<Batch> implements TreeWriter {
  readonly #options: OverlayWriterOptions;
  #displaced: Directory | undefined;
  #linksToLower = false;

  constructor(root: Directory, options: OverlayWriterOptions) {
    super(new Tree(root, options.limits), new Batch(), { owners: true, tolerant: false });
    this.#options = options;
    this.tree.root.inheritsAcl = inspect(this.tree.root, '.')?.xattrs.has(DEFAULT_ACL) ?? false;
  }

  async attach(): Promise<void> {
    if (!this.tree.attached) await this.tree.attach(await this.#options.lower());
  }

  raw(bytes: Buffer): void {
    this.#options.recipe.raw(bytes);
  }

  makeDirectory(directory: TreeDirectory): void {
    directory.inheritsAcl = this.tree.root.inheritsAcl;
    this.batch.mkdir(directory.parent as TreeDirectory, directory.name, 0o755);
  }

  makeLeaf(directory: TreeDirectory, name: string, leaf: Leaf, entry: Entry): void {
    if (entry.size > 0) {
      leaf.body = this.#options.recipe.file(directory.path, name, entry.extents ?? [{ offset: 0, length: entry.size }]);
    }
    this.create(directory, name, entry, entry.extents !== undefined);
  }

  link(source: Spot | Node, to: Spot, leaf: Leaf): void {
    this.#linksToLower ||= 'spot' in source;
    if ('spot' in source) leaf.node = source;
    else if (!leaf.node) this.batch.link(source, to);
  }

  discard(directory: TreeDirectory, name: string, child: TreeDirectory | Leaf): void {
    if (child instanceof TreeDirectory) {
      for (const { directory: inner } of this.tree.directories(child)) {
        for (const [innerName, leaf] of inner.children) this.#displace(inner, innerName, leaf);
      }
    }
    this.#displace(directory, name, child);
    this.batch.remove(directory, name);
  }

  override get congested(): boolean {
    return super.congested || this.#options.recipe.congested;
  }

  override async relieve(): Promise<void> {
    await super.relieve();
    await this.#options.recipe.relieve();
  }

  async finish(): Promise<void> {
    const { markers } = this.#options;
    await this.attach();
    if (this.#linksToLower) await this.#copyUp();
    const [directories, pacer] = [this.tree.directories(), new Pacer()];
    for (const finished of directories) {
      for (const name of await whiteoutsOf(finished)) {
        // No file can stand for a name so long that the prefix does not fit.
        if (markers === 'files' && nameLength(WHITEOUT + name) <= NAME_MAX) this.#mark(finished, WHITEOUT + name);
        else this.batch.node(finished.directory, name, {}, 'character-device', 0, 0);
        if (this.congested) await this.relieve();
      }
      if (markers === 'files' && isOpaque(finished)) this.#mark(finished, OPAQUE_MARKER);
      if (pacer.due) await pacer.pause();
    }
    await Promise.all([this.settle(), this.#options.recipe.finish()]);
    for (const finished of directories) {
      const metadata =
        markers === 'files' ? layerMetadata(finished) : overlayMetadata(finished, OPAQUE_XATTRS[markers]);
      this.batch.adjust(finished.directory, this.attributes(metadata, finished.directory.inheritsAcl));
      if (this.congested) await this.relieve();
      if (pacer.due) await pacer.pause();
    }
    await this.settle();
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    await super[Symbol.asyncDispose]();
    this.#displaced?.[Symbol.dispose]();
  }

  protected override attributes(file: FileMetadata, clearXattrs: boolean): Attributes {
    return super.attributes(this.#options.applyMask?.(file) ?? file, clearXattrs);
  }

  #mark({ directory }: FinishedDirectory, name: string): void {
    this.create(directory, name, { ...IMPLIED_DIRECTORY, type: 'file', mode: 0o644 });
    this.endFile();
  }

  #displace(directory: TreeDirectory, name: string, child: TreeDirectory | Leaf): void {
    if (child instanceof TreeDirectory || child.body === undefined) return;
    if (!this.#displaced) {
      mkdirSync(this.#options.displaced, 0o700);
      this.#displaced = openDirectory(this.#options.displaced);
    }
    const to = { place: { root: this.#displaced, path: '' }, name: String(child.body) };
    this.batch.transfer('rename', { place: directory, name }, to);
  }

  async #copyUp(): Promise<void> {
    let bytes = 0;
    for (const { node, names } of await linkedLowerFiles(this)) {
      const [first, ...others] = names as [(typeof names)[number]];
      bytes += Math.min(node.size, node.allocated);
      checkLimit(this.#options.limits, 'bytes', bytes, 'the size of the lower files that hard links point to');
      if (node.type !== 'file') this.create(first.place, first.name, node);
      else this.batch.transfer('copy', node.spot, first, this.attributes(node, first.place.inheritsAcl));
      for (const other of others) this.batch.link(first, other);
      if (this.congested) await this.relieve();
    }
  }
}
