// What of an entry is allowed onto the disk.
import { OvermountError } from '../errors.js';
import { filterXattrs } from '../sys/metadata.js';
import type { Entry } from '../tar/entry.js';
import { nameLength, quote } from '../text.js';
import { ACCESS_ACL, adoptTextAcls, DEFAULT_ACL, groupBits, normalizeAcls } from './acl.js';
import { isLayerXattr, isOverlayWhiteout } from './whiteout.js';

/** Something that the archive asked for and did not get. */
export interface Omission {
  /** The entry, relative to the destination. */
  path: string;
  /** A `device`, or a `hardlink` whose target was left out, is not made at all. The rest are made without that. */
  kind: 'setuid' | 'setgid' | 'device' | 'xattr' | 'acl' | 'hardlink';
  /** The xattr's name. */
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

/** Trims `entry` in place. False if it is not to be made. */
export function admit(entry: Entry, policy: Policy, omit: (omission: Omission) => void, devices = true): boolean {
  const { path, type } = entry;
  // A link shares its target's attributes, and must not be a way to change them.
  if (type === 'hardlink') return true;
  const isDevice = type === 'character-device' || type === 'block-device';
  if (isDevice && (!policy.privileged || !devices || (policy.layer && isOverlayWhiteout(entry)))) {
    omit({ path, kind: 'device' });
    return false;
  }
  // Container runtimes ignore an ACL that is written as text, and a layer must mean the same here as there.
  if (entry.records && adoptTextAcls(entry, policy.privileged && !policy.layer)) omit({ path, kind: 'acl' });
  if (!policy.layer && (entry.records || entry.xattrs.size > 0)) {
    entry.mode =
      (entry.mode & ~0o070) |
      (groupBits(entry, policy.privileged && entry.xattrs.has(ACCESS_ACL)) ?? entry.mode & 0o070);
  }
  if (!policy.privileged) {
    if (entry.mode & 0o4000) omit({ path, kind: 'setuid' });
    if (entry.mode & 0o2000) omit({ path, kind: 'setgid' });
    entry.mode &= 0o1777;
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
