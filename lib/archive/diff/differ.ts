// The one differ. It compares two views, and skips what they share, so on stacked layers its cost follows the
// directories that were touched.
import { throwIfAborted } from '../../common/errors.js';
import { Pacer } from '../../common/pacer.js';
import { compareNames } from '../../common/text.js';
import type { WarningOptions } from '../../common/warnings.js';
import { addonProblem } from '../../sys/addon.js';
import { joinPath } from '../../sys/files/directory.js';
import { IMPLIED_DIRECTORY } from '../extract/writers/tree-writer.js';
import { fingerprints } from '../view/file-content.js';
import { type Node, samePlace } from '../view/view.js';

/** One path that differs between two trees. */
export interface Change {
  /** What happened to the path. */
  kind: 'added' | 'modified' | 'deleted';
  /** The path from the root, with a leading slash. */
  path: string;
}

/** A name in either tree. `path` is clean and relative; the root is `''`. */
export interface Difference {
  path: string;
  before: Node | undefined;
  after: Node | undefined;
}

/** The options for comparing two trees. */
export interface CompareOptions extends WarningOptions {
  /**
   * With `metadata`, files of equal size, time and attributes count as equal without being read. Default: `content`.
   */
  compare?: 'content' | 'metadata';
  /** Aborts the call with `ABORTED`. */
  signal?: AbortSignal;
}

interface Candidate extends Difference {
  parent: Candidate | undefined;
  changed: boolean;
  /** A directory's contents, once reading them has begun. */
  children: Promise<Candidate[]> | undefined;
}

/** How many directories are being read before their turn. */
const READ_AHEAD = 8;

function sameAttributes(a: Node, b: Node): boolean {
  if (a.mode !== b.mode || a.uid !== b.uid || a.gid !== b.gid || a.xattrs.size !== b.xattrs.size) return false;
  return [...a.xattrs].every(([name, value]) => b.xattrs.get(name)?.equals(value));
}

/** node:fs sets a time only to within a microsecond, or two on Windows, and a copy must equal its original. */
function sameTime({ mtimeNs: a }: Node, { mtimeNs: b }: Node): boolean {
  return a === b || (addonProblem !== undefined && Math.abs(Number(a - b)) < 4000);
}

export function sameMetadata(a: Node, b: Node): boolean {
  const fields = ['type', 'size', 'linkTarget', 'major', 'minor'] as const;
  return fields.every((field) => a[field] === b[field]) && sameTime(a, b) && sameAttributes(a, b);
}

/** Whether both views got a name from the same layer. */
function isShared(a: Node, b: Node): boolean {
  // Either may wrap a plain folder, and only the wrapper knows both kinds.
  if (a.folder && b.folder) return a.folder.sameAs(b.folder) || b.folder.sameAs(a.folder);
  if (a.folder || b.folder) return false;
  return a.spot.name === b.spot.name && samePlace(a.spot.place, b.spot.place) && a.packed?.start === b.packed?.start;
}

async function childrenOf(parent: Candidate, same: typeof sameMetadata): Promise<Candidate[]> {
  const [before = [], after = []] = await Promise.all([parent.before?.folder?.list(), parent.after?.folder?.list()]);
  const [children, pacer] = [[] as Candidate[], new Pacer()];
  const unlessSocket = (node: Node | undefined): Node | undefined => (node?.type === 'socket' ? undefined : node);
  // Both lists are sorted.
  for (let old = 0, now = 0; old < before.length || now < after.length; ) {
    const order = !before[old]
      ? 1
      : !after[now]
        ? -1
        : compareNames((before[old] as Node).name, (after[now] as Node).name);
    const a = order <= 0 ? unlessSocket(before[old++]) : undefined;
    const b = order >= 0 ? unlessSocket(after[now++]) : undefined;
    if (pacer.dueSometimes) await pacer.pause();
    const name = (a ?? b)?.name;
    if (name === undefined || (a && b && isShared(a, b))) continue;
    const changed = !a || !b || !same(a, b);
    children.push({ path: joinPath(parent.path, name), before: a, after: b, parent, changed, children: undefined });
  }
  return children;
}

