// Removes names without following any. Each is looked at first, since systems disagree on what unlink says of a directory.
import { chmodSync, rmdirSync, unlinkSync } from 'node:fs';
import { systemCode } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { IS_WINDOWS, lookAt, systemError } from './host.js';
import { beneath, forgetDirectories, isSingleName } from './path-resolver.js';
import { namesAt } from './portable-directory.js';

/** False for a directory that has contents. rmdir looks for a mount before it looks for those, so a mount point is an error. */
export function removeShallow(location: string): boolean {
  const path = fsPath(location);
  const stats = lookAt(path);
  if (!stats?.isDirectory()) {
    if (stats) unlinkSync(path);
    return true;
  }
  forgetDirectories();
  try {
    rmdirSync(path);
    return true;
  } catch (error) {
    if (systemCode(error) !== 'ENOTEMPTY' && systemCode(error) !== 'EEXIST') throw error;
    return false;
  }
}

/** A user who is not root cannot empty a read-only directory. */
function makeWritable(location: string): void {
  const mode = Number(lookAt(fsPath(location))?.mode ?? 0);
  if (!IS_WINDOWS && (mode & 0o700) !== 0o700) chmodSync(fsPath(location), (mode & 0o7777) | 0o700);
}

export function removeDeep(top: string): void {
  const pending = [{ location: top, emptied: false }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { location, emptied } = next;
    if (removeShallow(location)) continue;
    if (emptied) throw systemError('rmdir', 'ENOTEMPTY', location);
    makeWritable(location);
    pending.push({ location, emptied: true });
    for (const name of namesAt(location).filter(isSingleName))
      pending.push({ location: beneath(location, name), emptied: false });
  }
}
