// On macOS and Windows several spellings can name one file: by case, by Unicode form, or as an 8.3 short name. The tree
// must have each file under one name, or an entry would replace an earlier one unnoticed. Only the filesystem is asked
// whether a name is taken. `fold` only guesses which name took it, and if that fails, the entry is left out.
import { isNotExist, systemCode } from '../../common/errors.js';
import { inspect, joinPath } from '../../sys/files/directory.js';
import { LeftOutError } from '../../sys/portable/left-out.js';
import { namesIn } from '../../sys/portable/portable-directory.js';
import { checkName } from '../path.js';
import { COSTS, type NameFolding, type Tree, TreeDirectory } from './tree.js';

const fold = (name: string): string =>
  name
    .replace(/\p{Default_Ignorable_Code_Point}/gu, '')
    .normalize('NFD')
    .toLowerCase()
    .toUpperCase();

interface Names {
  /** What the directory held before this tar wrote to it. */
  old: Set<string>;
  /** Once a name has been found taken: the old and new names by their folded forms. Null stands for several. */
  folded?: Map<string, string | null>;
  /** Once a name has been found taken by none of those: a later listing. */
  later?: Set<string>;
  /** The spellings that have been reported as merged. */
  merged?: Set<string>;
  /** For the names that came through a merged directory, by which route. Equal names on two routes are two files. */
  routes?: Map<string, string>;
}

/** A directory that can be filled but not listed has no names that are known to be old. */
function listing(directory: TreeDirectory): Set<string> {
  try {
    return new Set(namesIn(directory));
  } catch (error) {
    if (systemCode(error) === 'EACCES' || systemCode(error) === 'EPERM') return new Set();
    throw error;
  }
}

function isTaken(directory: TreeDirectory, name: string): boolean {
  try {
    return inspect(directory, name) !== undefined;
  } catch (error) {
    // The directory could not be made, and the executor is about to say why.
    if (isNotExist(error)) return false;
    throw error;
  }
}

function enter(folded: Names['folded'], name: string): void {
  const key = folded && fold(name);
  if (key !== undefined) folded?.set(key, folded.has(key) && folded.get(key) !== name ? null : name);
}

export class FoldedNames implements NameFolding {
  route = '';
  readonly #tree: Tree;
  readonly #onMerged: (path: string, other: string) => void;
  readonly #names = new Map<TreeDirectory, Names>();

  constructor(tree: Tree, onMerged: (path: string, other: string) => void) {
    this.#tree = tree;
    this.#onMerged = onMerged;
  }

  ofDirectory(parent: TreeDirectory, name: string): string {
    const known = this.#known(parent, name);
    const own = known === undefined ? undefined : parent.children.get(known);
    const isLeaf = own !== undefined && !(own instanceof TreeDirectory);
    if (known === undefined || (isLeaf && !this.#isSame(parent, name, known)))
      throw this.#collision(parent, name, known);
    if (!own) this.#noteRoute(parent, known);
    if (known === name) return name;
    const [names, path] = [this.#namesOf(parent), joinPath(parent.path, name)];
    names.merged ??= new Set();
    if (!names.merged.has(name)) this.#onMerged(path, known);
    names.merged.add(name);
    this.route += `${parent.depth}/${name}/`;
    return known;
  }

  reserve(parent: TreeDirectory, name: string): void {
    const known = this.#known(parent, name);
    if (known === undefined || (parent.children.has(known) && !this.#isSame(parent, name, known)))
      throw this.#collision(parent, name, known);
    this.#noteRoute(parent, name);
    if (known === name) return;
    // An old file is replaced as it would be under its own spelling, and the new one has the archive's.
    const { old, folded } = this.#namesOf(parent);
    old.delete(known);
    folded?.set(fold(name), name);
  }

  checkLinkTarget(parent: TreeDirectory, name: string): void {
    const known = this.#known(parent, name);
    if (known !== undefined && (!parent.children.has(known) || this.#isSame(parent, name, known))) return;
    throw new LeftOutError('hardlink', joinPath(parent.path, name), 'its target was left out');
  }

  ofWhiteout(parent: TreeDirectory, name: string): string {
    const known = this.#known(parent, name);
    // HFS+ stores a name in another form than it was given.
    if (known?.normalize() === name.normalize()) return known;
    // In another case it may be another file of the layers, so it stays.
    if (known === undefined || !parent.children.has(known)) throw this.#collision(parent, name, known);
    return name;
  }

  recheck(parent: TreeDirectory, name: string): void {
    if (!isTaken(parent, name)) this.#names.get(parent)?.old.delete(name);
  }

  isOld(parent: TreeDirectory, name: string): boolean {
    return this.#names.get(parent)?.old.has(name) ?? true;
  }

  /** Whether `name` means the tree's own `known` in the archive too. */
  #isSame(parent: TreeDirectory, name: string, known: string): boolean {
    return known === name && (this.#names.get(parent)?.routes?.get(name) ?? '') === this.route;
  }

  #noteRoute(parent: TreeDirectory, name: string): void {
    if (this.route === '') return void this.#names.get(parent)?.routes?.delete(name);
    const names = this.#namesOf(parent);
    names.routes ??= new Map();
    names.routes.set(name, this.route);
    this.#tree.charge(COSTS.note + this.route.length);
  }

  #namesOf(directory: TreeDirectory): Names {
    let names = this.#names.get(directory);
    if (!names) {
      names = { old: directory.lower ? listing(directory) : new Set() };
      this.#names.set(directory, names);
    }
    return names;
  }

  /** Returns `name` if it is free or exists exactly. Otherwise returns the name that it collides with, if that is known. */
  #known(directory: TreeDirectory, name: string): string | undefined {
    if (directory.children.has(name)) return name;
    const names = this.#namesOf(directory);
    if (names.old.has(name)) return name;
    checkName(name);
    if (!isTaken(directory, name)) {
      enter(names.folded, name);
      return name;
    }
    if (!names.folded) {
      names.folded = new Map();
      for (const each of names.old) enter(names.folded, each);
      for (const [each] of directory.children) enter(names.folded, each);
    }
    const other = names.folded.get(fold(name));
    if (other === null) return undefined;
    if (other !== undefined && (directory.children.has(other) || names.old.has(other))) return other;
    // Another extraction may have made it. A listing that does not find it counts against the memory limit, which bounds
    // them.
    if (!names.later?.has(name)) names.later = listing(directory);
    if (names.later.has(name)) return name;
    this.#tree.charge(COSTS.note * names.later.size);
    return undefined;
  }

  #collision(parent: TreeDirectory, name: string, other: string | undefined): LeftOutError {
    const problem = 'this filesystem takes that name for another, which is in use';
    return new LeftOutError('collision', joinPath(parent.path, name), problem, other);
  }
}
