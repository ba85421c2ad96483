// Sources of bytes. A caller's `Source` is opened as an `Input`, and inside the library bytes travel as `Chunks`.

import { type FileHandle, open } from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { isUint8Array } from 'node:util/types';
import {
  abortable,
  abortError,
  isError,
  normalizeError,
  OvermountError,
  offAbort,
  onAbort,
  throwIfAborted,
} from './errors.js';
import { expectPath, fsPath, wrongArgument } from './expect.js';

/**
 * Where bytes come from: a file's path, bytes, a Node or web stream, or an async iterable of bytes. A stream is read to
 * its end.
 */
export type Source = string | URL | Uint8Array | AsyncIterable<Uint8Array> | ReadableStream<Uint8Array>;

/**
 * A stream that can only be read, once and in order. No code looks for other abilities behind this type, so wrapping it
 * changes nothing. A chunk is valid only until the next is requested, since its producer may reuse the memory.
 */
export type Chunks = AsyncIterable<Buffer>;

/**
 * A stream that can also be teed to a file. Wrapping one gives plain `Chunks`, which the compiler refuses where a
 * `ByteSource` is needed. `toByteSource` converts them back, and its tee costs one more copy of every byte.
 */
export interface ByteSource extends Chunks {
  /**
   * Returns the same chunks, to be read in place of this source, and writes them to a new file. The file is complete when
   * they end. `durable` says that the caller will sync it, so it may bypass the page cache.
   */
  tee(path: string, durable: boolean): Chunks;
}

export const CHUNK_SIZE = 2 ** 20;

/** Reads `length` bytes, or to the end, one chunk ahead. With `start` null it reads from the file's position. */
export async function* readRange(file: FileHandle, start: number | null, length = Infinity): AsyncGenerator<Buffer> {
  const buffers: Buffer[] = [];
  const read = async (turn: number, done: number): Promise<Buffer> => {
    buffers[turn] ??= Buffer.allocUnsafeSlow(Math.min(CHUNK_SIZE, length - done));
    const buffer = buffers[turn];
    const wanted = Math.min(buffer.length, length - done);
    const { bytesRead } = await file.read(buffer, 0, wanted, start === null ? null : start + done);
    return buffer.subarray(0, bytesRead);
  };
  let ahead = read(0, 0);
  for (let turn = 1, done = 0; ; turn ^= 1) {
    const chunk = await ahead;
    if (chunk.length === 0) return;
    done += chunk.length;
    ahead = read(turn, done);
    ahead.catch(() => {}); // Awaited above, unless the consumer stops first.
    yield chunk;
  }
}

/** The path that a source names, if it is one. */
export function pathOf(source: Source): string | undefined {
  if (source instanceof URL) return fileURLToPath(source);
  return typeof source === 'string' ? expectPath('source', source) : undefined;
}

interface NodeStream {
  on(event: 'error', listener: () => void): unknown;
  destroy(): unknown;
}

/**
 * Owns a source, to be read once. Disposing of it closes the file or cancels the stream, and ends a read that is
 * waiting, so the generators stacked on it need no clean-up of their own.
 */
export class Input implements Chunks, AsyncDisposable {
  /** The number of bytes, if it is known. A file's is set by `open`. */
  size: number | undefined;
  readonly path: string | undefined;
  readonly #signal: AbortSignal | undefined;
  #iterator: AsyncIterator<unknown> | Iterator<unknown> | undefined;
  #release: () => unknown = () => {};
  #interrupt: ((error: unknown) => void) | undefined;
  #closed = false;

