// Resolves paths without descriptors, where there is no addon. Each component is checked before it is used, so the system
// is never left to follow a symlink. Another process can still swap one in between the check and the use.
import { closeSync, constants, openSync, readlinkSync, realpathSync } from 'node:fs';
import { sep } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { decodeName, quote } from '../../common/text.js';
import type { Directory } from '../files/directory.js';
import { O_DIRECTORY, O_NOFOLLOW } from '../files/handle.js';
import { loopError, MAX_SYMLINKS } from '../files/secure-join.js';
import { type FsPath, IS_WINDOWS, lookAt, systemError, withSlashes } from './host.js';
import { LeftOutError } from './left-out.js';
import { characterProblem, nameProblem } from './windows-names.js';

/** Counts the directories that this thread has removed or moved. A count also works where one name has several forms. */
let removals = 0;

/** Must be called when a directory is removed or moved, since a symlink could then take its name. */
export function forgetDirectories(): void {
  removals++;
}

/** False for a name that would be read as more than one, or as a stream. No file has such a name. */
export const isSingleName = (name: string): boolean => !(IS_WINDOWS && characterProblem(name));

/** Throws if this system does not allow a new file to have the name. */
export function checkNewName(name: string, path: string): void {
  const problem = IS_WINDOWS ? nameProblem(name) : undefined;
  if (problem) throw new LeftOutError('name', path, problem);
}

/** Not `path.join`, which would undo a `..` that follows a symlink. */
export const beneath = (directory: string, name: string): string =>
  directory.endsWith(sep) ? directory + name : directory + sep + name;

export const readTarget = (path: FsPath): string => withSlashes(decodeName(readlinkSync(path, 'buffer')));

/** An absolute path that has no symlink or `..` in it. */
export function realPath(path: string): string {
  // /proc/PID/root reads as "/", and leads somewhere else.
  if (/^\/(proc|dev\/fd)\//.test(path)) return path;
  try {
    return decodeName(realpathSync.native(fsPath(path), 'buffer'));
  } catch {
    // Some of Windows's volumes, such as RAM disks, cannot tell a file's final path.
    return realpathSync(path);
  }
}

/** Resolves paths beneath one directory. */
export class PathResolver implements Disposable {
  readonly #location: string;
  /** The locations of the directories that `locate` has checked, by path. */
  readonly #checked = new Map<string, string>();
  #checkedAt = removals;
  #closed = false;

  constructor(
    location: string,
    readonly path: string,
  ) {
    this.#location = location;
  }

  get location(): string {
    if (this.#closed) throw new OvermountError('CLOSED', `cannot use ${quote(this.path)}: the handle is closed`);
    return this.#location;
  }

  /**
   * Whether a symlink at `path` would lead to a directory. Gives up after 256 components, since an archive can give each
   * of its symlinks tens of thousands.
   */
  leadsToDirectory(path: string, target: string): boolean {
    try {
      this.walk(`${path.slice(0, path.lastIndexOf('/') + 1)}${target}`, O_DIRECTORY, 0, 256);
      return true;
    } catch {
      return false;
    }
  }

  /** Returns the location that a path leads to. Understands `O_DIRECTORY`, `O_NOFOLLOW`, and `O_CREAT` with `O_EXCL`. */
  protected walk(unsafePath: string, flags: number, mode: number, mostNames = Infinity): string {
    const creates = (flags & constants.O_CREAT) !== 0;
    const trail = [this.location];
    const pending = withSlashes(unsafePath).split('/').reverse();
    for (let name = pending.pop(), followed = 0, names = 0; name !== undefined; name = pending.pop()) {
      if (name === '..' && trail.length > 1) trail.pop();
      if (name === '' || name === '.' || name === '..') continue;
      if (++names > mostNames) throw loopError(unsafePath);
      const [location, isLast] = [beneath(trail.at(-1) as string, name), pending.length === 0];
      const stats = isSingleName(name) ? lookAt(fsPath(location)) : undefined;
      if (creates && isLast && !stats) {
        checkNewName(name, unsafePath);
        closeSync(openSync(fsPath(location), 'wx', mode));
        return location;
      }
      if (!stats) throw systemError('open', 'ENOENT', unsafePath);
      if (stats.isSymbolicLink() && !(isLast && (creates || flags & O_NOFOLLOW))) {
        if (++followed > MAX_SYMLINKS) throw loopError(unsafePath);
        const target = readTarget(fsPath(location));
        if (target.startsWith('/')) trail.length = 1;
        pending.push(...target.split('/').reverse());
        continue;
      }
      if (!stats.isDirectory() && (!isLast || flags & O_DIRECTORY)) throw systemError('open', 'ENOTDIR', unsafePath);
      trail.push(location);
    }
    if (creates) throw systemError('open', 'EEXIST', unsafePath);
    return trail.at(-1) as string;
  }

  /** Where a directory beneath this one is on the machine. A symlink in `path` is an error. */
  locate(path: string): string {
    let location = this.location;
    if (path === '') return location;
    if (this.#checkedAt !== removals) this.#checked.clear();
    this.#checkedAt = removals;
    let end = path.length;
    while (end > 0 && !this.#checked.has(path.slice(0, end))) end = path.lastIndexOf('/', end - 1);
    location = end > 0 ? (this.#checked.get(path.slice(0, end)) as string) : location;
    if (end === path.length) return location;
    for (const name of path.slice(end + 1).split('/')) {
      location = beneath(location, name);
      const stats = isSingleName(name) && name !== '..' ? lookAt(fsPath(location)) : undefined;
      if (!stats?.isDirectory())
        throw systemError('open', !stats ? 'ENOENT' : stats.isSymbolicLink() ? 'ELOOP' : 'ENOTDIR', path);
      end += 1 + name.length;
      this.#checked.set(path.slice(0, end), location);
    }
    return location;
  }

  [Symbol.dispose](): void {
    this.#closed = true;
  }
}

/** For operations that span several roots. A process has only one executor, so every root is portable. */
export const resolverOf = (root: Directory): PathResolver => root as Directory & PathResolver;
