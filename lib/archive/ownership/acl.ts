// POSIX ACLs. Linux keeps one in an xattr: a version, then (tag, permissions, ID) in 2, 2 and 4 bytes for each rule.
// GNU tar and bsdtar write it as text.
import { OvermountError } from '../../common/errors.js';
import { MAX_ID } from '../../sys/files/file-metadata.js';
import type { Entry } from '../../tar/entry.js';

export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';
export const TAGS = { owner: 1, user: 2, owningGroup: 4, group: 8, mask: 16, other: 32 };

const TEXT_RECORDS = { [ACCESS_ACL]: 'SCHILY.acl.access', [DEFAULT_ACL]: 'SCHILY.acl.default' };
const NO_ID = 2 ** 32 - 1;

interface Rule {
  tag: number;
  permissions: number;
  /** NaN for someone who is only named. A name means nothing outside the machine that wrote it. */
  id: number;
}

function parseRule(line: string): Rule {
  const [, kind, who = '', letters = '', number = who] =
    /^(?:default:)?(user|group|mask|other):(?:([^:]*):)?([-rwx]{3})(?::(\d+))?$/.exec(line) ?? [];
  const permissions = [...'xwr'].reduce((bits, letter, at) => bits | (letters.includes(letter) ? 1 << at : 0), 0);
  if (kind === undefined) return { tag: 0, permissions, id: Number.NaN };
  if (who === '')
    return { tag: { user: TAGS.owner, group: TAGS.owningGroup }[kind] ?? TAGS[kind as 'mask'], permissions, id: NO_ID };
  return {
    tag: TAGS[kind as 'user'],
    permissions,
    id: /^\d+$/.test(number) && Number(number) <= MAX_ID ? Number(number) : Number.NaN,
  };
}

function rulesOf(entry: Entry, name: keyof typeof TEXT_RECORDS): Rule[] | undefined {
  const binary = entry.xattrs.get(name);
  if (binary) {
    const ruleAt = (at: number): Rule => ({
      tag: binary.readUInt16LE(at),
      permissions: binary.readUInt16LE(at + 2) & 7,
      id: binary.readUInt32LE(at + 4),
    });
    return Array.from({ length: Math.max(0, binary.length - 4) >> 3 }, (_, index) => ruleAt(4 + 8 * index));
  }
  const lines = entry.records?.get(TEXT_RECORDS[name])?.toString().split(/[,\n]/);
  return lines
    ?.map((line) => line.replace(/#.*/, '').trim())
    .filter(Boolean)
    .map(parseRule);
}

const sorted = (rules: Rule[]): Rule[] => rules.toSorted((a, b) => a.tag - b.tag || a.id - b.id);

function toBinary(rules: Rule[]): Buffer {
  const bytes = Buffer.alloc(4 + 8 * rules.length);
  bytes.writeUInt32LE(2);
  for (const [at, { tag, permissions, id }] of sorted(rules).entries()) {
    bytes.writeUInt32LE(tag + (permissions << 16), 4 + 8 * at);
    bytes.writeUInt32LE(id, 8 + 8 * at);
  }
  return bytes;
}

function isValid(rules: Rule[]): boolean {
  const tags = rules.map(({ tag }) => tag).join(' ');
  const needsMask = rules.some(({ tag }) => tag === TAGS.user || tag === TAGS.group);
  return /^1 (2 )*4 (8 )*(16 )?32$/.test(tags) && (!needsMask || tags.includes('16'));
}

/** Makes an entry's ACLs what the kernel would make of them, so that an index shows what unpacking would. */
export function normalizeAcls(entry: Entry): void {
  for (const name of [ACCESS_ACL, DEFAULT_ACL] as const) {
    const value = entry.xattrs.get(name);
    if (!value) continue;
    const rules = rulesOf(entry, name) as Rule[];
    if (rules.length > 0 && (value.length % 8 !== 4 || value.readUInt32LE() !== 2 || !isValid(rules))) {
      throw new OvermountError('INVALID_ARCHIVE', `its xattr ${name} is not a valid ACL`);
    }
    const group = rules.some(({ tag }) => tag === TAGS.mask) ? TAGS.mask : TAGS.owningGroup;
    const shifts = name === ACCESS_ACL ? { [TAGS.owner]: 6, [group]: 3, [TAGS.other]: 0 } : {};
    for (const rule of rules) {
      if (rule.tag !== TAGS.user && rule.tag !== TAGS.group) rule.id = NO_ID;
      if (rule.tag in shifts) rule.permissions = (entry.mode >> (shifts[rule.tag] as number)) & 7;
    }
    const xattrs = new Map(entry.xattrs).set(name, toBinary(rules));
    if (rules.length <= (name === ACCESS_ACL ? 3 : 0)) xattrs.delete(name);
    entry.xattrs = xattrs;
  }
}

const permissionsOf = (rules: Rule[] | undefined, wanted: number): number | undefined =>
  rules?.find(({ tag }) => tag === wanted)?.permissions;

/** Turns an entry's text ACLs into xattrs, if `keep` and Linux would take them. Says whether one that matters is lost. */
export function convertTextAcls(entry: Entry, keep: boolean): boolean {
  let lost = false;
  for (const name of [ACCESS_ACL, DEFAULT_ACL] as const) {
    const rules = entry.xattrs.has(name) ? undefined : rulesOf(entry, name);
    // Three rules only repeat the mode.
    if (!rules?.length || (name === ACCESS_ACL && rules.length === 3 && rules.every(({ id }) => id === NO_ID)))
      continue;
    if (!keep || rules.some(({ id }) => Number.isNaN(id)) || !isValid(sorted(rules))) lost = true;
    else entry.xattrs = new Map(entry.xattrs).set(name, toBinary(rules));
  }
  return lost;
}

/**
 * With an ACL, a mode's group bits are its mask. Without it they are the group's own rights, so a file that loses its
 * ACL must not be left with the mask there.
 */
export function groupBits(entry: Entry, keepsAcl: boolean): number | undefined {
  const rules = rulesOf(entry, ACCESS_ACL);
  const [mask, group] = [permissionsOf(rules, TAGS.mask), permissionsOf(rules, TAGS.owningGroup)];
  if (mask === undefined || group === undefined) return undefined;
  return (keepsAcl ? mask : mask & group) << 3;
}
