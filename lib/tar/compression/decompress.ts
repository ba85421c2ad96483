// All decoding starts here. `decompress` detects a stream's compression, undoes it, hashes both forms and reports progress.
// The addon's pipeline does that where it is available. Otherwise JavaScript does, with the same results.
import { type DigestAlgorithm, Digester, type Tally } from '../../common/digest.js';
import type { Limits } from '../../common/limits.js';
import { type Progress, type TaskOptions, track } from '../../common/progress.js';
import { type ByteSource, type Chunks, peek } from '../../common/source.js';
import { addonProblem } from '../../sys/addon.js';
import { decodeInAddon } from '../../sys/io/codec.js';
import type { CodecFormat } from '../../sys/io/codec-format.js';
import { hasPipelines, Pipeline, type Sides, toByteSource } from '../../sys/io/pipeline.js';
import { decodeInNode } from '../../sys/portable/zlib-codecs.js';
import { lz4Error } from '../foreign.js';
import { BLOCK } from '../header.js';
import { type Compression, detectCompression } from './compression.js';

export interface DecompressOptions extends TaskOptions {
  limits: Limits;
  /** Names the stream in progress reports, which count the input's bytes. Without it, there are no reports. */
  subject?: Pick<Progress, 'phase' | 'id' | 'total'>;
  /** The digests to compute. */
  hashes?: Sides<readonly DigestAlgorithm[]> | undefined;
}

export interface Decompressed {
  compression: Compression;
  /** The uncompressed bytes. */
  chunks: ByteSource;
  /** The sizes and digests. Call it after `chunks` has been read to its end. */
  tallies(): Sides<Tally>;
}

/**
 * Only decodes, for a format that the caller already knows. It starts no pipeline, so it is cheaper than `decompress` for
 * small inputs, such as one span of a layer.
 */
export function decode(chunks: Chunks, format: CodecFormat, limits: Limits): Chunks {
  return (addonProblem ? decodeInNode : decodeInAddon)(chunks, format, limits);
}

type Decoder = (
  input: Chunks,
  format: CodecFormat | undefined,
  options: DecompressOptions,
) => Omit<Decompressed, 'compression'>;

const inPipeline: Decoder = (input, format, { limits, hashes, signal, subject, onProgress }) => {
  const onInput = (bytes: number, done: boolean) => subject && onProgress?.({ ...subject, bytes, done });
  const pipeline = new Pipeline(input, { format, size: subject?.total, onInput, limits, hashes, signal });
  return { chunks: pipeline, tallies: () => pipeline.tallies() };
};

function hashed(chunks: Chunks, algorithms: readonly DigestAlgorithm[] = []): [Chunks, () => Tally] {
  const all = algorithms.map((name) => [name, new Digester(name)] as const);
  let size = 0;
  async function* tap(): Chunks {
    for await (const chunk of chunks) {
      size += chunk.length;
      for (const [, digester] of all) digester.update(chunk);
      yield chunk;
    }
  }
  return [tap(), () => ({ size, digests: Object.fromEntries(all.map(([name, { digest }]) => [name, digest])) })];
}

const inJavaScript: Decoder = (source, format, { limits, hashes, signal, subject, onProgress }) => {
  // `decompress` has already made the first report.
  const report = (progress: Progress): void => void ((progress.bytes > 0 || progress.done) && onProgress?.(progress));
  const [raw, input] = hashed(subject ? track(source, subject, { onProgress: report }) : source, hashes?.input);
  const decoded = format ? decode(raw, format, limits) : raw;
  const [chunks, output] = hashed(decoded, hashes?.output);
  return { chunks: toByteSource(chunks, signal), tallies: () => ({ input: input(), output: output() }) };
};

/** Undoes gzip, zstd, xz or bzip2, whichever the first bytes show. Other bytes pass through. */
export async function decompress(source: Chunks, options: DecompressOptions): Promise<Decompressed> {
  const { subject, onProgress, hashes: wanted } = options;
  if (subject) onProgress?.({ ...subject, bytes: 0, done: false });
  const [head, all] = await peek(source, BLOCK);
  const compression = detectCompression(head);
  const error = compression === 'zstd' && lz4Error(head);
  // Leaving the loop closes the source.
  if (error) for await (const _ of all) throw error;

  const format = compression === 'none' ? undefined : compression;
  // Without compression the input is the output, so it is hashed only once.
  const hashes = wanted && {
    input: format ? [...new Set(wanted.input)] : [],
    output: [...new Set(format ? wanted.output : [...wanted.output, ...wanted.input])],
  };
  const decoder = (format || hashes) && hasPipelines() ? inPipeline : inJavaScript;
  const decoded = decoder(all, format, { ...options, hashes });
  const tallies = (): Sides<Tally> => {
    const { input, output } = decoded.tallies();
    return { input: format ? input : output, output };
  };
  return { compression, chunks: decoded.chunks, tallies };
}
