// What one tar has made so far. Paths are resolved here, in memory, so the addon is only ever given directories
// whose paths hold no symlink, and refuses any that has gained one.

import { OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { Pacer } from '../../common/pacer.js';
import { quote } from '../../common/text.js';
import { type Directory, joinPath, type Place } from '../../sys/files/directory.js';
import type { FileMetadata } from '../../sys/files/file-metadata.js';
import { loopError, MAX_SYMLINKS } from '../../sys/files/secure-join.js';
import { checkLength, checkName } from '../path.js';
import type { Node } from '../view/view.js';
import { Arena, Children, type Leaf } from './children.js';

export type { Leaf };

export class TreeDirectory implements Place {
  readonly children: Children<TreeDirectory>;
  /** Its subdirectories, including replaced ones. This saves searching a large directory for them. */
  subdirectories: TreeDirectory[] | undefined;
  readonly path: string;
  readonly depth: number;
  /** From its own entry. Without one it is implied. */
  metadata: FileMetadata | undefined;
  /** The directory of the same path that was there before this tar, once the tree is attached. */
  lower: Node | undefined;
  /** It took the name of a file of this tar, which had already hidden whatever was beneath. */
  replaced = false;
  opaque = false;
  whiteouts: Set<string> | undefined;
  /** New files here inherit an ACL that they must be rid of. */
  inheritsAcl = false;

  constructor(
    readonly root: Directory,
    readonly parent?: TreeDirectory,
    readonly name = '',
  ) {
    this.children = new Children(parent?.children.arena ?? new Arena());
    this.path = joinPath(parent?.path ?? '', name);
    this.depth = parent ? parent.depth + 1 : 0;
  }

  /** Whether a marker hides what the layers below have under `name`. Markers further up are not considered. */
  hides(name: string): boolean {
    return this.opaque || this.whiteouts?.has(name) === true;
  }
}

/** The deepest directory of the tree on the way to a path, and the names that the tree lacks after it. */
export interface Location {
  directory: TreeDirectory;
  missing: string[];
}

/** A directory, and whether a marker above it has cut it off from what is beneath. */
export interface FinishedDirectory {
  directory: TreeDirectory;
  hidden: boolean;
}

/** For a filesystem that folds case or Unicode forms. Each method throws a `LeftOutError` for a name that cannot be used. */
export interface NameFolding {
  /** The folded names that the current path has passed through. Clear it before resolving a path. */
  route: string;
  /** Returns the name that a directory has, or will have, in the tree. */
  ofDirectory(parent: TreeDirectory, name: string): string;
  /** Call it before creating anything other than a directory. */
  reserve(parent: TreeDirectory, name: string): void;
  checkLinkTarget(parent: TreeDirectory, name: string): void;
  /** The name that a whiteout deletes. */
  ofWhiteout(parent: TreeDirectory, name: string): string;
  /** Call it after an entry was left out, since the file that it was to replace may already be gone. */
  recheck(parent: TreeDirectory, name: string): void;
  /** False for a listed name that this tar made, however the filesystem now spells it. */
  isOld(parent: TreeDirectory, name: string): boolean;
}

/** Upper estimates of the bytes of memory for each kind of item, not counting its text. */
export const COSTS = { directory: 640, leaf: 160, xattr: 320, note: 128 };

/** More components than any honest path has, symlinks included. It bounds the work for one entry. */
const MAX_STEPS = 8192;

export class Tree {
  readonly root: TreeDirectory;
  folding: NameFolding | undefined;
  readonly #limits: Limits;
  #attached = false;
  #nodes = 0;
  #bytes = 0;

  constructor(root: Directory, limits: Limits) {
    this.root = new TreeDirectory(root);
    this.#limits = limits;
  }

  get attached(): boolean {
    return this.#attached;
  }

  /** Says what lies beneath. Until then the tree grows without it, which lets layers be unpacked side by side. */
  async attach(lower: Node | undefined): Promise<void> {
    this.#attached = true;
    this.root.lower = lower;
    const pacer = new Pacer();
    for (const { directory } of lower ? this.directories().slice(1) : []) {
      this.#findLower(directory);
      if (directory.parent?.lower && pacer.due) await pacer.pause();
    }
  }

  /** Accounts for memory that stays in use until the tar ends. */
  charge(bytes: number): void {
    this.#bytes += bytes;
    checkLimit(this.#limits, 'metadataBytes', this.#bytes, 'the memory taken by names and attributes');
  }

  addDirectory(parent: TreeDirectory, name: string, replaced: boolean): TreeDirectory {
    const directory = new TreeDirectory(parent.root, parent, name);
    directory.replaced = replaced;
    parent.subdirectories ??= [];
    parent.subdirectories.push(directory);
    this.add(parent, name, directory);
    this.#findLower(directory);
    return directory;
  }

  add(parent: TreeDirectory, name: string, child: TreeDirectory | Leaf): void {
    checkName(name);
    checkLimit(this.#limits, 'entries', ++this.#nodes, 'the number of entries');
    checkLimit(this.#limits, 'depth', parent.depth + 1, 'the depth of its path');
    const length = parent.path.length + 1 + name.length;
    if (3 * length > this.#limits.pathLength) checkLength(this.#limits, joinPath(parent.path, name), 'its path');
    this.charge(
      length +
        (child instanceof TreeDirectory ? COSTS.directory + length : COSTS.leaf + (child.linkTarget?.length ?? 0)),
    );
    parent.children.set(name, child);
  }

  /**
   * Resolves a directory's path inside the root, following the symlinks that this tar made. With `addLower`, it also
   * follows those that were there before, and has each old directory that it passes added to the tree.
   */
  locate(path: string, addLower?: (parent: TreeDirectory, name: string) => TreeDirectory): Location {
    let directory = this.root;
    const missing: string[] = [];
    const pending = path.split('/').reverse();
    for (let steps = 0, followed = 0; pending.length > 0; ) {
      let name = pending.pop() as string;
      if (name === '..' && !missing.pop()) directory = directory.parent ?? directory;
      if (name === '' || name === '.' || name === '..') continue;
      if (this.folding && missing.length === 0) name = this.folding.ofDirectory(directory, name);
      const own = missing.length === 0 ? directory.children.get(name) : undefined;
      if (own instanceof TreeDirectory) {
        directory = own;
        continue;
      }
      checkName(name);
      const old = !own && addLower && missing.length === 0 ? directory.lower?.folder?.lookup(name) : undefined;
      if (!own && !old) missing.push(name);
      if (old?.folder && addLower) directory = addLower(directory, name);
      if (!own && (!old || old.folder)) continue;
      const target = (own ?? old)?.linkTarget;
      if (!target) {
        const culprit = joinPath(directory.path, name);
        throw new OvermountError('NOT_DIRECTORY', `${quote(culprit)} is not a directory`, { path: culprit });
      }
      if (target.startsWith('/')) directory = this.root;
      const names = target.split('/');
      steps += names.length;
      if (++followed > MAX_SYMLINKS || steps > MAX_STEPS) throw loopError(path);
      pending.push(...names.reverse());
    }
    return { directory, missing };
  }

  /** Like `locate`, but follows nothing. Undefined if a file of this tar is in the way. */
  locateLiterally(path: string): Location | undefined {
    const names = path === '' ? [] : path.split('/');
    let directory = this.root;
    for (const [index, name] of names.entries()) {
      const child = directory.children.get(name);
      if (!child) return { directory, missing: names.slice(index) };
      if (!(child instanceof TreeDirectory)) return undefined;
      directory = child;
    }
    return { directory, missing: [] };
  }

  /** Every directory from `start` down, each before its children. */
  directories(start = this.root): FinishedDirectory[] {
    const all = [{ directory: start, hidden: false }];
    for (const { directory, hidden } of all) {
      for (const child of directory.subdirectories ?? []) {
        if (directory.children.get(child.name) === child)
          all.push({ directory: child, hidden: hidden || directory.hides(child.name) });
      }
    }
    return all;
  }

  #findLower(directory: TreeDirectory): void {
    const node = directory.replaced ? undefined : directory.parent?.lower?.folder?.lookup(directory.name);
    directory.lower = node?.folder && node;
  }
}

/** The names beneath a directory that its markers delete, leaving out those that the tar has taken for itself. */
export async function deletedNames({ directory, hidden }: FinishedDirectory): Promise<string[]> {
  const folder = directory.lower?.folder;
  if (!folder || !(hidden || directory.opaque || directory.whiteouts)) return [];
  const names = (await folder.list()).map(({ name }) => name);
  return names.filter((name) => (hidden || directory.hides(name)) && !directory.children.has(name));
}
