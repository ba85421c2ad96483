// The tar reader. It is synchronous and copies no body: the caller feeds it chunks and pulls events.
import { inContext, OvermountError } from '../common/errors.js';
import { checkLimit, type Limits, limitError } from '../common/limits.js';
import { quote } from '../common/text.js';
import type { Extent } from '../sys/files/file-metadata.js';
import { TrailingDataError } from '../sys/io/codec-format.js';
import { type Decoded, decodeEntry, type Extensions, GLOBAL_KEYS } from './decode.js';
import { type Entry, inEntry } from './entry.js';
import { notTar } from './foreign.js';
import {
  BLOCK,
  checksumOf,
  corrupt,
  FIELDS,
  isHeader,
  isZero,
  layoutOf,
  paddingAfter,
  readNumber,
  readText,
  TYPE_FLAG_AT,
  viewOfBytes,
} from './header.js';
import { parseCount, parseRecords } from './pax.js';
import { SPARSE_PREFIX, SparseMap } from './sparse.js';

/**
 * `entry`: see `parser.entry`. `data`: see `parser.data` and `parser.dataOffset`. `end`: the entry's body is over.
 * `hungry`: call `feed` or `finish`. `done`: the archive is over.
 */
export type TarEvent = 'entry' | 'data' | 'end' | 'hungry' | 'done';
type Steps<Result> = Generator<TarEvent, Result, void>;

/** What comes next. Most entries lie within one chunk, and take the first three. The others are read in `steps`. */
type Phase = 'header' | 'body' | 'end' | 'steps';

const NO_EXTENSIONS: Extensions = {};
const EMPTY: Buffer = Buffer.alloc(0);
/** `limits.bytes` should not have to allow for an archive's padding, or for ordinary extended headers. */
const USUAL_FILLER = 2 ** 20;
const USUAL_EXTENSIONS = 2 ** 13;

/** A block with a header's magic but a bad checksum is damage, and must not be passed over. */
const isBody = (block: Buffer): boolean => block.length === BLOCK && layoutOf(block) === 'v7' && !isHeader(block);

export class TarParser {
  /** The current entry. It is a new object each time, so the caller may keep or change it. */
  entry!: Entry;
  /** Where in the file `data` belongs. */
  dataOffset = 0;
  /** How many bytes of the archive have been consumed. At an `entry` event, where its body begins. */
  position = 0;

  readonly #limits: Limits;
  readonly #onRaw: ((bytes: Buffer) => void) | undefined;
  readonly #isLayer: boolean;
  #phase: Phase = 'header';
  /** The running generator. It returns whether more entries may follow. */
  #steps: Steps<boolean> | undefined;
  readonly #globals = new Map<string, Buffer>();
  #chunk = EMPTY;
  #view = viewOfBytes(EMPTY);
  #at = 0;
  #dataSize = 0;
  /** The previous entry's padding, if that entry lay within the chunk. It is consumed with the next header. */
  #padding = 0;
  /** The previous entry's path, kept here because the caller may change `entry`. */
  #path = '';
  #finished = false;
  #sawTrailer = false;
  #skipped = false;
  #count = 0;
  #filler = 0;
  #content = 0;
  /** See `Decoded.slack`. */
  #slack = 0;

  /**
   * `onRaw` is called, in order, with every byte of the archive that is not `data`. With `isLayer`, entries begin
   * where container runtimes find them, and input is refused where they refuse it, though GNU tar and bsdtar differ.
   */
  constructor(limits: Limits, onRaw?: (bytes: Buffer) => void, isLayer = false) {
    this.#limits = limits;
    this.#onRaw = onRaw;
    this.#isLayer = isLayer;
  }

  /** At a `data` event: a piece of the body, valid until the next chunk is fed. */
  get data(): Buffer {
    return this.#chunk.subarray(this.#at - this.#dataSize, this.#at);
  }

  feed(chunk: Buffer): void {
    this.#chunk = chunk;
    this.#view = viewOfBytes(chunk);
    this.#at = 0;
  }

  finish(): void {
    this.#finished = true;
  }

