import type { FileHandle } from 'node:fs/promises';
import { throwIfAborted } from './errors.js';
import { CHUNK_SIZE, type Chunks } from './source.js';

const MAX_IN_FLIGHT = 4;

export async function writeAt(file: FileHandle, bytes: Buffer, position: number): Promise<void> {
  for (let at = 0; at < bytes.length; ) {
    at += (await file.write(bytes, at, bytes.length - at, position + at)).bytesWritten;
  }
}

/** How a FileWriter reaches its file. Every buffer but the last is full, and lies at a multiple of its size. */
export interface Medium {
  allocate(size: number): Buffer;
  write(bytes: Buffer, position: number): Promise<void>;
}

/** Fills a new file from its start. It copies what it is given, so the caller goes on while the write is under way. */
export class FileWriter implements AsyncDisposable {
  size = 0;
  readonly #medium: Medium;
  readonly #inFlight: Promise<Buffer>[] = [];
  #buffer: Buffer | undefined;

  constructor(medium: Medium) {
    this.#medium = medium;
  }

  async write(chunk: Buffer): Promise<void> {
    for (let at = 0; at < chunk.length; ) {
      const isFull = this.#inFlight.length >= MAX_IN_FLIGHT;
      this.#buffer ??= isFull ? await (this.#inFlight.shift() as Promise<Buffer>) : this.#medium.allocate(CHUNK_SIZE);
      const copied = chunk.copy(this.#buffer, this.size % CHUNK_SIZE, at);
      at += copied;
      this.size += copied;
      if (this.size % CHUNK_SIZE === 0) this.#launch(CHUNK_SIZE);
    }
  }

  /** Writes what is left. Nothing more may be written after this. */
  async finish(): Promise<void> {
    if (this.#buffer) this.#launch(this.size % CHUNK_SIZE);
    await Promise.all(this.#inFlight);
  }

  /** Waits, so that nothing is written after the file is closed. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.#inFlight);
  }

  #launch(length: number): void {
    const buffer = this.#buffer as Buffer;
    const written = this.#medium.write(buffer.subarray(0, length), this.size - length).then(() => buffer);
    written.catch(() => {}); // Awaited in its turn.
    this.#inFlight.push(written);
    this.#buffer = undefined;
  }
}

/** Writes all of a new file. */
export async function fillFile(file: FileHandle, chunks: Chunks | Buffer[], signal?: AbortSignal): Promise<void> {
  // One after another: writes through the page cache would only wait for each other, in threads that others need.
  let last = Promise.resolve();
  const write = (bytes: Buffer, position: number): Promise<void> => {
    last = last.then(() => writeAt(file, bytes, position));
    return last;
  };
  await using writer = new FileWriter({ allocate: (size) => Buffer.allocUnsafeSlow(size), write });
  for await (const chunk of chunks) {
    throwIfAborted(signal);
    await writer.write(chunk);
  }
  await writer.finish();
}
