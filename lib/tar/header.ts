// The 512-byte header block, in its v7, ustar, GNU and star layouts.
import { OvermountError } from '../common/errors.js';
import { decodeName } from '../common/text.js';
import type { Entry } from './entry.js';

export const BLOCK = 512;

export type Field = readonly [offset: number, length: number];
export const FIELDS = {
  name: [0, 100],
  mode: [100, 8],
  uid: [108, 8],
  gid: [116, 8],
  size: [124, 12],
  mtime: [136, 12],
  checksum: [148, 8],
  linkTarget: [157, 100],
  magic: [257, 8],
  uname: [265, 32],
  gname: [297, 32],
  major: [329, 8],
  minor: [337, 8],
  prefix: [345, 155],
  starPrefix: [345, 131],
  gnuRealSize: [483, 12],
} as const satisfies Record<string, Field>;
export const TYPE_FLAG_AT = 156;

export const TYPE_FLAGS: Record<Entry['type'], string> = {
  file: '0',
  hardlink: '1',
  symlink: '2',
  'character-device': '3',
  'block-device': '4',
  directory: '5',
  fifo: '6',
};

export function corrupt(reason: string): OvermountError {
  return new OvermountError('INVALID_ARCHIVE', reason);
}

/** The zeros that fill a body's last block. */
export function paddingAfter(size: number): number {
  return (BLOCK - (size % BLOCK)) % BLOCK;
}

// What follows runs several times for every entry, mostly before the compiler has warmed up, so it avoids destructuring.
// `base` is where the header begins in `block`, which saves making a view of each.
export function readText(block: Buffer, field: Field, base = 0): string {
  const offset = base + field[0];
  const limit = Math.min(offset + field[1], block.length);
  let end = offset;
  while (end < limit && block[end] !== 0) end++;
  return end === offset ? '' : decodeName(block, offset, end);
}

/** Octal, or GNU's base 256. NaN for anything else, and for what a double cannot hold exactly. */
export function readNumber(block: Buffer, field: Field, base = 0): number {
  const offset = base + field[0];
  const end = offset + field[1];
  const first = block[offset] as number;
  let at = offset;
  let value = 0;
  if (first & 0x80) {
    value = (first & 0x3f) - (first & 0x40);
    while (++at < end) value = value * 256 + (block[at] as number);
    return Number.isSafeInteger(value) ? value : Number.NaN;
  }
  while (at < end && (block[at] === 0x20 || block[at] === 0)) at++;
  for (; at < end && ((block[at] as number) & 0xf8) === 0x30; at++) value = value * 8 + ((block[at] as number) & 7);
  while (at < end && block[at] === 0x20) at++;
  return at === end || block[at] === 0 ? value : Number.NaN;
}

export const viewOfBytes = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** The sum of a block's bytes, with spaces in place of the checksum. Two 16-bit lanes add up four bytes at a time. */
export function checksumOf(view: DataView, base = 0): number {
  const own = base + FIELDS.checksum[0];
  let lanes = 0;
  for (let at = base; at < base + BLOCK; at += 4) {
    const word = at === own || at === own + 4 ? 0x20202020 : view.getInt32(at, true);
    lanes = (lanes + (word & 0xff00ff) + ((word >>> 8) & 0xff00ff)) | 0;
  }
  return (lanes & 0xffff) + (lanes >>> 16);
}

export function isHeader(block: Buffer): boolean {
  if (block.length < BLOCK) return false;
  const stated = readNumber(block, FIELDS.checksum);
  const sum = checksumOf(viewOfBytes(block));
  if (stated === sum) return true;
  // Old Sun and HP tars summed the bytes as signed.
  return stated === sum - 256 * block.subarray(0, BLOCK).filter((byte) => byte >= 0x80).length;
}

export function isZero(bytes: Buffer): boolean {
  for (const byte of bytes) if (byte !== 0) return false;
  return true;
}

export type Layout = 'v7' | 'ustar' | 'gnu' | 'star';

export function layoutOf(block: Buffer, base = 0): Layout {
  const magic = base + FIELDS.magic[0];
  // "ustar", and for star "tar" at the end of the block.
  if (block[magic] !== 0x75 || block[magic + 1] !== 0x73 || !isTar(block, magic + 2)) return 'v7';
  if (block[magic + 5] === 0x20) return 'gnu';
  return isTar(block, base + 508) && block[base + 511] === 0 ? 'star' : 'ustar';
}

function isTar(block: Buffer, at: number): boolean {
  return block[at] === 0x74 && block[at + 1] === 0x61 && block[at + 2] === 0x72;
}

export function readPath(block: Buffer, layout: Layout, base: number): string {
  const name = readText(block, FIELDS.name, base);
  if (layout === 'v7' || layout === 'gnu') return name;
  const prefix = readText(block, layout === 'star' ? FIELDS.starPrefix : FIELDS.prefix, base);
  return prefix ? `${prefix}/${name}` : name;
}