  /** Rethrows an error from the input, unless no entry can have been lost to it. If this returns, call `finish`. */
  rethrowUnlessHarmless(error: unknown): void {
    if (this.#isLayer || !this.#sawTrailer || !(error instanceof TrailingDataError && error.tarsIgnoreIt)) throw error;
  }

  next(): TarEvent {
    if (this.#phase === 'body' && !this.#skipped) {
      this.#advance(this.#dataSize);
      this.dataOffset = 0;
      this.#phase = 'end';
      return 'data';
    }
    if (this.#phase === 'body' || this.#phase === 'end') {
      this.#phase = 'header';
      return 'end';
    }
    if (this.#phase === 'steps') {
      const step = this.#steps?.next().value;
      if (step !== true) return step || 'done';
    }
    // Where this throws, the archive is over.
    this.#phase = 'steps';
    this.#steps = undefined;
    const decoded = this.#usualHeaders();
    if (!decoded) {
      this.#steps = this.#unusualEntry();
      return this.next();
    }
    this.#begin(decoded);
    const { bodySize } = decoded;
    const isFile = decoded.entry.type === 'file';
    if (this.#at + bodySize + paddingAfter(bodySize) > this.#chunk.length || (bodySize > 0 && !isFile)) {
      this.#steps = this.#rest(bodySize, isFile, undefined);
    } else {
      this.#dataSize = bodySize;
      this.#padding = paddingAfter(bodySize);
      this.#phase = bodySize > 0 ? 'body' : isFile ? 'end' : 'header';
    }
    return 'entry';
  }

  /** At a file's `entry` event: passes over its body of `size` stored bytes. The next chunk must begin at `position`. */
  skipBody(size: number): void {
    this.#skipped = true;
    this.position += size;
    this.#at = Math.min(this.#at + size, this.#chunk.length);
  }

  /** Consumes up to `length` bytes of the current chunk. */
  #some(length: number): Buffer {
    const bytes = this.#chunk.subarray(this.#at, this.#at + Math.min(length, this.#chunk.length));
    this.#advance(bytes.length);
    return bytes;
  }

