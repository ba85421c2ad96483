// Decides what each entry of a tar means for the tree, and tells a TreeWriter. docs/layers.md states the rules.
import { OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { quote } from '../../common/text.js';
import { joinPath } from '../../sys/files/directory.js';
import type { Spot } from '../../sys/io/batch.js';
import { LeftOutError } from '../../sys/portable/left-out.js';
import { type Entry, storedSize } from '../../tar/entry.js';
import { checkLength, checkName, checkTarget, cleanPath, isWithin, splitPath } from '../path.js';
import { descend } from '../view/descend.js';
import type { Node } from '../view/view.js';
import { AUFS_PREFIX, OPAQUE_MARKER, WHITEOUT } from '../whiteout.js';
import { admit, admitOwner, type Omission, type Policy } from './policy.js';
import { COSTS, type Leaf, type Location, type Tree, TreeDirectory } from './tree.js';
import type { TreeWriter } from './writers/tree-writer.js';

/** What cannot be made where the entries are going. `edit` trims an entry to what can. */
export interface Restrictions {
  /** Whether device nodes can be made. */
  devices: boolean;
  edit(entry: Entry): void;
}

export interface Rules {
  policy: Policy;
  limits: Limits;
  /** Shared by the tars that `limits.bytes` bounds together. */
  total?: { bytes: number } | undefined;
  /**
   * Sees each entry with clean paths, and its path as the archive spelled it, and may change the entry. False leaves
   * it out; an `orphan` is a link without a target.
   */
  select?: ((entry: Entry, rawPath: string) => boolean | 'orphan') | undefined;
  /** Edits an entry last, just before it is created. */
  edit?: ((entry: Entry) => void) | undefined;
  /** Whether `edit` replaces this entry's owner, which then need not be valid. */
  ignoresOwner?: ((entry: Entry) => boolean) | undefined;
  /** If set, an existing directory is never given a mode that the policy has trimmed, but this, made from its own. */
  keptMode?: ((mode: number) => number) | undefined;
  /** What the disk, or this process, can hold of an entry. It comes before `edit`. */
  restrictions?: Restrictions | undefined;
  /** Refuse to put a directory in the place of anything else, or the reverse. */
  keepKinds?: boolean;
  /** Refuse to replace a directory that was there before and has been entered. */
  keepOldDirectories?: boolean;
}

/** What an extraction wrote, and what it left out. */
export interface ExtractResult {
  /** How many entries were applied. */
  entries: number;
  /** How many bytes of file content those entries held. */
  bytes: number;
  /** What the archive asked for and did not get. */
  omitted: Omission[];
}

export function kindConflict(path: string, isDirectory: boolean): OvermountError {
  const change = isDirectory ? 'a directory with a file' : 'a file with a directory';
  return new OvermountError(
    'TYPE_CONFLICT',
    `refusing to replace ${change} at ${quote(path)} (see the option overwrite)`,
    { path },
  );
}

export class Applier {
  readonly summary: ExtractResult = { entries: 0, bytes: 0, omitted: [] };
  /** Whether the body of the last entry goes to the writer. */
  writing = false;
  readonly #writer: TreeWriter;
  readonly #tree: Tree;
  readonly #rules: Rules;
  /** Paths that were left out, so that a hard link to one does not find an older file instead. */
  readonly #skipped = new Set<string>();
  /** Whether the policy changed the mode of the last entry. */
  #trimmed = false;
  /** The last entry's path, before it was moved. */
  #original = '';
  #recent: { path: string; directory: TreeDirectory } | undefined;

  constructor(writer: TreeWriter, rules: Rules) {
    this.#writer = writer;
    this.#tree = writer.tree;
    this.#rules = rules;
  }

  get isLayer(): boolean {
    return this.#rules.policy.layer;
  }

  readonly omit = (omission: Omission): void => {
    this.#tree.charge(COSTS.note + omission.path.length + (omission.name?.length ?? 0));
    this.summary.omitted.push(omission);
  };

  /** Makes a directory exist, as an entry beneath it would. */
  imply(path: string): TreeDirectory {
    return this.#parent(path);
  }

  /** Applies an entry, and may modify it. Returns a promise only for a hard link that must wait for the layers below. */
  add(entry: Entry, position: number): Promise<void> | undefined {
    this.writing = false;
    if (!this.#prepare(entry)) return undefined;
    this.summary.entries++;
    this.summary.bytes += storedSize(entry);
    const { total } = this.#rules;
    if (total) total.bytes += storedSize(entry);
    if (total) checkLimit(this.#rules.limits, 'bytes', total.bytes, 'the size of all the layers');
    try {
      return this.#apply(entry, position);
    } catch (error) {
      if (!(error instanceof LeftOutError)) throw error;
      this.summary.entries--;
      this.summary.bytes -= storedSize(entry);
      this.omit({ path: entry.path, ...error.omission });
      this.#skip(this.#original);
      return undefined;
    }
  }

  #apply(entry: Entry, position: number): Promise<void> | undefined {
    if (this.#tree.folding) this.#tree.folding.route = '';
    if (this.#rules.policy.layer && entry.path.includes(WHITEOUT) && this.#mark(entry.path)) return undefined;
    if (entry.path === '') {
      if (entry.type !== 'directory') throw new OvermountError('UNSAFE_PATH', `the root cannot be a ${entry.type}`);
      this.#describe(this.#tree.root, entry);
      return undefined;
    }
    const slash = entry.path.lastIndexOf('/');
    const parent = this.#parent(entry.path.slice(0, Math.max(slash, 0)));
    const name = entry.path.slice(slash + 1);
    if (entry.type === 'hardlink') return this.#link(parent, name, entry.linkTarget);
    if (entry.type === 'directory') {
      this.#describe(this.#directory(parent, name), entry);
      return undefined;
    }
    const leaf = { linkTarget: entry.linkTarget || undefined, body: undefined, node: undefined };
    this.#put(parent, name, leaf);
    this.#writer.makeLeaf(parent, name, leaf, entry, position);
    parent.children.set(name, leaf);
    this.writing = entry.type === 'file';
    return undefined;
  }

  finish(tarSize: number): Promise<void> {
    const { root } = this.#tree;
    // aufs's folders were kept this long because hard links may point into them.
    for (const [name, child] of this.#rules.policy.layer ? root.children : []) {
      if (!name.startsWith(AUFS_PREFIX)) continue;
      this.#writer.discard(root, name, child);
      root.children.delete(name);
    }
    return this.#writer.finish(tarSize);
  }

  /** Cleans, moves and trims the entry itself. False if it is left out. */
  #prepare(entry: Entry): boolean {
    const { limits, policy, select, edit, restrictions, ignoresOwner } = this.#rules;
    const { path: rawPath, mode } = entry;
    checkLength(limits, entry.path, 'its path');
    checkLength(limits, entry.linkTarget, 'its target');
    entry.path = cleanPath(entry.path);
    if (entry.type === 'symlink') checkTarget(entry.linkTarget);
    if (entry.type === 'hardlink') entry.linkTarget = cleanPath(entry.linkTarget);
    const { path } = entry;
    this.#original = path;
    const targetSkipped = entry.type === 'hardlink' && this.#skipped.has(entry.linkTarget);
    const selected = select?.(entry, rawPath) ?? true;
    const orphaned = targetSkipped || selected === 'orphan';
    if (selected && orphaned) this.omit({ path: entry.path, kind: 'hardlink' });
    // Whiteouts have been written as 0:0 devices too. Their names say all there is to say.
    const isMarker = policy.layer && entry.path.includes(WHITEOUT) && splitPath(entry.path)[1].startsWith(WHITEOUT);
    if (selected && !orphaned && (isMarker || admit(entry, policy, this.omit, restrictions?.devices))) {
      if (this.#skipped.size > 0) this.#skipped.delete(path);
      if (isMarker || entry.type === 'hardlink') return true;
      if (!ignoresOwner?.(entry)) admitOwner(entry, policy, this.omit);
      this.#trimmed = entry.mode !== mode;
      restrictions?.edit(entry);
      edit?.(entry);
      return true;
    }
    this.#skip(path);
    return false;
  }

  #skip(path: string): void {
    this.#tree.charge(COSTS.note + path.length);
    this.#skipped.add(path);
  }

  /** Records a whiteout or an opaque marker. False if the path is an ordinary one after all. */
  #mark(path: string): boolean {
    const [parentPath, name] = splitPath(path);
    if (path.startsWith(AUFS_PREFIX) && parentPath !== '') return name.startsWith(WHITEOUT);
    if (!name.startsWith(WHITEOUT)) return false;
    if (name.startsWith(AUFS_PREFIX) && name !== OPAQUE_MARKER) return true;
    const deleted = name.slice(WHITEOUT.length);
    if (deleted === '' || deleted === '.' || deleted === '..') {
      throw new OvermountError('UNSAFE_PATH', 'it is a whiteout that names no file');
    }
    checkName(deleted);
    // Beneath a file or symlink of this tar there is nothing left to hide, and the link is not followed.
    const location = this.#tree.locateLiterally(parentPath);
    if (!location) return true;
    const [directory, { folding }] = [this.#materialize(location), this.#tree];
    if (name === OPAQUE_MARKER) directory.opaque = true;
    else
      directory.whiteouts = (directory.whiteouts ?? new Set()).add(folding?.ofWhiteout(directory, deleted) ?? deleted);
    this.#tree.charge(COSTS.note + path.length);
    return true;
  }

  /** A layer's directory replaces a lower symlink, since overlayfs would not follow it either. */
  #locate(path: string): Location {
    return this.#tree.locate(
      path,
      this.#rules.policy.layer ? undefined : (parent, name) => this.#directory(parent, name),
    );
  }

  #parent(path: string): TreeDirectory {
    if (this.#recent?.path !== path) {
      const directory = this.#materialize(this.#locate(path));
      // Where a symlink was followed, the next entry could change where the path leads.
      if (directory.path !== path) return directory;
      this.#recent = { path, directory };
    }
    return this.#recent.directory;
  }

  #materialize({ directory, missing }: Location): TreeDirectory {
    return missing.reduce((parent, name) => this.#directory(parent, name), directory);
  }

  #directory(parent: TreeDirectory, rawName: string): TreeDirectory {
    const name = this.#tree.folding?.ofDirectory(parent, rawName) ?? rawName;
    const previous = parent.children.get(name);
    if (previous instanceof TreeDirectory) return previous;
    if (this.#rules.policy.layer && name.startsWith(WHITEOUT) && (parent.parent || !name.startsWith(AUFS_PREFIX))) {
      throw new OvermountError('INVALID_ARCHIVE', `it lies beneath ${quote(name)}, which is a whiteout`);
    }
    if (this.#rules.keepKinds) {
      const old = previous ?? parent.lower?.folder?.lookup(name);
      if (old && !('folder' in old)) throw kindConflict(joinPath(parent.path, name), false);
    }
    if (previous) this.#writer.discard(parent, name, previous);
    const directory = this.#tree.addDirectory(parent, name, previous !== undefined);
    this.#writer.makeDirectory(directory);
    return directory;
  }

  #describe(directory: TreeDirectory, entry: Entry): void {
    for (const [name, value] of entry.xattrs) this.#tree.charge(COSTS.xattr + name.length + value.length);
    this.#tree.charge(entry.uname.length + entry.gname.length);
    directory.metadata = entry;
    const { keptMode } = this.#rules;
    if (!this.#trimmed || !keptMode || !directory.lower) return;
    entry.mode = keptMode(directory.lower.mode);
    // A setgid bit that the directory keeps was not left out after all.
    const { omitted } = this.summary;
    for (let at = omitted.length - 1; entry.mode & 0o2000 && omitted[at]?.path === entry.path; at--) {
      if (omitted[at]?.kind === 'setgid') omitted.splice(at, 1);
    }
  }

  #put(parent: TreeDirectory, name: string, leaf: Leaf): void {
    this.#tree.folding?.reserve(parent, name);
    const previous = parent.children.get(name);
    if (previous instanceof TreeDirectory) {
      if (this.#rules.keepKinds) throw kindConflict(previous.path, true);
      if (this.#rules.keepOldDirectories && previous.lower) throw kindConflict(previous.path, true);
      this.#recent = undefined;
    }
    this.#tree.add(parent, name, leaf);
    if (previous) this.#writer.discard(parent, name, previous);
  }

  #locateTarget(parentPath: string, name: string): Location {
    const { folding } = this.#tree;
    if (!folding) return this.#locate(parentPath);
    const { route } = folding;
    folding.route = '';
    const location = this.#locate(parentPath);
    if (location.missing.length === 0 && name !== '') folding.checkLinkTarget(location.directory, name);
    folding.route = route;
    return location;
  }

  #link(parent: TreeDirectory, name: string, target: string): Promise<void> | undefined {
    const [targetParent, targetName] = splitPath(target);
    const { directory, missing } = this.#locateTarget(targetParent, targetName);
    const own = missing.length === 0 ? directory.children.get(targetName) : undefined;
    if (!own && !this.#tree.attached) return this.#writer.attach().then(() => this.#link(parent, name, target));

    checkName(targetName);
    const old = own || target === '' ? undefined : descend(directory.lower?.folder, missing)?.lookup(targetName);
    const path = joinPath(parent.path, name);
    const targetPath = [directory.path, ...missing, targetName].reduce(joinPath);
    const refuse = (problem: string): OvermountError =>
      new OvermountError('INVALID_ARCHIVE', `it is a hard link to ${quote(target)}, which ${problem}`);
    if (own instanceof TreeDirectory || old?.folder || target === '') throw refuse('is a directory');
    if (!own && (!old || old.type === 'socket')) throw refuse('does not exist');
    if (path === targetPath && own) return undefined;
    if (path !== targetPath && isWithin(targetPath, path)) throw refuse('it would replace');

    const leaf = { linkTarget: (own ?? old)?.linkTarget || undefined, body: undefined, node: own?.node };
    this.#put(parent, name, leaf);
    const source: Spot | Node = old ?? { place: directory, name: targetName };
    this.#writer.link(source, { place: parent, name }, leaf);
    parent.children.set(name, leaf);
    return undefined;
  }
}
