// Makes one entry from a header block and the extensions that came before it.
import { OvermountError } from '../common/errors.js';
import { decodeName, quote } from '../common/text.js';
import { NO_XATTRS, toNanoseconds } from '../sys/files/file-metadata.js';
import type { Entry } from './entry.js';
import { corrupt, FIELDS, type Field, layoutOf, readNumber, readPath, readText, TYPE_FLAGS } from './header.js';
import { type PaxRecord, parseCount, parseTime, xattrOf } from './pax.js';
import { SPARSE_PREFIX } from './sparse.js';

export interface Extensions {
  records?: PaxRecord[];
  longName?: string;
  longLink?: string;
}

export interface Decoded {
  entry: Entry;
  /** The bytes that follow the header, before padding. */
  bodySize: number;
  /** Bytes that the header claims and that most writers did not store. They are passed over unless they are a header. */
  slack: number;
  /** The entry's `GNU.sparse.*` records, if it has any. */
  sparse?: PaxRecord[];
}

/** What a global header may set. A path or a size there would make readers disagree on where entries are. */
export const GLOBAL_KEYS = new Set(['uid', 'gid', 'uname', 'gname', 'mtime']);

const TYPES = new Map(Object.entries(TYPE_FLAGS).map(([type, flag]) => [flag, type as Entry['type']]));
TYPES.set('D', 'directory'); // GNU's incremental dumps. The body lists the directory.

function textOf(key: string, value: Buffer): string {
  if (value.includes(0)) throw corrupt(`the PAX ${key} holds a NUL byte`);
  return decodeName(value);
}

/** Maps an unreadable number to -1 instead of failing, since the caller may not need the field. Code that does refuses -1. */
const orInvalid = (value: number): number => (Number.isSafeInteger(value) ? value : -1);

function numberOf(value: Buffer): number {
  const text = value.toString('latin1');
  return /^-?\d+$/.test(text) ? orInvalid(Number(text)) : -1;
}

function applyRecords(decoded: Decoded, records: readonly PaxRecord[]): void {
  const { entry } = decoded;
  let xattrs: Map<string, Buffer> | undefined;
  let others: Map<string, Buffer> | undefined;
  for (const record of records) {
    const [key, value] = record;
    const xattr = xattrOf(record);
    if (xattr) {
      if (xattr[0].includes('\0')) throw corrupt('the name of an xattr holds a NUL byte');
      xattrs = (xattrs ?? new Map()).set(...xattr);
    } else if (key.startsWith(SPARSE_PREFIX)) {
      decoded.sparse ??= [];
      decoded.sparse.push(record);
    } else if (value.length === 0 || key === 'hdrcharset') {
      // An empty value leaves the header's own field in force, and names are bytes whatever their charset.
    } else if (key === 'path') entry.path = textOf(key, value);
    else if (key === 'uname' || key === 'gname') entry[key] = readText(value, [0, value.length]);
    else if (key === 'linkpath') entry.linkTarget = textOf(key, value);
    else if (key === 'uid' || key === 'gid') entry[key] = numberOf(value);
    else if (key === 'size') decoded.bodySize = parseCount('the PAX size', value);
    else if (key === 'mtime') entry.mtimeNs = parseTime(value);
    else if (key === 'SCHILY.devmajor') entry.major = numberOf(value);
    else if (key === 'SCHILY.devminor') entry.minor = numberOf(value);
    else others = (others ?? new Map()).set(key, Buffer.from(value));
  }
  entry.xattrs = xattrs ?? NO_XATTRS;
  entry.records = others;
}

function checkRange(path: string, what: string, value: number): void {
  if (value >= 0) return;
  const problem = Number.isNaN(value) ? 'is not a valid number' : `is out of range: ${value}`;
  throw new OvermountError('INVALID_ARCHIVE', `entry ${quote(path)}: its ${what} ${problem}`, { entry: path });
}

/** Caches a text field that is nearly always the same as in the previous entry, such as the owner's name. */
class RepeatedText {
  #text = '';

  constructor(readonly field: Field) {}

  read(block: Buffer, base: number): string {
    const text = this.#text;
    const offset = base + this.field[0];
    let same = 0;
    while (same < text.length && block[offset + same] === text.charCodeAt(same) && text.charCodeAt(same) < 0x80) same++;
    if (same < text.length || block[offset + same] !== 0) this.#text = readText(block, this.field, base);
    return this.#text;
  }
}
const userNames = new RepeatedText(FIELDS.uname);
const groupNames = new RepeatedText(FIELDS.gname);

export function decodeEntry(
  block: Buffer,
  base: number,
  flag: string,
  { records, longName, longLink }: Extensions,
  isLayer: boolean,
): Decoded {
  const layout = layoutOf(block, base);
  // POSIX has readers treat an unknown type as a regular file.
  const type = TYPES.get(flag) ?? 'file';
  const isDevice = type === 'character-device' || type === 'block-device';
  const seconds = readNumber(block, FIELDS.mtime, base);
  const entry: Entry = {
    path: readPath(block, layout, base),
    type,
    mode: readNumber(block, FIELDS.mode, base),
    uid: orInvalid(readNumber(block, FIELDS.uid, base)),
    gid: orInvalid(readNumber(block, FIELDS.gid, base)),
    mtimeNs: toNanoseconds(seconds || 0),
    size: 0,
    linkTarget: readText(block, FIELDS.linkTarget, base),
    major: isDevice ? orInvalid(readNumber(block, FIELDS.major, base)) : 0,
    minor: isDevice ? orInvalid(readNumber(block, FIELDS.minor, base)) : 0,
    uname: layout === 'v7' ? '' : userNames.read(block, base),
    gname: layout === 'v7' ? '' : groupNames.read(block, base),
    xattrs: NO_XATTRS,
    extents: undefined,
    records: undefined,
  };
  const decoded: Decoded = { entry, bodySize: readNumber(block, FIELDS.size, base), slack: 0 };
  if (records) applyRecords(decoded, records);
  // Where both are given, the long name wins over the PAX path, as in Go and so in every container runtime.
  if (longName) entry.path = longName;
  if (longLink) entry.linkTarget = longLink;

  // Only files have a body, whatever size the other types state.
  if (type !== 'file' && flag !== 'D') decoded.bodySize = 0;
  if (type !== 'symlink' && type !== 'hardlink') entry.linkTarget = '';
  if (!isDevice) entry.major = entry.minor = 0;
  checkRange(entry.path, 'size', decoded.bodySize);
  if (type === 'file' && entry.path.endsWith('/')) {
    // v7 had no type for a directory, and stated its size without storing a body. Go does this only for v7's own type flag.
    entry.type = 'directory';
    if (flag === '\0' || (!isLayer && (flag === '0' || flag === '7'))) {
      decoded.slack = decoded.bodySize;
      decoded.bodySize = 0;
    }
  }
  if (entry.type === 'file') entry.size = decoded.bodySize;

  // No link has a mode of its own, a hard link has no time, and a PAX time replaces the header's.
  if (type !== 'symlink' && type !== 'hardlink') checkRange(entry.path, 'mode', entry.mode);
  if (Number.isNaN(seconds) && type !== 'hardlink' && !records?.some(([key, { length }]) => key === 'mtime' && length))
    checkRange(entry.path, 'time', seconds);
  entry.mode &= 0o7777;
  return decoded;
}
