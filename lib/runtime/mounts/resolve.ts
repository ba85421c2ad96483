// Paths as a runtime will resolve them: through the container's files, and through the mounts that it has made so far.

import { isWithin, relativeTo } from '../../archive/path.js';
import { nodeAt } from '../../archive/view/dir.js';
import { type Node, viewOf } from '../../archive/view/view.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { openDirectory } from '../../sys/executor.js';
import { resolveLinks } from '../../sys/files/secure-join.js';
import type { PreparedMount } from './extra-mounts.js';

/** What every runtime mounts by itself. */
export const OWN = ['proc', 'sys', 'dev'];
/** The kernel takes no longer path, and the work on one grows with the square of its depth. */
const PATH_MAX = 4096;

export interface Placed {
  mount: PreparedMount;
  path: string;
}

function targetIn({ mount, path: point }: Placed, path: string): string | undefined {
  if (mount.type !== 'bind' || mount.isFile || path === point) return undefined;
  using source = openDirectory(mount.source);
  return nodeAt(viewOf([source]), relativeTo(point, path))?.linkTarget;
}

/**
 * A clean path without symlinks, but for those of the kernel's own filesystems, which cannot be seen from here.
 * `onOwn` is told of each path on the way that lies in one of those.
 */
export function resolveInside(
  root: Node,
  placed: readonly Placed[],
  unsafePath: string,
  onOwn?: (path: string) => void,
): Promise<string> {
  return resolveLinks(unsafePath, (path) => {
    if (path.length >= PATH_MAX)
      throw new OvermountError('LIMIT_EXCEEDED', `${quote(unsafePath)} leads to a path of over ${PATH_MAX} bytes`);
    const top = placed.findLast((each) => isWithin(path, each.path));
    if (top) return targetIn(top, path) || undefined;
    if (!OWN.some((name) => path.startsWith(`${name}/`))) return nodeAt(root, path)?.linkTarget || undefined;
    return void onOwn?.(path);
  });
}
