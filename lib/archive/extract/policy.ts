// What of an entry is allowed onto the disk.
import { OvermountError } from '../../common/errors.js';
import { nameLength, quote } from '../../common/text.js';
import { filterXattrs, MAX_ID, MAX_MAJOR, MAX_MINOR } from '../../sys/files/file-metadata.js';
import type { Entry } from '../../tar/entry.js';
import { ACCESS_ACL, convertTextAcls, DEFAULT_ACL, groupBits, normalizeAcls } from '../ownership/acl.js';
import { isLayerXattr, isOverlayWhiteout } from '../whiteout.js';

/** Something that the archive asked for and did not get. */
export interface Omission {
  /** The entry, relative to the destination. */
  path: string;
  /**
   * The entry was made without its `setuid` or `setgid` bit, an `xattr`, its `acl`, its `mode` or its `time`. Or it was
   * not made: a `device`, a `fifo`, a `symlink`, a `hardlink`, a `name` that cannot exist here, or a `collision` with an
   * earlier name that the filesystem takes for the same. For `spelling`, a directory was merged into such a namesake.
   */
  kind:
    | 'setuid'
    | 'setgid'
    | 'xattr'
    | 'acl'
    | 'mode'
    | 'time'
    | 'device'
    | 'fifo'
    | 'symlink'
    | 'hardlink'
    | 'name'
    | 'collision'
    | 'spelling';
  /** The xattr's name. For `collision` and `spelling`, the other spelling of the name, if it is known. */
  name?: string;
}

export interface Policy {
  /** Keep setuid and setgid bits, devices and privileged xattrs. */
  privileged: boolean;
  /** The tar is a layer: its whiteouts delete, and it may not speak to overlayfs. */
  layer: boolean;
  /** Permission bits to clear. */
  umask: number;
}

export const LAYER_POLICY: Policy = { privileged: true, layer: true, umask: 0 };

/** False for what Linux would refuse on this type of file, such as the `com.apple.*` of a tar made on macOS. */
function isPossible(name: string, { type }: Entry): boolean {
  if (name.startsWith('user.')) return type === 'file' || type === 'directory';
  if (name === ACCESS_ACL) return type !== 'symlink';
  if (name === DEFAULT_ACL) return type === 'directory';
  return name.startsWith('trusted.') || name.startsWith('security.');
}

/** A layer that stays packed is never shown to setxattr, so what that would refuse is refused here. */
function checkXattrs(entry: Entry): void {
  for (const [name, value] of entry.xattrs) {
    // Versions 2 and 3, by their lengths.
    const isBadCapability = name === 'security.capability' && (value[3] ?? 0) !== { 20: 2, 24: 3 }[value.length];
    if (isBadCapability || /^\w+\.$/.test(name) || nameLength(name) > 255) {
      throw new OvermountError('INVALID_ARCHIVE', `its xattr ${quote(name)} is not valid`);
    }
  }
  normalizeAcls(entry);
}

function checkNumber(what: string, value: number, max: number): void {
  if (value >= 0 && value <= max) return;
  const problem = value === -1 ? 'is not a valid number' : `is out of range: ${value}`;
  throw new OvermountError('INVALID_ARCHIVE', `its ${what} ${problem}`);
}

/**
 * For an entry whose owner is to be kept. To chown, the ID 2^32-1 means "no change", so other tars and container
 * runtimes leave such a file root's. Outside a layer, it is not made setuid root by that accident.
 */
export function admitOwner(entry: Entry, policy: Policy, omit: (omission: Omission) => void): void {
  if (entry.uid >= 0 && entry.uid <= MAX_ID && entry.gid >= 0 && entry.gid <= MAX_ID) return;
  for (const [id, bit] of [
    ['uid', 0o4000],
    ['gid', 0o2000],
  ] as const) {
    checkNumber(id, entry[id], MAX_ID + 1);
    if (entry[id] <= MAX_ID) continue;
    entry[id] = 0;
    if (policy.layer || !(entry.mode & bit)) continue;
    entry.mode &= ~bit;
    omit({ path: entry.path, kind: `set${id}` });
  }
}

/** Tools on Windows write directories as 0666. Whoever may read one may then enter it, and its owner always may. */
function enterable(mode: number): number {
  return mode & 0o100 ? mode : mode | ((mode & 0o444) >> 2) | (mode & 0o400 ? 0 : 0o700);
}

/** Trims `entry` itself. False if it is not to be made. */
export function admit(entry: Entry, policy: Policy, omit: (omission: Omission) => void, devices = true): boolean {
  const { path, type } = entry;
  // A link shares its target's attributes, and must not be a way to change them.
  if (type === 'hardlink') return true;
  const isDevice = type === 'character-device' || type === 'block-device';
  if (isDevice && (!policy.privileged || !devices || (policy.layer && isOverlayWhiteout(entry)))) {
    omit({ path, kind: 'device' });
    return false;
  }
  if (isDevice) {
    checkNumber('major number', entry.major, MAX_MAJOR);
    checkNumber('minor number', entry.minor, MAX_MINOR);
  }
  // Container runtimes ignore an ACL that is written as text, and a layer must mean the same here as there.
  if (entry.records && convertTextAcls(entry, policy.privileged && !policy.layer)) omit({ path, kind: 'acl' });
  if (!policy.layer && (entry.records || entry.xattrs.size > 0)) {
    entry.mode =
      (entry.mode & ~0o070) |
      (groupBits(entry, policy.privileged && entry.xattrs.has(ACCESS_ACL)) ?? entry.mode & 0o070);
  }
  if (!policy.privileged) {
    if (entry.mode & 0o4000) omit({ path, kind: 'setuid' });
    if (entry.mode & 0o2000) omit({ path, kind: 'setgid' });
    entry.mode &= 0o1777;
    if (type === 'directory' && !policy.layer) entry.mode = enterable(entry.mode);
  }
  entry.mode = type === 'symlink' ? 0o777 : entry.mode & ~policy.umask;
  entry.records = undefined;
  if (entry.xattrs.size === 0) return true;
  entry.xattrs = filterXattrs(entry.xattrs, (name) => {
    const allowed = policy.privileged || (name.startsWith('user.') && isLayerXattr(name));
    const kept = allowed && isPossible(name, entry) && (!policy.layer || isLayerXattr(name));
    if (!kept) omit({ path, kind: 'xattr', name });
    return kept;
  });
  if (policy.layer) checkXattrs(entry);
  return true;
}
