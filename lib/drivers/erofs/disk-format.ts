// The parts of the EROFS disk format that an index uses: uncompressed, 512-byte blocks, extended inodes, and one extra
// device, which is the tar. Numbers are little-endian. The format is stated in the kernel's fs/erofs/erofs_fs.h.
import { randomBytes } from 'node:crypto';
import { OvermountError } from '../../common/errors.js';
import { encodeName, quote } from '../../common/text.js';
import { type FileMetadata, type FileType, splitTime, TYPE_BITS, type Xattrs } from '../../sys/files/file-metadata.js';
import type { WireWriter } from '../../sys/wire.js';
import type { Segments } from './segments.js';

export const BLOCK_BITS = 9;
export const BLOCK = 1 << BLOCK_BITS;
/** Inodes lie on these boundaries, and an inode's number is its offset in them. */
export const SLOT = 32;
const INODE_BYTES = 64;
export const CHUNK_ENTRY_BYTES = 8;
/** The superblock and the device table come before this. */
export const FIRST_DATA_BLOCK = 3;
const MAX_BLOCKS = 2 ** 32 - 1;

export const DEVICES = { index: 0, tar: 1 } as const;
export const blocksFor = (bytes: number): number => Math.ceil(bytes / BLOCK);

const LAYOUTS = { flat: 0, chunked: 4 };
const EXTENDED = 1;
const HAS_DEVICE_IDS = 0x20;
const NLINK_AT = 44;
const XATTR_PREFIXES = [
  'user.',
  'system.posix_acl_access',
  'system.posix_acl_default',
  'trusted.',
  'lustre.',
  'security.',
];

export function checkAddress(block: number): number {
  if (block < MAX_BLOCKS) return block;
  throw new OvermountError('LIMIT_EXCEEDED', 'an EROFS index reaches only 2 TiB; use the overlay driver');
}

function align(out: WireWriter, boundary: number): void {
  if (out.length % boundary > 0) out.reserve(-out.length & (boundary - 1));
}

/** Gives the count that the inode states. */
function writeXattrs(out: WireWriter, xattrs: Xattrs): number {
  if (xattrs.size === 0) return 0;
  const start = out.reserve(12);
  for (const [name, value] of xattrs) {
    const index = XATTR_PREFIXES.findIndex((prefix) => name.startsWith(prefix));
    const rest = encodeName(name.slice(XATTR_PREFIXES[index]?.length));
    if (value.length > 0xffff || out.length - start + value.length > 0x3fe00) {
      throw new OvermountError('LIMIT_EXCEEDED', `the xattr ${quote(name)} is more than EROFS can hold`);
    }
    const at = out.reserve(4 + rest.length + value.length);
    out.buffer.writeUInt32LE(rest.length + (index + 1) * 2 ** 8 + value.length * 2 ** 16, at);
    out.buffer.set(rest, at + 4);
    out.buffer.set(value, at + 4 + rest.length);
    align(out, 4);
  }
  return (out.length - start - 12) / 4 + 1;
}

/** Where an inode's content is: at a block of the index, in chunks of 2^bits bytes, or nowhere. */
export type Content = { size: number; block: number } | { size: number; chunkBits: number } | undefined;

