// A directory's listing. Each block has fixed-size entries, then their names. The kernel searches by halves, so names
// are sorted as bytes.
import { WireWriter } from '../../sys/wire.js';
import { BLOCK } from './disk-format.js';
import type { Segments } from './segments.js';

/** About this many names are dealt with between two looks at the clock. */
export const STRIDE = 1024;

const DIRENT_BYTES = 12;
/** Up to this many names are sorted by insertion. */
const FEW = 24;

/** Used for one directory after another: `add` each name, call `writeSome` until it gives false, then `finish`. */
export class Listing {
  /** For each entry its inode's number, its type, its name's length, the name, and a NUL. */
  readonly #entries = new WireWriter(2 ** 12, 4);
  /** The offsets of the names. */
  #order = new Int32Array(2 ** 6);
  #scratch = new Int32Array(0);
  readonly #buckets = new Int32Array(256);
  /** Runs of `order` whose names agree in their first bytes, and are yet to be sorted: start, end and depth. */
  readonly #unsorted: number[] = [];
  #count = 0;
  #written = -1;
  #size = 0;

  add(name: Buffer, start: number, end: number, nid: number, type: number): void {
    if (this.#count === this.#order.length) {
      const old = this.#order;
      this.#order = new Int32Array(4 * old.length);
      this.#order.set(old);
    }
    let at = this.#entries.reserve(7 + end - start);
    const { buffer, view } = this.#entries;
    view.setUint32(at, nid, true);
    buffer[at + 4] = type;
    buffer[at + 5] = end - start;
    at += 6;
    this.#order[this.#count++] = at;
    for (let from = start; from < end; from++) buffer[at++] = name[from] as number;
    buffer[at] = 0;
  }

  /** Sorts for a while, or appends some whole blocks. False once all are written. */
  writeSome(out: Segments): boolean {
    const unsorted = this.#unsorted;
    if (this.#written < 0) unsorted.push(0, this.#count, 0);
    this.#written = Math.max(0, this.#written);
    let effort = 0;
    while (unsorted.length > 0 && effort < STRIDE) {
      const depth = unsorted.pop() as number;
      const end = unsorted.pop() as number;
      const start = unsorted.pop() as number;
      if (end - start <= FEW) this.#insertionSort(start, end, depth);
      else this.#distribute(start, end, depth);
      effort += end - start;
    }
    while (this.#written < this.#count && effort < STRIDE) effort += this.#writeBlock(out);
    return this.#written < this.#count;
  }

  /** Gives the listing's size, and starts afresh. */
  finish(): number {
    const size = this.#size;
    this.#count = this.#size = this.#entries.length = 0;
    this.#written = -1;
    return size;
  }

  #insertionSort(start: number, end: number, depth: number): void {
    const order = this.#order;
    const bytes = this.#entries.buffer;
    for (let rank = start + 1; rank < end; rank++) {
      const name = order[rank] as number;
      let to = rank;
      for (; to > start; to--) {
        const other = order[to - 1] as number;
        let at = depth;
        while (bytes[name + at] === bytes[other + at] && bytes[name + at] !== 0) at++;
        if ((bytes[other + at] as number) <= (bytes[name + at] as number)) break;
        order[to] = other;
      }
      order[to] = name;
    }
  }

  /** One pass of a radix sort, by the byte at `depth`. No choice of names makes it slow. */
  #distribute(start: number, end: number, depth: number): void {
    if (this.#scratch.length < end) this.#scratch = new Int32Array(this.#order.length);
    const order = this.#order;
    const scratch = this.#scratch;
    const bytes = this.#entries.buffer;
    const buckets = this.#buckets.fill(0);
    for (let rank = start; rank < end; rank++) {
      scratch[rank] = order[rank] as number;
      (buckets[bytes[(order[rank] as number) + depth] as number] as number)++;
    }
    for (let byte = 0, next = start; next < end; byte++) {
      const count = buckets[byte] as number;
      buckets[byte] = next;
      if (count > 1 && byte > 0) this.#unsorted.push(next, next + count, depth + 1);
      next += count;
    }
    for (let rank = start; rank < end; rank++) {
      const name = scratch[rank] as number;
      order[(buckets[bytes[name + depth] as number] as number)++] = name;
    }
  }

  /** Says how many names it took. */
  #writeBlock(blocks: Segments): number {
    const order = this.#order;
    const { buffer: entries, view: fields } = this.#entries;
    const first = this.#written;
    let end = first;
    let used = 0;
    for (; end < this.#count; end++) {
      const needed = DIRENT_BYTES + (entries[(order[end] as number) - 1] as number);
      if (used + needed > BLOCK) break;
      used += needed;
    }
    const out = blocks.begin(BLOCK);
    const block = out.reserve(BLOCK);
    const { buffer, view } = out;
    for (let rank = first, at = DIRENT_BYTES * (end - first); rank < end; rank++) {
      const name = order[rank] as number;
      const dirent = block + DIRENT_BYTES * (rank - first);
      view.setUint32(dirent, fields.getUint32(name - 6, true), true);
      view.setUint32(dirent + 8, at | ((entries[name - 2] as number) << 16), true);
      for (let from = name; entries[from] !== 0; from++) buffer[block + at++] = entries[from] as number;
    }
    this.#size = Math.ceil(this.#size / BLOCK) * BLOCK + used;
    this.#written = end;
    return end - first;
  }
}
