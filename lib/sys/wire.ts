// The encoding that native/common/wire.h describes.
import { statSync } from 'node:fs';
import { decodeName, encodeName } from '../common/text.js';

export class WireWriter {
  length = 0;
  readonly #growth: number;
  #buffer: Buffer;
  #view: DataView;

  /**
   * Until `length` is set back, what `reserve` gives is zeros. A large `growth` suits one that gets big: untouched
   * pages are free, but each outgrown buffer stays until it is collected.
   */
  constructor(capacity: number, growth = 2) {
    this.#growth = growth;
    this.#buffer = Buffer.alloc(capacity);
    this.#view = new DataView(this.#buffer.buffer);
  }

  /** Valid until the next write, which may move it. */
  get buffer(): Buffer {
    return this.#buffer;
  }

  /** Valid until the next write. */
  get view(): DataView {
    return this.#view;
  }

  get written(): Buffer {
    return this.#buffer.subarray(0, this.length);
  }

  /** Makes room for `size` bytes, and gives their offset. */
  reserve(size: number): number {
    const at = this.length;
    this.length += size;
    if (this.length > this.#buffer.length) {
      const growth = this.#buffer.length > 2 ** 26 ? 2 : this.#growth;
      const larger = Buffer.alloc(Math.max(this.length, growth * this.#buffer.length));
      this.#buffer.copy(larger, 0, 0, at);
      this.#buffer = larger;
      this.#view = new DataView(larger.buffer);
    }
    return at;
  }

  u8(value: number): void {
    const at = this.reserve(1);
    this.#view.setUint8(at, value);
  }

  u32(value: number): void {
    const at = this.reserve(4);
    this.#view.setUint32(at, value, true);
  }

  i64(value: number): void {
    const at = this.reserve(8);
    this.#view.setUint32(at, value >>> 0, true);
    this.#view.setInt32(at + 4, Math.floor(value / 2 ** 32), true);
  }

  /** Makes room for a string of `size` bytes, and gives the offset at which to fill them in. */
  blank(size: number): number {
    this.u32(size);
    const at = this.reserve(size + 1);
    this.#buffer[at + size] = 0;
    return at;
  }

  bytes(value: Uint8Array): void {
    const at = this.blank(value.length);
    this.#buffer.set(value, at);
  }

  /** Nearly every name is short and ASCII, and is copied faster here than by a call into Node. */
  name(value: string): void {
    const start = this.length;
    const at = this.blank(value.length);
    const buffer = this.#buffer;
    let bits = 0;
    for (let index = 0; index < value.length; index++) {
      const code = value.charCodeAt(index);
      buffer[at + index] = code;
      bits |= code;
    }
    if (bits < 0x80) return;
    this.length = start;
    this.bytes(encodeName(value));
  }
}

/** The `inode` that a directory listing would give for an open file. */
export function inodeKey(fd: number): string {
  const { dev, ino } = statSync(`/proc/self/fd/${fd}`, { bigint: true });
  return new WireReader(Buffer.from(BigUint64Array.of(dev, ino).buffer)).key(16);
}

export class WireReader {
  #at = 0;
  readonly #buffer: Buffer;
  readonly #view: DataView;

  constructor(buffer: Buffer) {
    this.#view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
    this.#buffer = buffer;
  }

  get done(): boolean {
    return this.#at >= this.#buffer.length;
  }

  u32(): number {
    this.#at += 4;
    return this.#view.getUint32(this.#at - 4, true);
  }

  i64(): number {
    const low = this.u32();
    const high = this.u32() | 0;
    // The product is a boxed double even when it is 0, and would make one of every field that it reaches.
    return high === 0 ? low : low + high * 2 ** 32;
  }

  /** `size` bytes as an opaque key. */
  key(size: number): string {
    this.#at += size;
    return this.#buffer.toString('latin1', this.#at - size, this.#at);
  }

  bytes(): Buffer {
    const size = this.u32();
    this.#at += size + 1;
    return this.#buffer.subarray(this.#at - size - 1, this.#at - 1);
  }

  name(): string {
    const size = this.u32();
    this.#at += size + 1;
    return size === 0 ? '' : decodeName(this.#buffer, this.#at - size - 1, this.#at - 1);
  }
}
