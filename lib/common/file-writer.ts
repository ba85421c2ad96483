import type { FileHandle } from 'node:fs/promises';
import { CHUNK_SIZE, type Chunks, drain } from './source.js';

const MAX_IN_FLIGHT = 4;

export async function writeAt(file: FileHandle, bytes: Buffer, position: number): Promise<void> {
  for (let at = 0; at < bytes.length; ) {
    at += (await file.write(bytes, at, bytes.length - at, position + at)).bytesWritten;
  }
}

/** Fills a new file from its start. It copies what it is given, so the caller goes on while the write is under way. */
export class FileWriter implements AsyncDisposable {
  #size = 0;
  readonly #file: FileHandle;
  readonly #inFlight: Promise<Buffer>[] = [];
  #buffer: Buffer | undefined;

  constructor(file: FileHandle) {
    this.#file = file;
  }

  /** Passes the chunks on, and writes them to the file. The file is complete when they end. */
  async *tee(chunks: Chunks | Buffer[]): Chunks {
    for await (const chunk of chunks) {
      await this.#write(chunk);
      yield chunk;
    }
    if (this.#buffer) this.#launch(this.#size % CHUNK_SIZE);
    await Promise.all(this.#inFlight);
  }

  async #write(chunk: Buffer): Promise<void> {
    for (let at = 0; at < chunk.length; ) {
      const isFull = this.#inFlight.length >= MAX_IN_FLIGHT;
      this.#buffer ??= isFull ? await (this.#inFlight.shift() as Promise<Buffer>) : Buffer.allocUnsafeSlow(CHUNK_SIZE);
      const copied = chunk.copy(this.#buffer, this.#size % CHUNK_SIZE, at);
      at += copied;
      this.#size += copied;
      if (this.#size % CHUNK_SIZE === 0) this.#launch(CHUNK_SIZE);
    }
  }

  /** Waits, so that nothing is written after the file is closed. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.#inFlight);
  }

  #launch(length: number): void {
    const buffer = this.#buffer as Buffer;
    const position = this.#size - length;
    // In sequence: parallel writes to one file would only wait for each other, on threads that others need.
    const written = Promise.resolve(this.#inFlight.at(-1))
      .then(() => writeAt(this.#file, buffer.subarray(0, length), position))
      .then(() => buffer);
    written.catch(() => {}); // Awaited in its turn.
    this.#inFlight.push(written);
    this.#buffer = undefined;
  }
}

/** Writes all of a new file. */
export async function fillFile(file: FileHandle, chunks: Chunks | Buffer[], signal?: AbortSignal): Promise<void> {
  await using writer = new FileWriter(file);
  await drain(writer.tee(chunks), signal);
}
