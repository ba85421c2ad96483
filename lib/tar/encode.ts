// The tar writer: ustar headers, and PAX records for what those cannot hold.

import { compareNames, encodeName, hasRawBytes } from '../common/text.js';
import { type Extent, NO_XATTRS, splitTime } from '../sys/files/file-metadata.js';
import { type Entry, storedSize } from './entry.js';
import {
  BLOCK,
  checksumOf,
  FIELDS,
  type Field,
  paddingAfter,
  TYPE_FLAG_AT,
  TYPE_FLAGS,
  viewOfBytes,
} from './header.js';
import { formatRecords, formatTime, type PaxRecord, xattrKey } from './pax.js';
import { formatSparseMap, SPARSE_PREFIX } from './sparse.js';

/** Two zero blocks end an archive. */
export const TRAILER = Buffer.alloc(2 * BLOCK);

const paddings: Buffer[] = new Array(BLOCK);

export function padding(size: number): Buffer {
  const length = paddingAfter(size);
  paddings[length] ??= TRAILER.subarray(0, length);
  return paddings[length];
}

/** Makes an entry. By default it is owned by root, dated 1970, and has the usual mode for its type. */
export function makeEntry(fields: Partial<Entry> & Pick<Entry, 'path' | 'type'>): Entry {
  const mode = fields.type === 'directory' ? 0o755 : fields.type === 'symlink' ? 0o777 : 0o644;
  const blank = { uid: 0, gid: 0, mtimeNs: 0n, size: 0, linkTarget: '', major: 0, minor: 0, uname: '', gname: '' };
  return { ...blank, mode, xattrs: NO_XATTRS, ...fields };
}

/** For each field length, the smallest value that does not fit in its octal digits. */
const CEILINGS = Array.from({ length: 13 }, (_, length) => 8 ** (length - 1));
const fits = (value: number, field: Field): boolean => value >= 0 && value < (CEILINGS[field[1]] as number);

function writeNumber(field: Field, value: number): void {
  const offset = field[0];
  const length = field[1];
  let rest = value;
  if (fits(value, field) && value < 2 ** 31) {
    for (let at = offset + length - 2; at >= offset; at--, rest >>= 3) block[at] = 0x30 + (rest & 7);
    return;
  }
  if (fits(value, field)) {
    for (let at = offset + length - 2; at >= offset; at--, rest = Math.floor(rest / 8)) block[at] = 0x30 + (rest % 8);
    return;
  }
  // Base 256 as well as the PAX record, so that a reader which ignores the record does not see root or 0 bytes.
  for (let at = offset + length - 1; at >= offset; at--, rest = Math.floor(rest / 256)) block[at] = rest & 0xff;
  block[offset] = (block[offset] as number) | 0x80;
}

/** Every header is laid out here, and then copied. */
const block = Buffer.alloc(BLOCK);
const view = viewOfBytes(block);
const BLANK = Buffer.alloc(BLOCK);
BLANK.write('ustar\x0000', FIELDS.magic[0], 'latin1');
const CHECKSUM_DIGITS: Field = [FIELDS.checksum[0], 7];

function begin(flag: string, size: number): void {
  block.set(BLANK);
  block[TYPE_FLAG_AT] = flag.charCodeAt(0);
  writeNumber(FIELDS.size, size);
}

function seal(): Buffer {
  writeNumber(CHECKSUM_DIGITS, checksumOf(view));
  block[FIELDS.checksum[0] + 7] = 0x20;
  const copy = Buffer.allocUnsafe(BLOCK);
  copy.set(block);
  return copy;
}

/** Writes text if it is ASCII and fits. Otherwise returns false, and may have written part of it. */
function writeAscii(field: Field, text: string): boolean {
  if (text.length > field[1]) return false;
  for (let at = 0; at < text.length; at++) {
    if (text.charCodeAt(at) >= 0x80) return false;
    block[field[0] + at] = text.charCodeAt(at);
  }
  return true;
}

function extension(flag: string, name: string, data: Buffer): Buffer[] {
  begin(flag, data.length);
  writeAscii(FIELDS.name, name);
  for (const field of [FIELDS.mode, FIELDS.uid, FIELDS.gid, FIELDS.mtime]) writeNumber(field, 0);
  return [seal(), data, padding(data.length)];
}

