// Reads, decodes, hashes and writes a stream on the addon's threads, a few megabytes ahead of its consumer. The chunks
// that it lends are views of the addon's own memory. native/pipeline.h has the other half.
import { constants } from 'node:os';
import type { Digest, DigestAlgorithm, Tally } from '../../common/digest.js';
import { offAbort, onAbort, throwIfAborted } from '../../common/errors.js';
import { DEFAULT_LIMITS, type Limits } from '../../common/limits.js';
import { type Chunks, rangeOf } from '../../common/source.js';
import { addon, type Box, fromNative, isNativeError, type NativePlan } from '../addon.js';
import type { Handle } from '../files/handle.js';
import { cutShort, decoderFor, explainCodec } from './codec.js';
import type { CodecFormat } from './codec-format.js';
import { Feeder } from './feeder.js';
import { Flusher } from './flusher.js';
import { Lender } from './lender.js';

export interface PipelineOptions {
  format?: CodecFormat | undefined;
  limits?: Limits;
  /** Of the bytes as they come, and as they are given. */
  hashes?: Record<'input' | 'output', readonly DigestAlgorithm[]> | undefined;
  /** Of the input, if it is known. */
  size?: number | undefined;
  signal?: AbortSignal | undefined;
  /** Told how much of the input the consumer has had. */
  onInput?: (bytes: number, done: boolean) => void;
}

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

/** To be read once. Nothing starts before that, and nothing is written once the reading has ended, for whatever reason. */
export class Pipeline implements Chunks {
  readonly #source: Chunks;
  readonly #options: PipelineOptions;
  #sink: { file: Handle; flusher: Flusher | undefined } | undefined;
  #tallies: Record<'input' | 'output', Tally> | undefined;

  /** The addon reads a range of a file itself. Any other source is copied to it. */
  constructor(source: Chunks, options: PipelineOptions) {
    this.#source = source;
    this.#options = options;
  }

  /**
   * Writes the output to an empty file while `consume` reads it. The file is complete when that sees the end. A `durable`
   * one, which the caller will sync, goes past the page cache and is sent to the disk as it grows.
   */
  async writeTo(file: Handle, { durable }: { durable: boolean }, consume: (chunks: Chunks) => Promise<void>) {
    await using flusher = durable ? new Flusher(file) : undefined;
    this.#sink = { file, flusher };
    await consume(this);
    await flusher?.finish();
  }

  tallies(): Record<'input' | 'output', Tally> {
    if (!this.#tallies) throw new Error('the stream has not been read to its end');
    return this.#tallies;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    const { signal, onInput } = this.#options;
    throwIfAborted(signal);
    const box = this.#create();
    const memory = addon.viewOutput(box);
    const lender = new Lender(memory, (position) => addon.giveBack(box, position));
    let stopping: Promise<void> | undefined;
    const stop = (): Promise<void> => (stopping ??= addon.stopPipeline(box));
    const feeder = rangeOf(this.#source) ? undefined : new Feeder(box, this.#source);
    const abort = (): void => {
      void stop();
      feeder?.wake();
    };
    onAbort(signal, abort);
    try {
      for (let size = 0; ; ) {
        const { at, length, consumed, ended } = await addon.take(box).catch((error) => this.#fail(error, feeder));
        throwIfAborted(signal);
        if (ended) {
          feeder?.rethrow();
          this.#tally(box, consumed, size);
          return onInput?.(consumed, true);
        }
        if (length > 0) yield Buffer.from(memory, at, length);
        size += length;
        lender.advance(size);
        this.#sink?.flusher?.grown(size);
        onInput?.(consumed, false);
        if (length === 0 && !stopping) await feeder?.beyond(consumed);
      }
    } finally {
      offAbort(signal, abort);
      await Promise.all([feeder?.close(), stop()]);
      lender.close(() => {
        addon.discardPipeline(box);
        addon.release(box);
      });
    }
  }

  #create(): Box<'pipeline'> {
    const { format, limits = DEFAULT_LIMITS, hashes, size = Infinity } = this.#options;
    const range = rangeOf(this.#source);
    const plan: NativePlan = {
      large: size >= LARGE,
      ...(format && decoderFor(format, limits)),
      ...(range && { fd: range.file.fd, start: range.start, length: Math.min(range.length, Number.MAX_SAFE_INTEGER) }),
      inputHashes: hashes?.input.map((name) => Buffer.from(name)) ?? [],
      outputHashes: hashes?.output.map((name) => Buffer.from(name)) ?? [],
      file: this.#sink?.file.box,
      direct: this.#sink?.flusher !== undefined,
    };
    try {
      return addon.createPipeline(plan);
    } catch (error) {
      return this.#fail(error);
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

  #fail(error: unknown, feeder?: Feeder): never {
    const { format, limits, signal } = this.#options;
    throwIfAborted(signal);
    if (!isNativeError(error)) throw error;
    if (error.syscall === 'write') throw fromNative(error, this.#sink?.file.path);
    if (error.syscall === 'read' || !format) throw fromNative(error, rangeOf(this.#source)?.path);
    if (error.errno !== -constants.errno.EPIPE) throw explainCodec(error, format, limits);
    // A source that fails leaves the stream cut short, and has more to say.
    feeder?.rethrow();
    throw cutShort(format);
  }
}
