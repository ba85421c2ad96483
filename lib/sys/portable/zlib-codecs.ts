// gzip and zstd through node:zlib. Its streams pass over a second zstd frame, a stream that is cut short, or data after
// the end, depending on Node's version. So the framing is read here, and each stream is given exactly one body.
import type { Transform } from 'node:stream';
import * as zlib from 'node:zlib';
import { ByteReader } from '../../common/byte-reader.js';
import { OvermountError } from '../../common/errors.js';
import { type Limits, limitError } from '../../common/limits.js';
import { CHUNK_SIZE, type Chunks } from '../../common/source.js';
import { type CodecFormat, cutShort, TrailingDataError } from '../io/codec-format.js';

type Engine = Transform & { bytesWritten: number };

/** From Node 22.15 on. The types are those of Node 20. */
const zstd = zlib as unknown as {
  createZstdCompress?(options: object): Engine;
  createZstdDecompress?(options: object): Engine;
};
const ZSTD = { level: 100, windowLogMax: 100, checksum: 201 };

const corrupt = (format: CodecFormat, problem: string): OvermountError =>
  new OvermountError('INVALID_ARCHIVE', `the ${format} stream is corrupt (${problem})`);

function missing(format: CodecFormat): OvermountError {
  const or = format === 'zstd' ? 'Node 22.15 or later, or ' : '';
  return new OvermountError('CODEC_MISSING', `${format} needs ${or}overmount's addon, which runs on Linux`);
}

/** Runs a stream of node:zlib one piece at a time, so that a piece's memory can be reused and an error loses no output. */
class Stepper implements Disposable {
  readonly #engine: Engine;
  readonly #format: CodecFormat;
  #wake = (): void => {};

  constructor(engine: Engine, format: CodecFormat) {
    this.#engine = engine;
    this.#format = format;
    for (const event of ['readable', 'end', 'error']) engine.on(event, () => this.#wake());
  }

  /** Writes a piece, or without one ends the input. Yields the output, and returns the number of bytes consumed. */
  async *step(piece?: Buffer): AsyncGenerator<Buffer, number> {
    const engine = this.#engine;
    const before = engine.bytesWritten;
    let isTaken = false;
    const onTaken = (): void => {
      isTaken = true;
      this.#wake();
    };
    if (piece) engine.write(piece, onTaken);
    else engine.end();
    for (;;) {
      const output: Buffer | null = engine.read();
      if (output) yield output;
      else if (engine.errored) throw corrupt(this.#format, engine.errored.message);
      else if (isTaken || engine.readableEnded) return engine.bytesWritten - before;
      else await this.#change();
    }
  }

  #change(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  [Symbol.dispose](): void {
    this.#engine.destroy();
  }
}

/**
 * Each gzip member, zstd frame and zstd block takes JavaScript far longer than it takes the addon, even if it is empty. So
 * a stream must produce a minimum of output for each, on average. Real ones produce more: a layer that has a member for
 * each file also has a 512-byte header for each.
 */
class FramingLimit {
  static readonly BYTES = { member: 128, block: 8 };
  #allowance = 2 ** 21;

  constructor(readonly format: CodecFormat) {}

  countOutput(bytes: number): void {
    this.#allowance += bytes;
  }