/** Splits a path between the prefix and name fields, if it can be. */
function writePath(text: string): boolean {
  if (writeAscii(FIELDS.name, text)) return true;
  block.fill(0, 0, FIELDS.name[1]);
  const path = encodeName(text);
  const [[, nameLength], [prefixAt, prefixLength]] = [FIELDS.name, FIELDS.prefix];
  const slash = path.length > nameLength ? path.indexOf(0x2f, path.length - nameLength - 1) : -1;
  const splits = slash > 0 && slash <= prefixLength && slash < path.length - 1;
  if (splits) path.copy(block, prefixAt, 0, slash);
  path.copy(block, 0, splits ? slash + 1 : 0, splits ? path.length : nameLength);
  return splits || path.length <= nameLength;
}

const TEXTS = ['linkTarget', 'uname', 'gname'] as const;

function sparseRecords(path: string, size: number): PaxRecord[] {
  const fields = { major: '1', minor: '0', name: path, realsize: String(size) };
  return Object.entries(fields).map(([key, value]) => [SPARSE_PREFIX + key, encodeName(value)]);
}

/** Everything that precedes an entry's body. The body, then `padding(storedSize(entry))`, must follow. */
export function encodeEntry(entry: Entry): Buffer {
  const map = entry.extents && formatSparseMap(entry.extents as Extent[], entry.size);
  const size = entry.type === 'file' ? storedSize(entry) + (map?.length ?? 0) : 0;
  begin(TYPE_FLAGS[entry.type], size);
  const records = map ? sparseRecords(entry.path, entry.size) : [];
  const longNames: [flag: string, text: string][] = [];
  // PAX paths are UTF-8 by definition, so other long names go in GNU's records, which are bytes.
  const overflow = (key: string, flag: string, text: string): void => {
    if (hasRawBytes(text)) longNames.push([flag, text]);
    else records.push([key, encodeName(text)]);
  };

  // A reader that knows nothing of sparse files must not mistake the map and the data for the file.
  const path = map ? entry.path.replace(/[^/]*$/, 'GNUSparseFile.0/$&') : entry.path;
  if (!writePath(path) && !map) overflow('path', 'L', path);
  for (const key of entry.linkTarget || entry.uname || entry.gname ? TEXTS : []) {
    if (entry[key] === '') continue;
    const [bytes, [offset, length]] = [encodeName(entry[key]), FIELDS[key]];
    bytes.copy(block, offset, 0, length);
    if (key === 'linkTarget' && bytes.length > length) overflow('linkpath', 'K', entry[key]);
    if (key !== 'linkTarget' && bytes.length >= length) records.push([key, bytes]);
  }

  const { seconds, nanoseconds } = splitTime(entry.mtimeNs);
  writeNumber(FIELDS.mode, entry.mode);
  writeNumber(FIELDS.uid, entry.uid);
  writeNumber(FIELDS.gid, entry.gid);
  writeNumber(FIELDS.major, entry.major);
  writeNumber(FIELDS.minor, entry.minor);
  writeNumber(FIELDS.mtime, seconds);
  if (!fits(entry.uid, FIELDS.uid)) records.push(['uid', Buffer.from(String(entry.uid))]);
  if (!fits(entry.gid, FIELDS.gid)) records.push(['gid', Buffer.from(String(entry.gid))]);
  if (!fits(size, FIELDS.size)) records.push(['size', Buffer.from(String(size))]);
  if (nanoseconds !== 0 || !fits(seconds, FIELDS.mtime))
    records.push(['mtime', Buffer.from(formatTime(entry.mtimeNs))]);
  for (const [name, value] of entry.xattrs.size > 0 ? [...entry.xattrs].sort(([a], [b]) => compareNames(a, b)) : []) {
    records.push([xattrKey(name), value]);
  }
  if (entry.records) records.push(...entry.records);

  const header = seal();
  if (records.length === 0 && longNames.length === 0) return header;
  const parts = records.length > 0 ? extension('x', 'PaxHeader', formatRecords(records)) : [];
  for (const [flag, text] of longNames) parts.push(...extension(flag, '././@LongLink', encodeName(`${text}\0`)));
  parts.push(header);
  if (map) parts.push(map);
  return Buffer.concat(parts);
}