/** Appends an inode with one link, and gives its offset. A chunked one's table must follow, in the same segment. */
export function writeInode(inodes: Segments, type: FileType, metadata: FileMetadata, content: Content): number {
  const out = inodes.begin(SLOT);
  const at = out.reserve(INODE_BYTES);
  const xattrCount = writeXattrs(out, metadata.xattrs);
  const chunked = content !== undefined && 'chunkBits' in content;
  if (chunked) align(out, CHUNK_ENTRY_BYTES);
  const { view } = out;
  view.setUint16(at, EXTENDED | ((chunked ? LAYOUTS.chunked : LAYOUTS.flat) << 1), true);
  view.setUint16(at + 2, xattrCount, true);
  view.setUint16(at + 4, TYPE_BITS[type] | metadata.mode, true);
  const { major, minor } = metadata;
  const device = (minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12);
  view.setUint32(
    at + 16,
    chunked ? HAS_DEVICE_IDS | (content.chunkBits - BLOCK_BITS) : (content?.block ?? device),
    true,
  );
  view.setUint32(at + 20, (out.base + at) / SLOT + 1, true);
  view.setUint32(at + 24, metadata.uid, true);
  view.setUint32(at + 28, metadata.gid, true);
  const { seconds, nanoseconds } = splitTime(metadata.mtimeNs);
  setInt64(view, at + 8, content?.size ?? 0);
  setInt64(view, at + 32, seconds);
  view.setUint32(at + 40, nanoseconds, true);
  view.setUint32(at + NLINK_AT, 1, true);
  return out.base + at;
}

function setInt64(view: DataView, at: number, value: number): void {
  view.setUint32(at, value >>> 0, true);
  view.setInt32(at + 4, Math.floor(value / 2 ** 32), true);
}

export function addLinks(inodes: Segments, inodeAt: number, count: number): void {
  inodes.setUint32(inodeAt + NLINK_AT, inodes.getUint32(inodeAt + NLINK_AT) + count);
}

/** For a directory, whose listing is known only once its children have inodes. */
export function setFlatContent(inodes: Segments, inodeAt: number, size: number, block: number): void {
  const { view, base } = inodes.find(inodeAt);
  setInt64(view, inodeAt - base + 8, size);
  inodes.setUint32(inodeAt + 16, block);
}

export function setChunk(inodes: Segments, entryAt: number, device: number, block: number): void {
  inodes.setUint32(entryAt, device << 16);
  inodes.setUint32(entryAt + 4, checkAddress(block));
}

/** The kernel's FT_* numbers, by the type bits of a mode. */
const DIRENT_TYPES = [0, 5, 3, 0, 2, 0, 4, 0, 1, 0, 7];

export function direntTypeOf(inodes: Segments, inodeAt: number): number {
  return DIRENT_TYPES[(inodes.getUint32(inodeAt + 4) >> 12) & 15] as number;
}

export interface Geometry {
  rootNid: number;
  inodes: number;
  /** The block from which inode numbers count. */
  inodeBlock: number;
  indexBlocks: number;
  tarBlocks: number;
}

/** Where an index has its random UUID. The rest of it follows from the tar and the layers below. */
export const UUID = { start: 1072, end: 1088 };

/** The blocks before `FIRST_DATA_BLOCK`. */
export function superblock({ rootNid, inodes, inodeBlock, indexBlocks, tarBlocks }: Geometry): Buffer {
  const [AT, MAGIC, CHUNKED_FILES, DEVICE_TABLE, HAS_MTIME, DEVICE_SLOT] = [1024, 0xe0f5e1e2, 4, 8, 2, 128];
  const bytes = Buffer.alloc(FIRST_DATA_BLOCK * BLOCK);
  bytes.writeUInt32LE(MAGIC, AT);
  bytes.writeUInt32LE(HAS_MTIME, AT + 8);
  bytes.writeUInt8(BLOCK_BITS, AT + 12);
  bytes.writeUInt16LE(rootNid, AT + 14);
  bytes.writeUInt32LE(inodes, AT + 16);
  bytes.writeUInt32LE(checkAddress(indexBlocks), AT + 36);
  bytes.writeUInt32LE(inodeBlock, AT + 40);
  // overlayfs tells lower filesystems apart by their UUIDs.
  bytes.set(randomBytes(UUID.end - UUID.start), UUID.start);
  bytes.writeUInt32LE(CHUNKED_FILES | DEVICE_TABLE, AT + 80);
  bytes.writeUInt16LE(1, AT + 86);
  bytes.writeUInt16LE(AT / DEVICE_SLOT + 1, AT + 88);
  bytes.writeUInt32LE(checkAddress(tarBlocks), AT + DEVICE_SLOT + 64);
  return bytes;
}
