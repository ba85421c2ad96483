// A directory's listing. Each block has fixed-size entries, then their names. The kernel searches by halves, so names
// are sorted as bytes.
import { WireWriter } from '../../sys/wire.js';
import { BLOCK } from './disk-format.js';

const DIRENT_BYTES = 12;
const KEY_BYTES = 3;
/** A key's bytes and an entry's number share the 53 bits of a double. */
const NUMBERS = 2 ** 29;

/** Used for one directory after another. */
export class Listing {
  readonly #names = new WireWriter(2 ** 12);
  /** For each entry: where its name is, the name's length, its inode's number, and its type. */
  #fields = new Uint32Array(2 ** 8);
  #keys = new Float64Array(2 ** 6);
  #count = 0;

  add(name: string, nid: number, type: number): void {
    if (this.#count === this.#keys.length) {
      const old = this.#fields;
      this.#fields = new Uint32Array(2 * old.length);
      this.#fields.set(old);
      this.#keys = new Float64Array(2 * this.#count);
    }
    const at = 4 * this.#count++;
    const start = this.#names.length + 4;
    this.#names.name(name);
    this.#fields[at] = start;
    this.#fields[at + 1] = this.#names.length - 1 - start;
    this.#fields[at + 2] = nid;
    this.#fields[at + 3] = type;
  }

  /** Appends whole blocks, gives the listing's size, and starts afresh. */
  writeTo(out: WireWriter): number {
    for (let index = 0; index < this.#count; index++) this.#keys[index] = index;
    this.#sort(0, this.#count, 0);
    const start = out.length;
    let used = 0;
    for (let first = 0, end = 0; first < this.#count; first = end) {
      for (used = 0; end < this.#count && used + DIRENT_BYTES + this.#field(end, 1) <= BLOCK; end++) {
        used += DIRENT_BYTES + this.#field(end, 1);
      }
      this.#writeBlock(out, first, end);
    }
    this.#count = this.#names.length = 0;
    return out.length - BLOCK + used - start;
  }

  #field(rank: number, field: number): number {
    // The remainder of a division by a power of two, without the cost of one.
    return this.#fields[4 * ((this.#keys[rank] as number) & (NUMBERS - 1)) + field] as number;
  }

  /** By a few bytes at a time, as numbers: a typed array sorts itself many times faster than with a comparator. */
  #sort(first: number, end: number, depth: number): void {
    const keys = this.#keys;
    const bytes = this.#names.buffer;
    for (let rank = first; rank < end; rank++) {
      const at = this.#field(rank, 0) + depth;
      const left = this.#field(rank, 1) - depth;
      let key = 0;
      for (let offset = 0; offset < KEY_BYTES; offset++)
        key = (key << 8) | (offset < left ? (bytes[at + offset] as number) : 0);
      keys[rank] = key * NUMBERS + ((keys[rank] as number) & (NUMBERS - 1));
    }
    keys.subarray(first, end).sort();
    for (let start = first, next = first; start < end; start = next) {
      const key = Math.floor((keys[start] as number) / NUMBERS);
      while (next < end && (keys[next] as number) < (key + 1) * NUMBERS) next++;
      // A key that ends in zero is the end of a name.
      if (next - start > 1 && key % 256 !== 0) this.#sort(start, next, depth + KEY_BYTES);
    }
  }

  #writeBlock(out: WireWriter, first: number, end: number): void {
    const block = out.reserve(BLOCK);
    const { buffer, view } = out;
    const names = this.#names.buffer;
    for (
      let rank = first, entry = block, at = DIRENT_BYTES * (end - first);
      rank < end;
      rank++, entry += DIRENT_BYTES
    ) {
      view.setUint32(entry, this.#field(rank, 2), true);
      view.setUint32(entry + 8, at | (this.#field(rank, 3) << 16), true);
      for (let from = this.#field(rank, 0); names[from] !== 0; from++) buffer[block + at++] = names[from] as number;
    }
  }
}
