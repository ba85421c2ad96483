// Owners, times and modes through node:fs.
import * as fs from 'node:fs';
import { systemCode } from '../../common/errors.js';
import { splitTime } from '../files/file-metadata.js';
import type { Attributes } from '../io/batch.js';
import { type FsPath, IS_WINDOWS } from './host.js';

/** How a filesystem without modes, or with a narrow range of times, refuses one. */
const UNSUPPORTED = ['EPERM', 'ENOTSUP', 'ENOSYS', 'EINVAL', 'EFTYPE'];

/**
 * Node takes a time as a double, which libuv cuts down to microseconds, so it must not fall short. It is given as text
 * because Node reads a negative number as "now".
 */
function secondsOf(ns: bigint): string {
  const { seconds, nanoseconds } = splitTime(ns);
  const fraction = Math.floor(nanoseconds / 1000) / 1e6;
  const time = seconds + fraction;
  return `${time - seconds < fraction ? time + Math.abs(time) * Number.EPSILON : time}`;
}

/**
 * `target` is an open file, a symlink, or a directory that has been checked. A mode is set only if it is given here.
 * The order matters: chown clears setuid bits, and a mode may shut the owner out.
 */
export function setAttributes(
  target: number | FsPath,
  { uid, gid, mtimeNs, mode }: Attributes,
  onRefusal: (kind: 'time' | 'mode') => void,
  isLink = false,
): void {
  const attempt = (kind: 'time' | 'mode', call: () => void): void => {
    try {
      call();
    } catch (error) {
      if (!UNSUPPORTED.includes(systemCode(error) ?? '')) throw error;
      onRefusal(kind);
    }
  };
  if ((uid ?? -1) !== -1 || (gid ?? -1) !== -1) {
    if (typeof target === 'number') fs.fchownSync(target, uid ?? -1, gid ?? -1);
    else (isLink ? fs.lchownSync : fs.chownSync)(target, uid ?? -1, gid ?? -1);
  }
  if (mtimeNs !== undefined) {
    const time = secondsOf(mtimeNs);
    attempt('time', () => {
      if (typeof target === 'number') fs.futimesSync(target, time, time);
      else (isLink ? fs.lutimesSync : fs.utimesSync)(target, time, time);
    });
  }
  // Windows has only a read-only mark, which a file gets as it is made, and which means something else on a directory.
  if (mode === undefined || isLink || IS_WINDOWS) return;
  attempt('mode', () => (typeof target === 'number' ? fs.fchmodSync(target, mode) : fs.chmodSync(target, mode)));
}
