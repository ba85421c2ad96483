// Where in a tree each mount lands, and which names have to be made for that. Paths are resolved as a runtime will
// resolve them: through the container's files, and through the mounts that it has made so far.
import { ancestorsOf, isWithin, relativeTo } from '../../archive/path.js';
import { nodeAt } from '../../archive/view/dir.js';
import { type Node, viewOf } from '../../archive/view/view.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { openDirectory } from '../../sys/executor.js';
import type { Directory } from '../../sys/files/directory.js';
import { resolveLinks } from '../../sys/files/secure-join.js';
import type { PreparedMount } from './extra-mounts.js';
import type { Point } from './point-records.js';

/** What every runtime mounts by itself. */
const OWN = ['proc', 'sys', 'dev'];
/** The kernel takes no longer path, and the work on one grows with the square of its depth. */
const PATH_MAX = 4096;

interface Placed {
  mount: PreparedMount;
  path: string;
}

function targetIn({ mount, path: point }: Placed, path: string): string | undefined {
  if (mount.type !== 'bind' || mount.isFile || path === point) return undefined;
  using source = openDirectory(mount.source);
  return nodeAt(viewOf([source]), relativeTo(point, path))?.linkTarget;
}

/**
 * Resolves a path to a clean one without symlinks. Symlinks in /proc, /sys and /dev cannot be seen from here, so they
 * stay, and `onOwn` is called with each path on the way that lies in one of those.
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

export interface MountRequest {
  required: PreparedMount[];
  /** Each is left out if the image has something else there, or if another mount covers it. */
  optional: PreparedMount[];
  /** A runtime would make this too. */
  cwd: string;
}

export interface Placement {
  /** Outermost first, each with a destination that holds no symlink. */
  mounts: PreparedMount[];
  /** Every name on the way to a mount, whether it exists or not. */
  used: string[];
  /** Parents first. */
  missing: Point[];
}

const depthOf = (path: string): number => path.split('/').length;

function conflict({ isFile, destination: path }: PreparedMount): OvermountError {
  const problem = `cannot mount a ${isFile ? 'file' : 'directory'} on ${quote(path)}`;
  return new OvermountError('TYPE_CONFLICT', `${problem}: something else is there, or on the way`, { path });
}

/** Why a mount must not land on a path, if it must not. */
function reasonToRefuse(path: string, { isFile }: PreparedMount): string | undefined {
  // config.json holds only text, so the runtime would go to another name, which may be a symlink.
  if (/\p{Cs}/u.test(path)) return 'is not UTF-8';
  // A runtime hides the kernel's files behind the container's /dev/null, and takes its terminal from /dev/pts.
  // In /proc, a symlink leads to the root. Only files such as /proc/meminfo can be replaced.
  const isRuntimes = /^dev(\/(null|console|ptmx|pts)(\/.*)?)?$/s.test(path);
  const isReplaceable = isFile && depthOf(path) === 2;
  return isRuntimes || (isWithin(path, 'proc') && !isReplaceable) ? "is the runtime's own" : undefined;
}

export async function placeMounts(root: Directory, { required, optional, cwd }: MountRequest): Promise<Placement> {
  const [view, used, missing] = [viewOf([root]), new Set<string>(), new Map<string, Point>()];
  /** False if something of another kind is in the way. */
  function claim(target: string, isFile: boolean): boolean {
    for (const path of [...ancestorsOf(target), target]) {
      const wanted = isFile && path === target ? 'file' : 'directory';
      const planned = missing.get(path);
      const type = planned ? (planned.isFile ? 'file' : 'directory') : nodeAt(view, path)?.type;
      if (type && type !== wanted) return false;
      if (!type) missing.set(path, { path, isFile: wanted === 'file' });
      used.add(path);
    }
    return true;
  }
  // A runtime would follow a symlink there on the host, and write where that leads.
  for (const name of OWN.filter((each) => !claim(each, false))) {
    const problem = `RUN needs /${name} to be a directory, and the image has a ${nodeAt(view, name)?.type} there`;
    throw new OvermountError('UNSAFE_PATH', problem, { path: `/${name}` });
  }
  const [located, placed] = [[] as Placed[], [] as Placed[]];
  for (const mount of [...required, ...optional])
    located.push({ mount, path: await resolveInside(view, [], mount.destination) });
  // Inside another mount the runtime makes the point, and the tree is not touched.
  const isCovered = (path: string): boolean =>
    [...OWN, ...placed.map((each) => each.path)].some((outer) => isWithin(path, outer));
  for (const { mount } of located.sort((a, b) => depthOf(a.path) - depthOf(b.path))) {
    // Again, since an earlier mount may hide a symlink, or bring one.
    const path = await resolveInside(view, placed, mount.destination);
    const [isRequired, danger] = [required.includes(mount), reasonToRefuse(path, mount)];
    if (danger && isRequired) {
      const problem = `cannot mount on ${quote(mount.destination)}: ${quote(`/${path}`)} ${danger}`;
      throw new OvermountError('UNSAFE_PATH', problem, { path: mount.destination });
    }
    if (danger) continue;
    if (isCovered(path) ? isRequired : path !== '' && claim(path, mount.isFile)) placed.push({ mount, path });
    else if (isRequired) throw conflict(mount);
  }
  const directory = await resolveInside(view, placed, cwd);
  if (!isCovered(directory) && !claim(directory, false))
    throw new OvermountError('NOT_DIRECTORY', `the working directory ${quote(cwd)} is not a directory`, { path: cwd });
  const mounts = placed.map(({ mount, path }) => ({ ...mount, destination: `/${path}` }));
  return { mounts, used: [...used], missing: [...missing.values()] };
}
