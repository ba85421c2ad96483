// The four ways in which tars list the data of a sparse file: GNU's old header, and its PAX formats 0.0, 0.1 and 1.0.
import { checkLimit, type Limits } from '../common/limits.js';
import type { Extent } from '../sys/files/file-metadata.js';
import { corrupt, paddingAfter, readNumber } from './header.js';
import { type PaxRecord, parseCount } from './pax.js';

export const SPARSE_PREFIX = 'GNU.sparse.';

/** Collects the offsets and lengths of one file, in turn. */
export class SparseMap {
  readonly #limits: Limits;
  readonly #extents: Extent[] = [];
  #offset: number | undefined;
  /** The 1.0 format: how many numbers are still to come, and the digits read of the next. */
  #awaited: number | undefined;
  #digits = '';

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  #add(value: number): void {
    if (!(value >= 0)) throw corrupt('the sparse map holds an invalid number');
    if (this.#offset === undefined) {
      this.#offset = value;
      return;
    }
    checkLimit(this.#limits, 'sparseExtents', this.#extents.length + 1, 'the size of the sparse map');
    this.#extents.push({ offset: this.#offset, length: value });
    this.#offset = undefined;
  }

  /** Reads a GNU header or one of the blocks that extend it, and says whether another follows. */
  readGnuBlock(block: Buffer, isHeader: boolean): boolean {
    const [start, slots] = isHeader ? [386, 4] : [0, 21];
    const end = start + 24 * slots;
    let at = start;
    for (; at < end && block[at] !== 0; at += 24) {
      this.#add(readNumber(block, [at, 12]));
      this.#add(readNumber(block, [at + 12, 12]));
    }
    if (!isHeader && at === start && block[end] !== 0) throw corrupt('the sparse map has an empty block');
    return block[end] !== 0;
  }

  /** Reads the formats 0.0 and 0.1. */
  readRecords(records: readonly PaxRecord[]): void {
    for (const [key, value] of records) {
      const field = key.slice(SPARSE_PREFIX.length);
      if (field === 'offset' || field === 'numbytes') this.#add(parseCount(key, value));
      if (field !== 'map' || value.length === 0) continue;
      for (const number of value.toString('latin1').split(',')) this.#add(parseCount(key, number));
    }
  }

  /** Reads one block of the format 1.0, which heads the body, and says whether another follows. */
  readTextBlock(block: Buffer): boolean {
    const lines = (this.#digits + block.toString('latin1')).split('\n');
    this.#digits = lines.pop() as string;
    for (const line of lines) {
      const value = parseCount('a line of the sparse map', line);
      if (this.#awaited === undefined) {
        checkLimit(this.#limits, 'sparseExtents', value, 'the size of the sparse map');
        this.#awaited = 2 * value;
      } else {
        this.#add(value);
        this.#awaited--;
      }
      if (this.#awaited === 0) return false;
    }
    if (this.#digits.length > 20) throw corrupt('the sparse map holds an invalid number');
    return true;
  }

  /** The extents that hold data, checked against the file's size and the body's. */
  finish(size: number, stored: number): Extent[] {
    let end = 0;
    let total = 0;
    for (const { offset, length } of this.#extents) {
      if (offset < end || offset + length > size)
        throw corrupt('the sparse map overlaps itself or the end of the file');
      end = offset + length;
      total += length;
    }
    if (this.#offset !== undefined || total !== stored) {
      throw corrupt(`the sparse map lists ${total} bytes, but the entry holds ${stored}`);
    }
    return this.#extents.filter(({ length }) => length > 0);
  }
}

/** A map in the format 1.0, padded to whole blocks. */
export function formatSparseMap(extents: readonly Extent[], size: number): Buffer {
  const last = extents.at(-1);
  // GNU tar learns of a hole at the end only from an empty extent there.
  const all = last && last.offset + last.length === size ? extents : [...extents, { offset: size, length: 0 }];
  const text = `${all.length}\n${all.map(({ offset, length }) => `${offset}\n${length}\n`).join('')}`;
  return Buffer.from(text + '\0'.repeat(paddingAfter(text.length)));
}