  /** Synchronous, so that a stream has an error listener before it can fail. */
  constructor(source: Source, signal?: AbortSignal) {
    if (signal !== undefined && !(signal instanceof AbortSignal))
      throw wrongArgument('signal', 'an AbortSignal', signal);
    this.#signal = signal;
    this.path = pathOf(source);
    if (isUint8Array(source)) {
      this.size = source.length;
      this.#iterator = [source][Symbol.iterator]();
    } else if (this.path === undefined) {
      this.#adopt(source);
    }
    onAbort(signal, this.#onAbort);
  }

  #adopt(source: unknown): void {
    const stream = (source ?? {}) as Partial<ReadableStream & NodeStream>;
    if (typeof stream.getReader === 'function') {
      const reader = stream.getReader();
      this.#iterator = { next: () => reader.read() as Promise<IteratorResult<unknown>> };
      this.#release = () => void reader.cancel().catch(() => {});
      return;
    }
    const iterator = (stream as Partial<AsyncIterable<unknown>>)[Symbol.asyncIterator]?.();
    if (!iterator) throw wrongArgument('source', 'a path, a Uint8Array, a stream or an async iterable', source);
    this.#iterator = iterator;
    stream.on?.('error', () => {});
    this.#release = () => {
      stream.destroy?.();
      // Not awaited: a generator that is stuck in a read would never answer.
      Promise.resolve(iterator.return?.()).catch(() => {});
    };
  }

  readonly #onAbort = (): void => this.#interrupt?.(abortError(this.#signal as AbortSignal));

  /** Opens the file, if the source is one, so that a wrong path fails before anything is written. */
  async open(): Promise<void> {
    throwIfAborted(this.#signal);
    if (this.#iterator) return;
    // Opening a FIFO waits for a writer.
    const opening = open(fsPath(this.path as string));
    this.#release = () => void opening.then((late) => late.close()).catch(() => {});
    const file = await abortable(opening, this.#signal);
    this.#release = () => file.close();
    const stats = await file.stat();
    if (stats.isFile()) {
      this.size = stats.size;
    } else {
      // Closing waits for a read in progress, and on a pipe that may never end.
      this.#release = () => void file.close().catch(() => {});
    }
    this.#iterator = readRange(file, null);
  }

  async #next(): Promise<IteratorResult<unknown>> {
    throwIfAborted(this.#signal);
    if (this.#closed) throw new OvermountError('CLOSED', 'the source is closed');
    try {
      return await new Promise((resolve, reject) => {
        this.#interrupt = reject;
        Promise.resolve(this.#iterator?.next() as IteratorResult<unknown>).then(resolve, reject);
      });
    } catch (error) {
      const failure = normalizeError(error, this.path);
      if (failure instanceof OvermountError) throw failure;
      const reason = isError(error) ? error.message : String(error);
      throw new OvermountError('SOURCE_FAILED', `the source failed: ${reason}`, { cause: error });
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    await this.open();
    for (let next = await this.#next(); !next.done; next = await this.#next()) {
      const { value } = next;
      if (!isUint8Array(value)) throw wrongArgument('each chunk of the source', 'a Uint8Array', value);
      for (let at = 0; at < value.length; at += CHUNK_SIZE) {
        if (at > 0) await setImmediate(); // A large buffer must not hold up the event loop.
        throwIfAborted(this.#signal);
        yield Buffer.from(value.buffer, value.byteOffset + at, Math.min(CHUNK_SIZE, value.length - at));
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    offAbort(this.#signal, this.#onAbort);
    this.#interrupt?.(new OvermountError('CLOSED', 'the source is closed'));
    await this.#release();
  }
}

/** For a call that returns a stream. The result of `build` owns the input. If `build` throws, the input is closed. */
export function withInput<T>(source: Source, signal: AbortSignal | undefined, build: (input: Input) => T): T {
  const input = new Input(source, signal);
  try {
    return build(input);
  } catch (error) {
    void input[Symbol.asyncDispose]();
    throw error;
  }
}

/** Returns a copy of at least the first `length` bytes, if there are that many, and the whole stream from its start. */
export async function peek(chunks: Chunks, length: number): Promise<[head: Buffer, all: Chunks]> {
  const iterator = chunks[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < length) {
    const next = await iterator.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* all(): AsyncGenerator<Buffer> {
    try {
      if (head.length > 0) yield head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return [head, all()];
}

/** Reads to the end and discards the bytes, so that digests and checks earlier in the stream complete. */
export async function drain(chunks: Chunks, signal?: AbortSignal): Promise<void> {
  for await (const _ of chunks) throwIfAborted(signal);
}