  count(part: 'member' | 'block'): void {
    this.#allowance -= FramingLimit.BYTES[part];
    if (this.#allowance >= 0) return;
    const problem = `the ${this.format} stream has too many nearly empty parts for the portable executor`;
    throw new OvermountError('LIMIT_EXCEEDED', `${problem}; decompress it first, with "${this.format} -d"`);
  }
}

/** Most streams have one member. Those that have thousands must not be given a large buffer for each. */
const chunkSizeFor = (member: number): number => (member === 0 ? CHUNK_SIZE : CHUNK_SIZE / 16);

async function skipGzipHeader(input: ByteReader): Promise<void> {
  const [SUM, EXTRA, NAME, COMMENT, RESERVED] = [2, 4, 8, 16, 0xe0];
  let crc = 0;
  const summed = (bytes: Buffer): Buffer => {
    crc = zlib.crc32(bytes, crc);
    return bytes;
  };
  for (const magic of [0x1f, 0x8b])
    if (summed(await input.exactly(1))[0] !== magic) throw new TrailingDataError('gzip');
  const [method, flags = 0] = summed(await input.exactly(8));
  if (method !== 8) throw corrupt('gzip', 'unknown compression method');
  if (flags & RESERVED) throw corrupt('gzip', 'unknown header flags set');
  if (flags & EXTRA) summed(await input.exactly(summed(await input.exactly(2)).readUInt16LE()));
  for (const flag of [NAME, COMMENT]) {
    for (let end = -1; flags & flag && end < 0; ) {
      const bytes = await input.peek();
      end = bytes.indexOf(0);
      summed(input.take(end < 0 ? bytes.length : end + 1));
    }
  }
  if (flags & SUM && (await input.exactly(2)).readUInt16LE() !== (crc & 0xffff))
    throw corrupt('gzip', 'header crc mismatch');
}

async function* gzipMember(input: ByteReader, member: number): Chunks {
  await skipGzipHeader(input);
  using inflater = new Stepper(zlib.createInflateRaw({ chunkSize: chunkSizeFor(member) }), 'gzip');
  let [crc, size] = [0, 0];
  // The trailer follows, so the data has ended when a piece is not taken whole.
  for (let isOver = false; !isOver; ) {
    const piece = await input.peek();
    const outputs = inflater.step(piece);
    let next = await outputs.next();
    for (; !next.done; next = await outputs.next()) {
      [crc, size] = [zlib.crc32(next.value, crc), size + next.value.length];
      yield next.value;
    }
    isOver = input.take(next.value).length < piece.length;
  }
  const trailer = await input.exactly(8);
  if (trailer.readUInt32LE(0) !== crc) throw corrupt('gzip', 'incorrect data check');
  if (trailer.readUInt32LE(4) !== size % 2 ** 32) throw corrupt('gzip', 'incorrect length check');
}

/** The layout is that of RFC 8878, section 3.1. */
async function* zstdFrame(input: ByteReader, member: number, limits: Limits, framing: FramingLimit): Chunks {
  const magic = await input.exactly(4);
  if (magic.readUInt32LE() >>> 4 === 0x184d2a5) {
    for await (const _ of input.pieces((await input.exactly(4)).readUInt32LE()));
    return;
  }
  if (magic.readUInt32LE() !== 0xfd2fb528) throw corrupt('zstd', 'Unknown frame descriptor');
  const [flags = 0] = await input.exactly(1);
  const isOneSegment = (flags & 0x20) !== 0;
  const sizeBytes = [isOneSegment ? 1 : 0, 2, 4, 8][flags >> 6] as number;
  const fields = await input.exactly((isOneSegment ? 0 : 1) + ([0, 1, 2, 4][flags & 3] as number) + sizeBytes);
  const [descriptor = 0] = fields;
  const window = isOneSegment
    ? fields.subarray(-sizeBytes).reduceRight((sum, byte) => sum * 256 + byte, 0)
    : 2 ** (10 + (descriptor >> 3)) * (1 + (descriptor & 7) / 8);
  if (window > limits.decoderMemory) throw limitError(limits, 'decoderMemory', 'the memory that the zstd stream needs');

  const options = { chunkSize: chunkSizeFor(member), params: { [ZSTD.windowLogMax]: 31 } };
  using decoder = new Stepper(zstd.createZstdDecompress?.(options) as Engine, 'zstd');
  // Blocks are gathered, since each step is a trip to libuv's pool.
  const gathered = [magic, Buffer.of(flags), fields];
  for (let isLast = false, size = 0; !isLast; ) {
    framing.count('block');
    const header = await input.exactly(3);
    const bits = header.readUIntLE(0, 3);
    isLast = (bits & 1) === 1;
    const body = await input.exactly(((bits & 6) === 2 ? 1 : bits >> 3) + (isLast && flags & 4 ? 4 : 0));
    gathered.push(header, body);
    size += 64 + body.length;
    if (!isLast && size < CHUNK_SIZE / 4 && input.buffered > 0) continue;
    yield* decoder.step(Buffer.concat(gathered.splice(0)));
    size = 0;
  }
}

async function* members(chunks: Chunks, format: CodecFormat, limits: Limits): AsyncGenerator<Buffer> {
  if (format !== 'gzip' && !(format === 'zstd' && zstd.createZstdDecompress)) throw missing(format);
  await using input = new ByteReader(chunks, () => cutShort(format));
  let member = 0;
  const framing = new FramingLimit(format);
  do {
    framing.count('member');
    const outputs = format === 'gzip' ? gzipMember(input, member++) : zstdFrame(input, member++, limits, framing);
    for await (const output of outputs) {
      framing.countOutput(output.length);
      yield output;
    }
    // bsdtar pads its compressed output with zeros when it writes to a pipe.
  } while (await input.skipZeros());
}

/** Reads to the end, across any number of members. The next chunk is made while the consumer works on the last. */
export async function* decodeInNode(chunks: Chunks, format: CodecFormat, limits: Limits): Chunks {
  const outputs = members(chunks, format, limits);
  try {
    for (let next = await outputs.next(); !next.done; ) {
      const ahead = outputs.next();
      ahead.catch(() => {}); // Awaited below, unless the consumer stops first.
      yield next.value;
      next = await ahead;
    }
  } finally {
    // Not awaited: it waits its turn behind a read, which only the source's owner can end.
    outputs.return(undefined).catch(() => {});
  }
}

export async function* encodeInNode(chunks: Chunks, format: CodecFormat, level: number): Chunks {
  if (format !== 'zstd' || !zstd.createZstdCompress) throw missing(format);
  const params = { [ZSTD.level]: level, [ZSTD.checksum]: 1 };
  using encoder = new Stepper(zstd.createZstdCompress({ chunkSize: CHUNK_SIZE, params }), format);
  for await (const chunk of chunks) yield* encoder.step(chunk);
  yield* encoder.step();
}
