// Decodes, hashes and writes a stream on the addon's threads, a few megabytes ahead of its consumer. Its chunks are views
// of the addon's own memory. native/pipeline/pipeline.h has the other half.
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { constants as osConstants } from 'node:os';
import type { Digest, DigestAlgorithm, Tally } from '../../common/digest.js';
import { offAbort, onAbort, throwIfAborted } from '../../common/errors.js';
import { FileWriter } from '../../common/file-writer.js';
import { DEFAULT_LIMITS, type Limits } from '../../common/limits.js';
import type { ByteSource, Chunks } from '../../common/source.js';
import { addon, type Box, fromNative, isNativeError, type NativePlan } from '../addon.js';
import { Handle } from '../files/handle.js';
import { decoderFor, explainCodec } from './codec.js';
import { type CodecFormat, cutShort } from './codec-format.js';
import { PipelineInput } from './pipeline-input.js';

/** One value for a stream as it arrives, and one for it after decoding. */
export type Sides<T> = Record<'input' | 'output', T>;

export interface PipelineOptions {
  format?: CodecFormat | undefined;
  limits?: Limits;
  hashes?: Sides<readonly DigestAlgorithm[]> | undefined;
  /** The input's size, if it is known. */
  size?: number | undefined;
  signal?: AbortSignal | undefined;
  /** Called with the number of input bytes whose output has been consumed. */
  onInput?: (bytes: number, done: boolean) => void;
}

/** From this size on, the buffers use huge pages. */
const LARGE = 2 ** 22;

let works: boolean | undefined;

/** False in a runtime that has no OpenSSL for addons, or does not let them share memory, as Electron. */
export function hasPipelines(): boolean {
  if (process.env.OVERMOUNT_PIPELINE === 'off') return false;
  if (works !== undefined) return works;
  try {
    const box = addon.createPipeline({
      large: false,
      direct: false,
      inputHashes: [Buffer.from('sha256')],
      outputHashes: [],
    });
    addon.viewOutput(box);
    addon.release(box);
    works = true;
  } catch {
    works = false;
  }
  return works;
}

/** Makes plain chunks into a source that can be teed. Reading it without a tee costs nothing extra. */
export function toByteSource(chunks: Chunks, signal: AbortSignal | undefined): ByteSource {
  return {
    [Symbol.asyncIterator]: () => chunks[Symbol.asyncIterator](),
    async *tee(path, durable) {
      if (hasPipelines()) return yield* new Pipeline(chunks, { signal }).tee(path, durable);
      await using file = await open(path, 'wx', 0o600);
      await using writer = new FileWriter(file);
      yield* writer.tee(chunks);
    },
  };
}

/** Can be read once. Nothing starts before the first read, and nothing is written after the reading ends or fails. */
export class Pipeline implements ByteSource {
  readonly #source: Chunks;
  readonly #options: PipelineOptions;
  #tallies: Sides<Tally> | undefined;

  constructor(source: Chunks, options: PipelineOptions) {
    this.#source = source;
    this.#options = options;
  }

  [Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    return this.#run(undefined, false);
  }

  async *tee(path: string, durable: boolean): Chunks {
    using file = Handle.open(path, constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL);
    yield* this.#run(file, durable);
  }

  tallies(): Sides<Tally> {
    if (!this.#tallies) throw new Error('the stream has not been read to its end');
    return this.#tallies;
  }

  async *#run(file: Handle | undefined, direct: boolean): AsyncGenerator<Buffer> {
    const { signal, onInput } = this.#options;
    throwIfAborted(signal);
    const box = this.#create(file, direct);
    const memory = addon.viewOutput(box);
    let stopping: Promise<void> | undefined;
    const stop = (): Promise<void> => (stopping ??= addon.stopPipeline(box));
    const input = new PipelineInput(box, this.#source);
    const abort = (): void => {
      void stop();
      input.wake();
    };
    onAbort(signal, abort);
    try {
      for (let size = 0; ; ) {
        const { at, length, consumed, ended } = await addon.take(box).catch((error) => this.#fail(error, file, input));
        throwIfAborted(signal);
        if (ended) {
          input.rethrow();
          this.#tally(box, consumed, size);
          return onInput?.(consumed, true);
        }
        if (length > 0) yield Buffer.from(memory, at, length);
        size += length;
        onInput?.(consumed, false);
        if (length === 0 && !stopping) await input.waitForMore(consumed);
      }
    } finally {
      offAbort(signal, abort);
      await Promise.all([input.close(), stop()]);
      addon.discardPipeline(box);
      addon.release(box);
    }
  }

  #create(file: Handle | undefined, direct: boolean): Box<'pipeline'> {
    const { format, limits = DEFAULT_LIMITS, hashes, size = Infinity } = this.#options;
    const plan: NativePlan = {
      large: size >= LARGE,
      ...(format && decoderFor(format, limits)),
      inputHashes: hashes?.input.map((name) => Buffer.from(name)) ?? [],
      outputHashes: hashes?.output.map((name) => Buffer.from(name)) ?? [],
      file: file?.box,
      direct,
    };
    try {
      return addon.createPipeline(plan);
    } catch (error) {
      return this.#fail(error, file);
    }
  }

  #tally(box: Box<'pipeline'>, inputSize: number, outputSize: number): void {
    const hashes = addon.digests(box);
    const tally = (size: number, algorithms: readonly DigestAlgorithm[] = []): Tally => ({
      size,
      digests: Object.fromEntries(
        algorithms.map((name) => [name, `${name}:${hashes.shift()?.toString('hex')}` as Digest]),
      ),
    });
    const wanted = this.#options.hashes;
    this.#tallies = { input: tally(inputSize, wanted?.input), output: tally(outputSize, wanted?.output) };
  }

  #fail(error: unknown, file: Handle | undefined, input?: PipelineInput): never {
    const { format, limits, signal } = this.#options;
    throwIfAborted(signal);
    if (!isNativeError(error)) throw error;
    if (error.syscall === 'write' || !format) throw fromNative(error, file?.path);
    if (error.errno !== -osConstants.errno.EPIPE) throw explainCodec(error, format, limits);
    // If the stream is cut short because its source failed, that failure is the better error.
    input?.rethrow();
    throw cutShort(format);
  }
}
