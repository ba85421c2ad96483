// An index in the making. The file has the superblock, then copies of what cannot be read from the tar, then symlinks
// and listings, and last the inodes.
import { type FileHandle, open } from 'node:fs/promises';
import { throwIfAborted } from '../../common/errors.js';
import { writeAt } from '../../common/file-writer.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { encodeName } from '../../common/text.js';
import type { Extent, FileMetadata, FileType } from '../../sys/files/file-metadata.js';
import type { Spot } from '../../sys/io/batch.js';
import { type FilePiece, gather } from '../../sys/io/gather.js';
import {
  BLOCK,
  BLOCK_BITS,
  blocksFor,
  CHUNK_ENTRY_BYTES,
  checkAddress,
  DEVICES,
  FIRST_DATA_BLOCK,
  SLOT,
  setChunk,
  superblock,
  writeInode,
} from './disk-format.js';
import { Segments } from './segments.js';

/** A run of a file's data, and where it can be read: in the tar, unless `spot` says otherwise. */
export interface Run extends Extent {
  from: number;
}

const MAX_CHUNK_BITS = BLOCK_BITS + 31;
/** A table of this many chunks is small enough to be worth exact holes. */
const SMALL_TABLE = 2 ** 13;

function bitsFor(bytes: number): number {
  if (bytes <= BLOCK) return BLOCK_BITS;
  return bytes < 2 ** 30
    ? 32 - Math.clz32(Math.ceil(bytes) - 1)
    : Math.min(MAX_CHUNK_BITS, Math.ceil(Math.log2(bytes)));
}

/**
 * A file has one chunk size, and a table entry for every chunk, holes included. A chunk that is part data and part
 * hole must be copied, zeros and all. So the size is that which the runs are aligned to, if the table stays small, and
 * otherwise that which makes the table and those zeros about equal.
 */
function chunkBitsFor(size: number, runs: readonly Extent[]): number {
  const edges = runs.flatMap(({ offset, length }) => [offset, offset + length]).filter((edge) => edge < size);
  let aligned = bitsFor(size);
  for (const edge of edges) while (aligned > BLOCK_BITS && edge % 2 ** aligned !== 0) aligned--;
  if (size / 2 ** aligned <= SMALL_TABLE) return aligned;
  return Math.max(aligned, bitsFor(Math.sqrt((4 * size) / Math.max(1, runs.length))));
}

export class IndexImage {
  readonly inodes = new Segments();
  /** Whole blocks of symlinks' targets and listings. */
  readonly blocks = new Segments();
  readonly #tar: Spot;
  readonly #limits: Limits;
  readonly #copies: { piece: FilePiece; to: number }[] = [];
  #nextBlock = FIRST_DATA_BLOCK;
  #copied = 0;
  /** Inodes whose block counts from the start of `blocks` so far. */
  readonly #flat: number[] = [];
  /** The last chunk that was pointed into the tar. */
  readonly #last = { entryAt: 0, from: 0, length: 0 };
  #count = 0;
  readonly #beforeCopy: ((fromBelow: boolean) => void) | undefined;

  constructor(tar: Spot, limits: Limits, beforeCopy?: (fromBelow: boolean) => void) {
    this.#beforeCopy = beforeCopy;
    this.#tar = tar;
    this.#limits = limits;
  }

  /** Anything but a regular file that has content. Gives the inode's offset. */
  addPlain(type: FileType, metadata: FileMetadata): number {
    this.#count++;
    if (type !== 'symlink') return writeInode(this.inodes, type, metadata, undefined);
    const target = encodeName(metadata.linkTarget);
    const out = this.blocks.begin(BLOCK);
    const at = out.reserve(blocksFor(target.length) * BLOCK);
    out.buffer.set(target, at);
    const block = (out.base + at) / BLOCK;
    return this.markFlat(writeInode(this.inodes, type, metadata, { size: target.length, block }));
  }

  markFlat(inodeAt: number): number {
    this.#flat.push(inodeAt);
    return inodeAt;
  }

  /** A file that lies whole in the tar, which is nearly every file. */
  addDense(metadata: FileMetadata, from: number): number {
    const { size } = metadata;
    if (size > 2 ** MAX_CHUNK_BITS) return this.addFile(metadata, [{ offset: 0, length: size, from }]);
    this.#count++;
    const at = writeInode(this.inodes, 'file', metadata, { size, chunkBits: bitsFor(size) });
    const out = this.inodes.find(at);
    this.#point(out.base + out.reserve(CHUNK_ENTRY_BYTES), from, size);
    return at;
  }

