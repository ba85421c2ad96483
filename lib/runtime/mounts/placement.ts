// Where in a tree each mount lands, and which names have to be made for that.

import { ancestorsOf, isWithin } from '../../archive/path.js';
import { nodeAt } from '../../archive/view/dir.js';
import { viewOf } from '../../archive/view/view.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { Directory } from '../../sys/files/directory.js';
import type { PreparedMount } from './extra-mounts.js';
import type { Point } from './point-records.js';
import { OWN, type Placed, resolveInside } from './resolve.js';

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
