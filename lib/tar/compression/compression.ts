import { expectInteger, expectOneOf } from '../../common/expect.js';
import type { Chunks } from '../../common/source.js';
import { addonProblem } from '../../sys/addon.js';
import { encode } from '../../sys/io/codec.js';
import { encodeInNode } from '../../sys/portable/zlib-codecs.js';
import { isHeader } from '../header.js';
import { gzip } from './gzip.js';

export const COMPRESSIONS: readonly Compression[] = ['none', 'gzip', 'zstd', 'xz', 'bzip2'];
/** The formats that are read and written. */
export type Compression = 'none' | 'gzip' | 'zstd' | 'xz' | 'bzip2';

/** The options for compressing output. */
export interface CompressionOptions {
  /** The format to write. Default: `none`. */
  compression?: Compression;
  /**
   * The level, on the format's own scale: gzip and xz 0 to 9, zstd 1 to 22, bzip2 1 to 9. Default: the same as the
   * format's command.
   */
  level?: number;
}

const MAGIC: [Compression, RegExp][] = [
  ['gzip', /^1f8b08/],
  // A stream may begin with a skippable frame.
  ['zstd', /^(28b52ffd|5.2a4d18)/],
  ['xz', /^fd377a585a00/],
  ['bzip2', /^425a683[1-9]/],
];
const LEVELS = { gzip: [0, 9, 6], zstd: [1, 22, 3], xz: [0, 9, 6], bzip2: [1, 9, 9] } as const;

/**
 * Tells the compression from a stream's first bytes. Give it 512 bytes, or else a tar whose first name begins with
 * "BZh9" is taken for bzip2.
 */
export function detectCompression(head: Uint8Array): Compression {
  const bytes = Buffer.from(head.buffer, head.byteOffset, head.length);
  const hex = bytes.toString('hex', 0, 6);
  return isHeader(bytes) ? 'none' : (MAGIC.find(([, magic]) => magic.test(hex))?.[0] ?? 'none');
}

export function resolveLevel(compression: keyof typeof LEVELS, level: number | undefined): number {
  const [min, max, usual] = LEVELS[compression];
  return expectInteger('options.level', level ?? usual, max, min);
}

export function compress(chunks: Chunks, options: CompressionOptions): Chunks {
  const compression = expectOneOf('options.compression', options.compression ?? 'none', COMPRESSIONS);
  if (compression === 'none') return chunks;
  const level = resolveLevel(compression, options.level);
  if (compression === 'gzip') return gzip(chunks, level);
  return (addonProblem ? encodeInNode : encode)(chunks, compression, level);
}
