// Streams over descriptors that the event loop cannot watch. Node can watch any pipe. Bun's sockets take no descriptor,
// and Deno uses none that it has not opened itself, so there a pipe is opened again by its path.
import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs';
import { Readable, Writable } from 'node:stream';
import { systemCode } from '../../common/errors.js';
import type { Handle } from '../../sys/files/handle.js';

export const MUST_POLL = 'bun' in process.versions || 'deno' in process.versions;

const MAX_PAUSE_MS = 20;
/** A pipe takes this much whole or not at all. Deno loses the count of a write that goes only in part. */
const PIPE_BUF = 4096;

/** Writes all of `bytes` to a descriptor that does not block, unless `stream` is destroyed first. */
export function writePatiently(stream: Writable, fd: number, bytes: Buffer, done: (error?: Error) => void): void {
  if (stream.destroyed) return void done();
  let written = 0;
  try {
    while (written < bytes.length) written += writeSync(fd, bytes.subarray(written, written + PIPE_BUF));
  } catch (error) {
    if (systemCode(error) !== 'EAGAIN') return void done(error as Error);
  }
  if (written === bytes.length) done();
  else setTimeout(writePatiently, 2, stream, fd, bytes.subarray(written), done);
}

/** What a pipe or a terminal that does not block holds now. It may be nothing. */
export function readWaiting(fd: number): Buffer {
  const buffer = Buffer.allocUnsafe(2 ** 16);
  try {
    return buffer.subarray(0, readSync(fd, buffer));
  } catch (error) {
    if (!['EAGAIN', 'EIO'].includes(systemCode(error) ?? '')) throw error;
    return buffer.subarray(0, 0);
  }
}

/** Returns a stream that writes to a pipe by polling. The pipe must have a reader. */
export function polledWriter(pipe: Handle): Writable {
  const fd = openSync(pipe.procPath, constants.O_WRONLY | constants.O_NONBLOCK);
  return new Writable({
    write(chunk: Buffer, _encoding, done) {
      writePatiently(this, fd, chunk, done);
    },
    destroy(error, done) {
      closeSync(fd);
      done(error);
    },
  });
}

/** Reads a descriptor by polling. The stream does not end until its owner ends it. */
export class PolledReader extends Readable {
  readonly fd: number;
  readonly #isTerminal: boolean;
  #timer: NodeJS.Timeout | undefined;

  /** Opening a terminal's master again would make a new terminal. */
  constructor(source: Handle, isTerminal: boolean) {
    super();
    this.#isTerminal = isTerminal;
    this.fd = isTerminal ? source.fd : openSync(source.procPath, constants.O_RDONLY | constants.O_NONBLOCK);
  }

  override _read(): void {
    this.#poll(0);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearTimeout(this.#timer);
    if (!this.#isTerminal) closeSync(this.fd);
    done(error);
  }

  #poll(pause: number): void {
    this.#timer = setTimeout(() => {
      try {
        const bytes = readWaiting(this.fd);
        if (bytes.length > 0) this.push(bytes);
        else this.#poll(Math.min(pause + 1, MAX_PAUSE_MS));
      } catch (error) {
        this.destroy(error as Error);
      }
    }, pause);
  }
}