/** Each directory comes before its contents. */
async function allBeneath(root: Candidate, same: typeof sameMetadata, signal?: AbortSignal): Promise<Candidate[]> {
  const [pending, all] = [[root], [] as Candidate[]];
  const folders = pending.filter(({ after }) => after?.folder);
  try {
    for (let next = pending.pop(); next; next = pending.pop()) {
      throwIfAborted(signal);
      all.push(next);
      if (!next.after?.folder) continue;
      for (const folder of folders.slice(-READ_AHEAD).reverse()) {
        if (folder.children) continue;
        folder.children = childrenOf(folder, same);
        folder.children.catch(() => {}); // Awaited in its turn.
      }
      folders.pop();
      for (const child of (await (next.children as Promise<Candidate[]>)).reverse()) {
        pending.push(child);
        if (child.after?.folder) folders.push(child);
      }
      next.children = undefined;
    }
  } finally {
    await Promise.allSettled(folders.map(({ children }) => children));
  }
  return all;
}

async function markChangedContent(candidates: Candidate[], signal: AbortSignal | undefined): Promise<void> {
  const suspects = candidates.filter(({ changed, before, after }) => {
    return !changed && after?.type === 'file' && after.size > 0 && before?.inode !== after.inode;
  });
  const printsOf = (side: 'before' | 'after'): Promise<string[]> =>
    fingerprints(
      suspects.map((suspect) => suspect[side] as Node),
      signal,
    );
  const [before, after] = [await printsOf('before'), await printsOf('after')];
  for (const [index, suspect] of suspects.entries()) suspect.changed = before[index] !== after[index];
}

/** A layer holds a file under all of its names or under none, so that it need not link into the layers below. */
function markChangedLinks(candidates: Candidate[]): void {
  const groupsOf = (side: 'before' | 'after'): Map<string, Candidate[]> => {
    const groups = new Map<string, Candidate[]>();
    for (const candidate of candidates) {
      const node = candidate[side];
      if (!node || node.folder || node.nlink < 2 || !candidate.after) continue;
      const group = groups.get(node.inode) ?? [];
      groups.set(node.inode, group);
      group.push(candidate);
    }
    return groups;
  };
  const [before, after] = [groupsOf('before'), groupsOf('after')];
  const mark = (group: Candidate[]): void => {
    for (const candidate of group) candidate.changed = true;
  };
  for (const group of before.values()) {
    const kept = group.filter(({ changed }) => !changed);
    if (kept.some((candidate) => candidate.after?.inode !== kept[0]?.after?.inode)) mark(kept);
  }
  for (const group of after.values()) {
    if (group.some(({ changed, before }) => changed || before?.inode !== group[0]?.before?.inode)) mark(group);
  }
}

/**
 * What differs, sorted, with every directory on the way to it. The contents of a deleted directory are not listed.
 * Without `before`, everything is added.
 */
export async function differences(
  before: Node | undefined,
  after: Node,
  { compare = 'content', signal, same = sameMetadata }: CompareOptions & { same?: typeof sameMetadata } = {},
): Promise<Difference[]> {
  const changed = !same(before ?? { ...after, ...IMPLIED_DIRECTORY }, after);
  const root = { path: '', before, after, parent: undefined, changed, children: undefined };
  const candidates = await allBeneath(root, same, signal);
  if (compare === 'content') await markChangedContent(candidates, signal);
  markChangedLinks(candidates);
  // Mark the parents of each change, except the root: a layer needs no entry for it unless it changed itself.
  for (const { changed, parent } of candidates.toReversed()) if (changed && parent?.parent) parent.changed = true;
  return candidates.filter((candidate) => candidate.changed);
}

export function kindOf({ before, after }: Difference): Change['kind'] {
  return !after ? 'deleted' : before ? 'modified' : 'added';
}

/** The root is a change only if its mode, owner or xattrs are, since its time moves with almost any other. */
export function toChanges(all: readonly Difference[]): Change[] {
  return all
    .filter(({ path, before, after }) => path !== '' || (before && after && !sameAttributes(before, after)))
    .map((difference) => ({ kind: kindOf(difference), path: `/${difference.path}` }));
}

/** The bytes of the files that were added or changed. A file with several names counts once. */
export function contentSize(all: readonly Difference[]): number {
  const sizes = new Map(all.flatMap(({ after }) => (after ? [[after.inode, after.size] as const] : [])));
  return [...sizes.values()].reduce((sum, size) => sum + size, 0);
}
