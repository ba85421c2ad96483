import { joinPath } from '../sys/handle.js';
import type { Folder, Node } from './view.js';

export interface Found {
  path: string;
  node: Node;
}

/** `skip` leaves out a name and all beneath it. `search` leaves out a directory, but looks inside it. */
export type Verdict = 'take' | 'search' | 'skip';

/** Every name beneath a folder, sorted, each directory before its contents. Follows no symlink. Sockets are left out. */
export async function* walk(
  folder: Folder,
  prefix = '',
  judge: (found: Found) => Verdict = () => 'take',
): AsyncGenerator<Found> {
  const stack = [{ path: prefix, nodes: (await folder.list()).reverse() }];
  for (let level = stack.at(-1); level; level = stack.at(-1)) {
    const node = level.nodes.pop();
    if (!node) stack.pop();
    if (!node || node.type === 'socket') continue;
    const found = { path: joinPath(level.path, node.name), node };
    const verdict = judge(found);
    if (verdict === 'take') yield found;
    if (verdict !== 'skip' && node.folder)
      stack.push({ path: found.path, nodes: (await node.folder.list()).reverse() });
  }
}

/** A root directory as `''`, then everything in it. */
export async function* walkAll(root: Node): AsyncGenerator<Found> {
  yield { path: '', node: root };
  if (root.folder) yield* walk(root.folder);
}
