// One pass over an archive's bytes: undo their compression, report on them, and hash both forms. The addon's pipeline
// does it where it can. Otherwise the chunks pass through JavaScript, with the same results.
import { type DigestAlgorithm, Digester, type Tally } from '../../common/digest.js';
import { normalizeError } from '../../common/errors.js';
import type { Limits } from '../../common/limits.js';
import { type Progress, type TaskOptions, track } from '../../common/progress.js';
import { type Chunks, peek, rangeOf } from '../../common/source.js';
import { hasPipelines, Pipeline } from '../../sys/io/pipeline.js';
import { lz4Error } from '../foreign.js';
import { BLOCK } from '../header.js';
import { type Compression, decompress, detectCompression } from './compression.js';

type Sides<T> = Record<'input' | 'output', T>;

/** Enough to see past the skippable frames that a stream may begin with. */
const HEAD_BYTES = 2 ** 16;

export interface FlowOptions extends TaskOptions {
  limits: Limits;
  /** Progress counts the bytes as they come. */
  subject: Pick<Progress, 'phase' | 'id' | 'total'>;
  hashes?: Sides<readonly DigestAlgorithm[]>;
}

export interface Flow {
  compression: Compression;
  /** Uncompressed. */
  chunks: Chunks;
  /** Once `chunks` have been read to their end. */
  tallies(): Sides<Tally>;
}

async function headOf(chunks: Chunks): Promise<[head: Buffer, all: Chunks]> {
  const range = rangeOf(chunks);
  if (!range) return peek(chunks, BLOCK);
  const { buffer, bytesRead } = await range.file
    .read(Buffer.alloc(Math.min(HEAD_BYTES, range.length)), { position: range.start })
    .catch((error) => Promise.reject(normalizeError(error, range.path)));
  return [buffer.subarray(0, bytesRead), chunks];
}

function nativeFlow(source: Chunks, compression: Compression, options: FlowOptions): Omit<Flow, 'compression'> {
  const { limits, hashes, signal, subject, onProgress } = options;
  const pipeline = new Pipeline(source, {
    format: compression === 'none' ? undefined : compression,
    size: subject.total,
    onInput: (bytes, done) => onProgress?.({ ...subject, bytes, done }),
    limits,
    hashes,
    signal,
  });
  return { chunks: pipeline, tallies: () => pipeline.tallies() };
}

async function plainFlow(source: Chunks, options: FlowOptions): Promise<Omit<Flow, 'compression'>> {
  const hash = (chunks: Chunks, algorithms: readonly DigestAlgorithm[] = []): [Chunks, () => Tally] => {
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
  };
  const [raw, input] = hash(source, options.hashes?.input);
  const [chunks, output] = hash((await decompress(raw, options.limits))[0], options.hashes?.output);
  return { chunks, tallies: () => ({ input: input(), output: output() }) };
}

export async function openFlow(chunks: Chunks, options: FlowOptions): Promise<Flow> {
  const { subject, onProgress, hashes: wanted } = options;
  onProgress?.({ ...subject, bytes: 0, done: false });
  const [head, source] = await headOf(chunks);
  const compression = detectCompression(head);
  const plain = compression === 'none';
  // Uncompressed, the two forms are one.
  const hashes = wanted && {
    input: plain ? [] : [...new Set(wanted.input)],
    output: [...new Set(plain ? [...wanted.output, ...wanted.input] : wanted.output)],
  };
  const hasWork = wanted || !plain || rangeOf(source);
  const report = (progress: Progress): void => void ((progress.bytes > 0 || progress.done) && onProgress?.(progress));
  const flow =
    hasWork && hasPipelines() && !(compression === 'zstd' && lz4Error(head))
      ? nativeFlow(source, compression, { ...options, hashes })
      : await plainFlow(track(source, subject, { onProgress: report }), { ...options, hashes });
  const tallies = (): Sides<Tally> => {
    const { input, output } = flow.tallies();
    return { input: plain ? output : input, output };
  };
  return { compression, chunks: flow.chunks, tallies };
}
