// Making links, which is where systems differ most.
import { linkSync, symlinkSync } from 'node:fs';
import { systemCode } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import type { Directory, NewName } from '../files/directory.js';
import { type FsPath, IS_LINUX, IS_WINDOWS, lookAt } from './host.js';
import { LeftOutError } from './left-out.js';
import { readTarget, resolverOf } from './path-resolver.js';
import { targetProblem } from './windows-names.js';

/**
 * The errors which mean that the filesystem has no such links, or that this user may not make them. libuv reports
 * Windows's "invalid function" as EISDIR.
 */
const NO_LINKS = ['EPERM', 'ENOTSUP', 'ENOSYS', 'EMLINK', ...(IS_WINDOWS ? ['EISDIR'] : [])];

export interface NewLink extends NewName {
  root: Directory;
}

export function checkSymlinkTarget(target: string, path: string): void {
  const problem = IS_WINDOWS ? targetProblem(target) : undefined;
  if (problem) throw new LeftOutError('symlink', path, problem);
}

/** Windows must be told whether the target is a directory. Left to itself, Node would follow the target to find out. */
export function makeSymlink(target: string, { root, path, location }: NewLink): 'dir' | 'file' {
  checkSymlinkTarget(target, path);
  const type = IS_WINDOWS && resolverOf(root).leadsToDirectory(path, target) ? 'dir' : 'file';
  try {
    symlinkSync(fsPath(target), location, type);
    // Wine reports success, and makes nothing.
    if (!IS_WINDOWS || lookAt(location)) return type;
  } catch (error) {
    if (!NO_LINKS.includes(systemCode(error) ?? '')) throw error;
  }
  throw new LeftOutError('symlink', path, 'this filesystem has no symlinks, or this user may not make them');
}

/** Outside Linux, link(2) may follow a symlink, and so bring in a file from anywhere. There the symlink is copied. */
export function makeHardLink(existing: FsPath, name: NewLink): void {
  if (!IS_LINUX && lookAt(existing)?.isSymbolicLink()) return void makeSymlink(readTarget(existing), name);
  try {
    linkSync(existing, name.location);
  } catch (error) {
    if (!NO_LINKS.includes(systemCode(error) ?? '')) throw error;
    throw new LeftOutError('hardlink', name.path, 'this filesystem has no hard links, or no more for that file');
  }
}
