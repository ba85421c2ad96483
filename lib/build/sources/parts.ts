// Finds what one source of a COPY, an ADD or a bind mount stands for. No file's content is read, but an archive's start.

import { posix } from 'node:path';
import { ancestorsOf, relativeTo } from '../../archive/path.js';
import { Finder, type Match } from '../../archive/select/glob.js';
import { Exclusions } from '../../archive/select/ignore.js';
import { Pattern } from '../../archive/select/pattern.js';
import { isArchive } from '../../archive/streams.js';
import { nodeAt } from '../../archive/view/dir.js';
import { contentOf } from '../../archive/view/file-content.js';
import type { Folder, Node } from '../../archive/view/view.js';
import { type Found, type Verdict, walk } from '../../archive/view/walk.js';
import { OvermountError, throwIfAborted } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import { quote } from '../../common/text.js';
import type { TaskContext } from '../../drivers/index.js';
import { filterXattrs } from '../../sys/files/file-metadata.js';
import type { OpenTree } from './source-tree.js';

export interface PartFile extends Found {
  /** A directory that is taken only because something inside it is. */
  isAncestorOnly?: boolean;
}

export interface Part {
  /** A `file` and an `archive` have one entry in `files`, under their name. A `directory` has its contents. */
  kind: 'file' | 'archive' | 'directory';
  /** Each directory before what it holds. */
  files: PartFile[];
  tree: OpenTree;
}

export interface PartOptions extends TaskContext {
  exclude?: readonly string[];
  parents?: boolean;
  unpacks?: boolean;
}

const isGlob = (text: string): boolean => /[*?[]/.test(text.replace(/\\./gs, ''));
const PORTABLE_XATTR = /^(user\.|security\.(capability|ima)$)/;

/** Who owns a file on this machine, and what its security policy says of it, means nothing in an image. */
export function asCopied({ host }: OpenTree, node: Node): Node {
  return host && !host.keepsOwners
    ? { ...node, uid: 0, gid: 0, xattrs: filterXattrs(node.xattrs, (name) => PORTABLE_XATTR.test(name)) }
    : node;
}

const stricter = (a: Verdict, b: Verdict): Verdict => (a === 'take' || b === 'skip' ? b : a);

/** `only` is the pattern of `--parents`. It and the exclusions see paths from the matched directory. */
async function contentsOf(tree: OpenTree, finder: Finder, match: Match, options: PartOptions, only?: Pattern) {
  const { realPath, target } = match as Match & { target: Node & { folder: Folder } };
  const exclusions = new Exclusions(options.exclude);
  const judge = ({ path: full, node }: Found): Verdict => {
    const path = relativeTo(realPath, full);
    const wanted = !only || only.covers(path) ? 'take' : node.folder && only.reachesInto(path) ? 'search' : 'skip';
    return stricter(stricter(wanted, finder.judge(full, node)), exclusions.judge(path, node.folder !== undefined));
  };
  const [files, listed] = [[] as PartFile[], new Set([''])];
  for await (const { path: full, node } of walk(target.folder, realPath, judge)) {
    throwIfAborted(options.signal);
    const path = relativeTo(realPath, full);
    const hasParent = listed.has(path.slice(0, -node.name.length - 1));
    for (const way of hasParent ? [] : ancestorsOf(path).filter((each) => !listed.has(each))) {
      files.push({ path: way, node: asCopied(tree, nodeAt(target, way) as Node), isAncestorOnly: true });
      listed.add(way);
    }
    if (node.folder) listed.add(path);
    checkLimit(options.limits, 'entries', files.push({ path, node: asCopied(tree, node) }), 'the number of files');
  }
  return files;
}

async function missing({ root, label, host }: OpenTree, written: string, path: string): Promise<OvermountError> {
  if (host && /^\.\.(\/|$)/.test(posix.normalize(written)))
    return new OvermountError('UNSAFE_PATH', `${quote(written)} lies outside ${label}`, { path: written });
  const isIgnored = host && (await new Finder(root).find(path)).some(({ target }) => target);
  const reason = isIgnored ? 'is left out by the ignore file' : `does not exist in ${label}`;
  return new OvermountError('NOT_FOUND', `${quote(written)} ${reason}`, { path: written });
}

/** Whether a match is an ignored directory that the exceptions in the ignore file bring nothing back from. */
async function isWhollyIgnored(finder: Finder, { realPath, target }: Match): Promise<boolean> {
  if (!target?.folder || realPath === '' || finder.judge(realPath, target) === 'take') return false;
  for await (const _ of walk(target.folder, realPath, ({ path, node }) => finder.judge(path, node))) return false;
  return true;
}

/** A `..` is taken as text first, and stops at the root. Wildcards may match nothing, and a plain path must exist. */
export async function findSource(tree: OpenTree, written: string, finder = new Finder(tree.root, tree.host?.exclude)) {
  const path = posix.resolve('/', written);
  const matches: Match[] = [];
  for (const match of await finder.find(path)) if (!(await isWhollyIgnored(finder, match))) matches.push(match);
  const broken = matches.find(({ target }) => !target);
  if (isGlob(path) ? broken : broken || matches.length === 0)
    throw await missing(tree, isGlob(path) ? (broken as Match).path.slice(1) : written, broken?.path ?? path);
  return matches as (Match & { target: Node })[];
}

/** The path keeps its directories, from the root or from its `/./` on. */
async function withParents(tree: OpenTree, finder: Finder, written: string, options: PartOptions): Promise<Part[]> {
  const [, pivot = '/', rest = written] = /^(.*?)\/\.\/(.*)$/s.exec(written) ?? [];
  const kept = posix.resolve('/', rest).slice(1);
  const parts: Part[] = [];
  for (const match of await findSource(tree, pivot, finder)) {
    if (!match.target.folder) continue;
    const only = kept === '' ? undefined : new Pattern(kept);
    parts.push({ kind: 'directory', files: await contentsOf(tree, finder, match, options, only), tree });
  }
  if (!isGlob(written) && parts.every(({ files }) => files.length === 0)) await findSource(tree, written, finder);
  return parts;
}

export async function partsOf(tree: OpenTree, written: string, options: PartOptions): Promise<Part[]> {
  const finder = new Finder(tree.root, tree.host?.exclude);
  if (options.parents) return withParents(tree, finder, written, options);
  const exclusions = new Exclusions(isGlob(written) ? options.exclude : []);
  const parts: Part[] = [];
  for (const match of await findSource(tree, written, finder)) {
    const { name, target } = match;
    if (exclusions.judge(name, target.folder !== undefined) === 'skip') continue;
    if (target.folder) parts.push({ kind: 'directory', files: await contentsOf(tree, finder, match, options), tree });
    else {
      const isPacked =
        options.unpacks &&
        target.type === 'file' &&
        (await isArchive(contentOf(target), { limits: options.limits, signal: options.signal }));
      parts.push({ kind: isPacked ? 'archive' : 'file', files: [{ path: name, node: asCopied(tree, target) }], tree });
    }
  }
  return parts;
}