  #advance(length: number): void {
    this.#at += length;
    this.position += length;
  }

  /** False at the end of the input. */
  *#refill(): Steps<boolean> {
    while (this.#at === this.#chunk.length && !this.#finished) yield 'hungry';
    return this.#at < this.#chunk.length;
  }

  /** `length` raw bytes, or fewer at the end of the input. They are valid until the next step. */
  *#take(length: number): Steps<Buffer> {
    let bytes = this.#some(length);
    if (bytes.length < length) {
      const parts: Buffer[] = [Buffer.from(bytes)];
      for (let left = length - bytes.length; left > 0 && (yield* this.#refill()); left -= bytes.length) {
        bytes = Buffer.from(this.#some(left));
        parts.push(bytes);
      }
      bytes = Buffer.concat(parts);
    }
    this.#onRaw?.(bytes);
    return bytes;
  }

  *#takeAll(length: number): Steps<Buffer> {
    const bytes = yield* this.#take(length);
    if (bytes.length < length) throw corrupt('the archive is cut short inside a header');
    return bytes;
  }

  /** Counts bytes that belong to no file against the limit, since they too take time to read. */
  #charge(bytes: number): void {
    this.#filler += bytes;
    const usual = USUAL_FILLER + this.#count * USUAL_EXTENSIONS;
    checkLimit(this.#limits, 'bytes', this.#filler - usual, 'the data outside any file');
  }

  /** Skips raw bytes. Returns how many of them were missing at the end of the input. */
  *#pass(length: number): Steps<number> {
    let left = length;
    while (left > 0 && (this.#at < this.#chunk.length || (yield* this.#refill()))) {
      const bytes = this.#some(left);
      this.#onRaw?.(bytes);
      left -= bytes.length;
      if (length <= BLOCK) continue;
      this.#charge(bytes.length);
    }
    return left;
  }

  /** The type flag of a valid header in the chunk, or else 0. */
  #flagAt(at: number): number {
    const chunk = this.#chunk;
    if (at + BLOCK > chunk.length || readNumber(chunk, FIELDS.checksum, at) !== checksumOf(this.#view, at)) return 0;
    return chunk[at + TYPE_FLAG_AT] as number;
  }

  /** Reads a header in the chunk, with at most one short extension. For anything else it consumes nothing. */
  #usualHeaders(): Decoded | undefined {
    if (this.#globals.size > 0) return undefined;
    const chunk = this.#chunk;
    const first = this.#at + this.#padding;
    const firstFlag = this.#flagAt(first);
    const isExtended = firstFlag === 0x78 || firstFlag === 0x4c; // x and L
    const size = isExtended ? readNumber(chunk, FIELDS.size, first) : 0;
    if (isExtended && !(size >= 0 && BLOCK + size <= Math.min(USUAL_EXTENSIONS, this.#limits.headerBytes)))
      return undefined;
    const at = isExtended ? first + BLOCK + size + paddingAfter(size) : first;
    const flag = isExtended ? this.#flagAt(at) : firstFlag;
    if (flag < 0x30 || flag > 0x36) return undefined;
    let decoded: Decoded;
    try {
      const extensions = isExtended ? {} : NO_EXTENSIONS;
      if (isExtended)
        this.#extend(extensions, String.fromCharCode(firstFlag), chunk.subarray(first + BLOCK, first + BLOCK + size));
      decoded = decodeEntry(chunk, at, String.fromCharCode(flag), extensions, this.#isLayer);
    } catch (error) {
      throw this.#afterEntry(error);
    }
    if (decoded.sparse) return undefined;
    this.#filler += size;
    this.#passAtHand(at + BLOCK - this.#at);
    return decoded;
  }

  #passAtHand(length: number): void {
    this.#padding = 0;
    if (this.#onRaw && length > 0) this.#onRaw(this.#some(length));
    else this.#advance(length);
  }

  #inEntry(error: unknown): unknown {
    return inEntry(error, this.#path);
  }

  #afterEntry(error: unknown): unknown {
    if (this.#count === 0 || (error as OvermountError).entry !== undefined) return error;
    return inContext(error, `after entry ${quote(this.#path)}`, { entry: this.#path });
  }

  #begin({ entry, bodySize, slack }: Decoded): void {
    checkLimit(this.#limits, 'entries', ++this.#count, 'the number of entries');
    this.entry = entry;
    this.#path = entry.path;
    this.#skipped = false;
    this.#slack = slack;
    if (entry.type === 'file') this.#content += bodySize;
    if (this.#content > this.#limits.bytes)
      throw this.#inEntry(limitError(this.#limits, 'bytes', 'the size of the content'));
  }

  *#unusualEntry(): Steps<boolean> {
    this.#passAtHand(this.#padding);
    let decoded: Decoded | undefined;
    try {
      decoded = yield* this.#headers();
    } catch (error) {
      throw this.#afterEntry(error);
    }
    if (!decoded) {
      this.#sawTrailer = true;
      yield* this.#pass(Infinity);
      return false;
    }
    this.#begin(decoded);
    const rest = this.#rest(decoded.bodySize, decoded.entry.type === 'file', decoded.entry.extents);
    yield 'entry';
    return yield* rest;
  }

  /** What follows an entry's headers. */
  *#rest(size: number, isFile: boolean, extents: readonly Extent[] | undefined): Steps<true> {
    if (!this.#skipped && size > 0 && !(yield* this.#body(isFile, extents ?? [{ offset: 0, length: size }])))
      throw this.#inEntry(corrupt('the archive is cut short inside its content'));
    if (isFile) yield 'end';
    // Some writers stop after the last body, without its padding.
    yield* this.#pass(paddingAfter(size));
    return true;
  }

  /** False if the input ends first. */
  *#body(isFile: boolean, extents: readonly Extent[]): Steps<boolean> {
    for (const { offset, length } of extents) {
      if (!isFile) return (yield* this.#pass(length)) === 0;
      for (let done = 0; done < length; done += this.#dataSize) {
        if (this.#at === this.#chunk.length && !(yield* this.#refill())) return false;
        this.#dataSize = Math.min(length - done, this.#chunk.length - this.#at);
        this.#advance(this.#dataSize);
        this.dataOffset = offset + done;
        yield 'data';
      }
    }
    return true;
  }

  /** Undefined at the end of the archive. */
  *#block(): Steps<Buffer | undefined> {
    let block = yield* this.#take(BLOCK);
    for (; this.#slack > 0 && isBody(block); this.#slack -= BLOCK) {
      this.#charge(BLOCK);
      block = yield* this.#take(BLOCK);
    }
    this.#slack = 0;
    const start = this.position - block.length;
    if (!isZero(block)) {
      if (isHeader(block)) return block;
      if (block.length < BLOCK && start > 0) throw corrupt('the archive is cut short inside a header');
      if (start > 0) throw corrupt(`the header at byte ${start} is corrupt`);
      throw notTar(block);
    }
    // Stopping at a lone zero block would drop the entries after it silently.
    if (isHeader(yield* this.#take(BLOCK))) throw corrupt(`the header at byte ${start} is blank, but entries follow`);
    return undefined;
  }

  *#headers(): Steps<Decoded | undefined> {
    const extensions: Extensions = {};
    let spent = 0;
    for (let block = yield* this.#block(); block; block = yield* this.#block()) {
      const flag = String.fromCharCode(block[TYPE_FLAG_AT] as number);
      if (flag === 'M') throw new OvermountError('UNSUPPORTED', 'this is a later volume of a multi-volume archive');
      if (!'xXgLKV'.includes(flag)) return yield* this.#describe(block, flag, extensions);
      const size = readNumber(block, FIELDS.size);
      if (!(size >= 0)) throw corrupt('an extended header has an invalid size');
      spent += BLOCK + size;
      checkLimit(this.#limits, 'headerBytes', spent, 'the size of an extended header');
      this.#charge(size);
      const data = Buffer.from(yield* this.#takeAll(size));
      yield* this.#pass(paddingAfter(size));
      this.#extend(extensions, flag, data);
    }
    if (Object.keys(extensions).length > 0) throw corrupt('the archive is cut short after an extended header');
    return undefined;
  }

  #extend(extensions: Extensions, flag: string, data: Buffer): void {
    if (flag === 'x' || flag === 'X') extensions.records = parseRecords(data);
    if (flag === 'L') extensions.longName = readText(data, [0, data.length]);
    if (flag === 'K') extensions.longLink = readText(data, [0, data.length]);
    if (flag !== 'g') return;
    for (const [key, value] of parseRecords(data)) {
      // A long value would be parsed again for every entry, at no cost to the archive.
      if (GLOBAL_KEYS.has(key) && value.length <= 256) this.#globals.set(key, Buffer.from(value));
    }
  }

  *#describe(block: Buffer, flag: string, extensions: Extensions): Steps<Decoded> {
    if (this.#globals.size > 0) extensions.records = [...this.#globals, ...(extensions.records ?? [])];
    const decoded = decodeEntry(block, 0, flag, extensions, this.#isLayer);
    const { entry } = decoded;
    if (entry.type !== 'file' || (flag !== 'S' && !decoded.sparse)) return decoded;
    try {
      const map = new SparseMap(this.#limits);
      if (flag === 'S') yield* this.#gnuSparse(block, entry, map);
      else yield* this.#paxSparse(decoded, map);
      entry.extents = map.finish(entry.size, decoded.bodySize);
      return decoded;
    } catch (error) {
      throw inEntry(error, entry.path);
    }
  }

  *#gnuSparse(block: Buffer, entry: Entry, map: SparseMap): Steps<void> {
    entry.size = readNumber(block, FIELDS.gnuRealSize);
    if (!(entry.size >= 0)) throw corrupt('its size is not a valid number');
    for (let more = map.readGnuBlock(block, true); more; ) more = map.readGnuBlock(yield* this.#takeAll(BLOCK), false);
  }

  *#paxSparse(decoded: Decoded, map: SparseMap): Steps<void> {
    const { entry, sparse = [] } = decoded;
    const fields = new Map(sparse.map(([key, value]) => [key.slice(SPARSE_PREFIX.length), value]));
    const name = fields.get('name');
    if (name?.length) entry.path = readText(name, [0, name.length]);
    entry.size = parseCount('the size of the sparse file', fields.get('realsize') ?? fields.get('size') ?? '');
    const major = fields.get('major')?.toString() ?? '0';
    if (major === '0') return map.readRecords(sparse);
    if (major !== '1')
      throw new OvermountError('UNSUPPORTED', `version ${quote(major)} of the sparse format is unknown`);
    do {
      decoded.bodySize -= BLOCK;
      if (decoded.bodySize < 0) throw corrupt('the sparse map is longer than the entry');
    } while (map.readTextBlock(yield* this.#takeAll(BLOCK)));
  }
}
