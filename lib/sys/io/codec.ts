// zstd, xz and bzip2, which Node 20 lacks, and gunzip, which here reuses its buffers and stays off libuv's pool.
import { availableParallelism, constants } from 'node:os';
import { OvermountError } from '../../common/errors.js';
import { type Limits, limitError } from '../../common/limits.js';
import { CHUNK_SIZE, type Chunks } from '../../common/source.js';
import { addon, type Box, fromNative, isNativeError } from '../addon.js';
import { type CodecFormat, cutShort, TrailingDataError } from './codec-format.js';

/** Each of zstd's threads holds several windows of input. */
const MAX_THREADS = 16;
const ELIBACC = 79;
const PACKAGES: Record<CodecFormat, string> = {
  gzip: 'zlib1g (Debian, Ubuntu) or zlib (Fedora, Alpine)',
  zstd: 'libzstd1 (Debian, Ubuntu), libzstd (Fedora) or zstd-libs (Alpine)',
  xz: 'liblzma5 (Debian, Ubuntu) or xz-libs (Fedora, Alpine)',
  bzip2: 'libbz2-1.0 (Debian, Ubuntu), bzip2-libs (Fedora) or libbz2 (Alpine)',
};

/** The addon's arguments for creating a decoder. */
export function decoderFor(format: CodecFormat, limits: Limits): { format: Buffer; decoderMemory: number } {
  return {
    format: Buffer.from(format),
    decoderMemory: Math.min(limits.decoderMemory, Number.MAX_SAFE_INTEGER),
  };
}

export function explainCodec(error: unknown, format: CodecFormat, limits?: Limits): unknown {
  if (!isNativeError(error)) return error;
  if (error.errno === -ELIBACC) {
    return new OvermountError('CODEC_MISSING', `${format} needs ${error.rawPath}; install ${PACKAGES[format]}`);
  }
  if (error.errno === -constants.errno.EBADMSG) {
    return new OvermountError('INVALID_ARCHIVE', `the ${format} stream is corrupt (${error.detail})`);
  }
  if (error.errno === -constants.errno.EILSEQ) return new TrailingDataError(format);
  if (error.errno === -constants.errno.EFBIG && limits) {
    return limitError(limits, 'decoderMemory', `the memory that the ${format} stream needs`);
  }
  return fromNative(error);
}

async function* transcode(
  chunks: Chunks,
  format: CodecFormat,
  create: () => Box<'codec'>,
  limits?: Limits,
): AsyncGenerator<Buffer> {
  // The input is copied: a caller could detach its own buffer while a thread is reading it.
  const staging = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  const outputs = [Buffer.allocUnsafeSlow(CHUNK_SIZE), Buffer.allocUnsafeSlow(CHUNK_SIZE)] as [Buffer, Buffer];
  let codec: Box<'codec'> | undefined;

  // The next buffer is filled while the consumer works on the last.
  async function* pump(box: Box<'codec'>, bytes: Buffer, last: boolean): AsyncGenerator<Buffer, boolean> {
    let input = bytes;
    for (let step = addon.transcode(box, input, outputs[0], last); ; ) {
      const { read, written, whole } = await step;
      const output = outputs.reverse()[1] as Buffer;
      input = input.subarray(read);
      const more = input.length > 0 || (written === output.length && !whole);
      if (more && read + written === 0) throw new OvermountError('INVALID_ARCHIVE', `the ${format} stream is corrupt`);
      if (more) {
        step = addon.transcode(box, input, outputs[0], last);
        step.catch(() => {}); // Awaited above, unless the consumer stops first.
      }
      if (written > 0) yield output.subarray(0, written);
      if (!more) return whole;
    }
  }

  try {
    codec = create();
    for await (const chunk of chunks) {
      for (let at = 0; at < chunk.length; at += CHUNK_SIZE) {
        yield* pump(codec, staging.subarray(0, chunk.copy(staging, 0, at)), false);
      }
    }
    const whole = yield* pump(codec, staging.subarray(0, 0), true);
    if (!whole) throw cutShort(format);
  } catch (error) {
    throw explainCodec(error, format, limits);
  } finally {
    if (codec) addon.release(codec);
  }
}

export function encode(chunks: Chunks, format: Exclude<CodecFormat, 'gzip'>, level: number): Chunks {
  return transcode(chunks, format, () =>
    addon.createEncoder(Buffer.from(format), level, Math.min(availableParallelism(), MAX_THREADS)),
  );
}

/** Reads to the end, across any number of frames or streams. */
export function decodeInAddon(chunks: Chunks, format: CodecFormat, limits: Limits): Chunks {
  const decoder = decoderFor(format, limits);
  return transcode(chunks, format, () => addon.createDecoder(decoder.format, decoder.decoderMemory), limits);
}

/** Compresses each piece of `input` as its own zstd frame. Returns the frames, and their end offsets. No piece may be empty. */
export function compressFrames(input: Buffer, ends: number[], level: number) {
  return addon.compressFrames(input, ends, level).catch((error) => Promise.reject(explainCodec(error, 'zstd')));
}

/** Adds bytes to a CRC-64 with ISO's polynomial. `sum` has 8 bytes, big-endian, and starts as zeros. */
export function updateCrc64(sum: Buffer, bytes: Buffer): void {
  addon.updateCrc64(sum, bytes);
}