  /** A file with holes, or with `spot` one whose data is not in the tar at all. */
  addFile(metadata: FileMetadata, runs: readonly Run[], spot?: Spot): number {
    this.#count++;
    const { size } = metadata;
    const chunkBits = chunkBitsFor(size, runs);
    const chunk = 2 ** chunkBits;
    const tableBytes = CHUNK_ENTRY_BYTES * Math.ceil(size / chunk);
    checkLimit(this.#limits, 'metadataBytes', this.inodes.length + tableBytes, 'the size of the index');
    const at = writeInode(this.inodes, 'file', metadata, { size, chunkBits });
    const out = this.inodes.find(at);
    const table = out.base + out.reserve(tableBytes);
    // An address of all ones is a hole.
    out.buffer.fill(Buffer.of(0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff), table - out.base, out.length);
    let own = { start: -1, block: 0 };
    for (const { offset, length, from } of runs) {
      for (let start = offset - (offset % chunk); start < offset + length; start += chunk) {
        const [entryAt, end] = [table + (CHUNK_ENTRY_BYTES * start) / chunk, Math.min(size, start + chunk)];
        const [low, high] = [Math.max(start, offset), Math.min(end, offset + length)];
        const source = from + low - offset;
        if (!spot && low === start && high === end && source % BLOCK === 0) {
          this.#point(entryAt, source, end - start);
          continue;
        }
        if (own.start !== start) own = { start, block: this.#allocate(entryAt, end - start) };
        this.#copy({ ...(spot ?? this.#tar), offset: source, length: high - low }, own.block * BLOCK + low - start);
      }
    }
    return at;
  }

  /** `head` comes before the other inodes, and holds the root's, whose number must be small. */
  async write(path: string, head: Segments, tarEnd: number, signal?: AbortSignal): Promise<void> {
    const { entryAt, from, length } = this.#last;
    // A tar may stop without its last padding, and a device has only whole blocks.
    if (from + blocksFor(length) * BLOCK > tarEnd) {
      this.#copy({ ...this.#tar, offset: from, length }, this.#allocate(entryAt, length) * BLOCK);
    }
    const firstFlat = this.#nextBlock;
    const relocate = (inodes: Segments, at: number): void =>
      inodes.setUint32(at + 16, inodes.getUint32(at + 16) + firstFlat);
    for (const at of this.#flat) relocate(this.inodes, at);
    relocate(head, SLOT);
    const inodeBlock = firstFlat + this.blocks.length / BLOCK;
    // A loop device and the page cache both read whole pages.
    const indexBlocks = 8 * Math.ceil((inodeBlock + blocksFor(head.length + this.inodes.length)) / 8);
    const geometry = { rootNid: 1, inodes: this.#count + 1, inodeBlock, indexBlocks, tarBlocks: blocksFor(tarEnd) };

    await using file = await open(path, 'wx', 0o600);
    await writeAt(file, superblock(geometry), 0);
    await this.#writeCopies(file, signal);
    await this.blocks.writeTo(file, firstFlat * BLOCK);
    await head.writeTo(file, inodeBlock * BLOCK);
    await this.inodes.writeTo(file, inodeBlock * BLOCK + head.length);
    await file.truncate(indexBlocks * BLOCK);
  }

  #point(entryAt: number, from: number, length: number): void {
    checkAddress(blocksFor(from + length));
    setChunk(this.inodes, entryAt, DEVICES.tar, from / BLOCK);
    const last = this.#last;
    last.entryAt = entryAt;
    last.from = from;
    last.length = length;
  }

  /** What is not copied into it stays a hole in the index file. */
  #allocate(entryAt: number, length: number): number {
    const block = this.#nextBlock;
    this.#nextBlock = checkAddress(block + blocksFor(length));
    setChunk(this.inodes, entryAt, DEVICES.index, block);
    return block;
  }

  #copy(piece: FilePiece, to: number): void {
    this.#beforeCopy?.(piece.place !== this.#tar.place);
    this.#copied += piece.length;
    checkLimit(this.#limits, 'bytes', this.#copied, 'the size of what is copied into the index');
    checkLimit(this.#limits, 'metadataBytes', 200 * this.#copies.push({ piece, to }), 'the size of the index');
  }

  async #writeCopies(file: FileHandle, signal: AbortSignal | undefined): Promise<void> {
    const copies = this.#copies;
    async function* groups() {
      yield copies.map(({ piece }) => piece);
    }
    let [index, done] = [0, 0];
    for await (const chunk of copies.length > 0 ? gather(groups()) : []) {
      throwIfAborted(signal);
      for (let at = 0; at < chunk.length; ) {
        const { piece, to } = copies[index] as (typeof copies)[number];
        const part = chunk.subarray(at, at + piece.length - done);
        await writeAt(file, part, to + done);
        at += part.length;
        [index, done] = done + part.length === piece.length ? [index + 1, 0] : [index, done + part.length];
      }
    }
  }
}
