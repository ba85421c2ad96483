// A tar unpacked into an empty directory, as a layer for overlayfs, with the recipe that packs it again.
import { mkdirSync } from 'node:fs';
import { checkLimit, type Limits } from '../limits.js';
import type { Spot } from '../sys/batch.js';
import { Handle } from '../sys/handle.js';
import { inspect } from '../sys/inspect.js';
import type { Entry } from '../tar/entry.js';
import type { RecipeWriter } from '../tar/recipe.js';
import { DEFAULT_ACL } from './acl.js';
import { DiskForm } from './disk-form.js';
import { type Form, layerMetadata } from './form.js';
import { splitPath } from './path.js';
import { Directory, deletedNames, type Leaf, type Settled, Tree } from './tree.js';
import type { Folder, Node } from './view.js';
import { walk } from './walk.js';
import { OPAQUE_XATTR } from './whiteout.js';

export interface OverlayFormOptions {
  limits: Limits;
  recipe: RecipeWriter;
  /** A directory to make if a later entry takes the name of a file whose body the recipe needs. */
  displaced: string;
  /** The layers below, merged. Called at the end, or earlier if a hard link points into them. */
  beneath(): Promise<Node | undefined>;
}

export class OverlayForm extends DiskForm implements Form {
  readonly #options: OverlayFormOptions;
  #displaced: Handle | undefined;
  /** The files below that hard links point to, by inode. */
  readonly #borrowed = new Map<string, Node>();

  constructor(root: Handle, options: OverlayFormOptions) {
    super(new Tree(root, options.limits), { replace: 'nothing', owners: true, tolerant: false });
    this.#options = options;
    this.tree.root.inheritsAcl = inspect(this.tree.root, '.')?.xattrs.has(DEFAULT_ACL) ?? false;
  }

  async attach(): Promise<void> {
    if (!this.tree.attached) this.tree.attach(await this.#options.beneath());
  }

  raw(bytes: Buffer): void {
    this.#options.recipe.raw(bytes);
  }

  makeDirectory(directory: Directory): void {
    directory.inheritsAcl = this.tree.root.inheritsAcl;
    this.batch.mkdir(directory.parent as Directory, directory.name, 0o755);
  }

  makeLeaf(directory: Directory, name: string, leaf: Leaf, entry: Entry): void {
    if (entry.size > 0) {
      leaf.body = this.#options.recipe.file(directory.path, name, entry.extents ?? [{ offset: 0, length: entry.size }]);
    }
    this.create(directory, name, entry, entry.extents !== undefined);
  }

  link(source: Spot | Node, to: Spot, leaf: Leaf): void {
    if ('spot' in source) {
      leaf.node = source;
      this.#borrowed.set(source.inode, source);
    } else if (!leaf.node) {
      this.hardlink(source, to);
    }
  }

  discard(directory: Directory, name: string, child: Directory | Leaf): void {
    if (child instanceof Directory) {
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
    await this.attach();
    if (this.#borrowed.size > 0) await this.#copyUp();
    const directories = this.tree.directories();
    for (const settled of directories) {
      // Only names that exist below: in a directory that merges with nothing, a whiteout would show in listings.
      for (const name of isOpaque(settled) ? [] : await deletedNames(settled)) {
        this.batch.node(settled.directory, name, {}, 'character-device', 0, 0);
        if (this.congested) await this.relieve();
      }
    }
    await Promise.all([this.settle(), this.#options.recipe.finish()]);
    for (const settled of directories) {
      const attributes = this.attributes(layerMetadata(settled), settled.directory.inheritsAcl);
      if (isOpaque(settled)) attributes.xattrs = new Map(attributes.xattrs).set(OPAQUE_XATTR, Buffer.from('y'));
      this.batch.adjust(settled.directory, attributes);
      if (this.congested) await this.relieve();
    }
    await this.settle();
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    await super[Symbol.asyncDispose]();
    this.#displaced?.[Symbol.dispose]();
  }

  #displace(directory: Directory, name: string, child: Directory | Leaf): void {
    if (child instanceof Directory || child.body === undefined) return;
    if (!this.#displaced) {
      mkdirSync(this.#options.displaced, 0o700);
      this.#displaced = Handle.directory(this.#options.displaced);
    }
    const to = { place: { root: this.#displaced, path: '' }, name: String(child.body) };
    this.batch.transfer('rename', { place: directory, name }, to);
  }

  /**
   * A link to the lower file itself would change a sealed layer's link count under every image that shares it.
   * So the file is copied here, under its new names and under each old one that still shows.
   */
  async #copyUp(): Promise<void> {
    const groups = new Map<string, Spot[]>();
    for (const { directory } of this.tree.directories()) {
      for (const [name, child] of directory.children) {
        if (child instanceof Directory || !child.node) continue;
        const group = groups.get(child.node.inode) ?? [];
        groups.set(child.node.inode, group);
        group.push({ place: directory, name });
      }
    }
    for await (const { path, node } of walk(this.tree.root.beneath?.folder as Folder)) {
      const group = groups.get(node.inode);
      const spot = group && this.#claim(path, node);
      if (spot) group.push(spot);
    }
    let bytes = 0;
    for (const [inode, [first, ...others]] of groups) {
      const node = this.#borrowed.get(inode) as Node;
      const { place, name } = first as Spot & { place: Directory };
      bytes += Math.min(node.size, node.allocated);
      checkLimit(this.#options.limits, 'bytes', bytes, 'the size of the lower files that hard links point to');
      if (node.type !== 'file') this.create(place, name, node);
      else this.batch.transfer('copy', node.spot, { place, name }, this.attributes(node, place.inheritsAcl));
      for (const other of others) this.hardlink({ place, name }, other);
      if (this.congested) await this.relieve();
    }
  }

  /** Adds a lower file's path to the tree, unless this layer has deleted or replaced it. */
  #claim(path: string, node: Node): Spot | undefined {
    const [parentPath, name] = splitPath(path);
    const location = this.tree.locateLiterally(parentPath);
    if (!location) return undefined;
    let { directory } = location;
    const next = location.missing[0] ?? name;
    if (directory.children.has(next) || directory.hides(next) || !directory.beneath) return undefined;
    for (let step = directory; step.parent; step = step.parent) if (step.parent.hides(step.name)) return undefined;
    for (const missing of location.missing) {
      directory = this.tree.addDirectory(directory, missing, false);
      this.makeDirectory(directory);
    }
    this.tree.add(directory, name, { linkTarget: undefined, body: undefined, node });
    return { place: directory, name };
  }
}

/** overlayfs ignores the mark on a layer's root, so there each name gets a whiteout instead. */
function isOpaque({ directory, hidden }: Settled): boolean {
  if (!directory.parent) return false;
  return directory.replaced || (directory.beneath !== undefined && (hidden || directory.opaque));
}
