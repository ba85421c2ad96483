import { ifExists } from '../../common/errors.js';
import { joinPath } from '../../sys/files/directory.js';
import type { Folder, Node } from './view.js';

export interface Found {
  path: string;
  node: Node;
}

/** `skip` leaves out a name and all beneath it. `search` leaves out a directory, but looks inside it. */
export type Verdict = 'take' | 'search' | 'skip';

interface Step extends Found {
  verdict: Verdict;
  listing?: Promise<Node[]>;
}

/** How many of a directory's subdirectories are being read before their turn. */
const READ_AHEAD = 2;

/**
 * Every name beneath a folder, sorted, each directory before its contents. Follows no symlink. Sockets are left out.
 * With `onVanished`, so is a directory that is gone by the time it is read.
 */
export async function* walk(
  folder: Pick<Folder, 'list'>,
  prefix = '',
  judge?: (found: Found) => Verdict,
  onVanished?: (path: string) => void,
): AsyncGenerator<Found> {
  const levelOf = (directory: string, nodes: Node[]) => {
    const steps: Step[] = [];
    for (const node of nodes.reverse()) {
      const step: Step = { path: joinPath(directory, node.name), node, verdict: 'take' };
      step.verdict = node.type === 'socket' ? 'skip' : (judge?.(step) ?? 'take');
      if (step.verdict !== 'skip') steps.push(step);
    }
    return { steps, folders: steps.filter(({ node }) => node.folder) };
  };
  const stack = [levelOf(prefix, await folder.list())];
  for (let level = stack.at(-1); level; level = stack.at(-1)) {
    for (let ahead = 1; ahead <= READ_AHEAD; ahead++) {
      const next = level.folders.at(-ahead);
      if (!next || next.listing) continue;
      next.listing = (next.node.folder as Folder).list();
      next.listing.catch(() => {}); // Awaited in its turn, unless the consumer stops first.
    }
    const step = level.steps.pop();
    if (!step) stack.pop();
    if (onVanished && step?.listing && !(await ifExists(step.listing))) {
      level.folders.pop();
      onVanished(step.path);
      continue;
    }
    if (step?.verdict === 'take') yield step;
    if (!step?.listing) continue;
    level.folders.pop();
    stack.push(levelOf(step.path, await step.listing));
  }
}

/** A root directory as `''`, then everything in it. */
export async function* walkAll(root: Node): AsyncGenerator<Found> {
  yield { path: '', node: root };
  if (root.folder) yield* walk(root.folder);
}
