// Where bytes go: a file, a caller's stream, or a stream that the caller reads.
import { randomBytes } from 'node:crypto';
import { type FileHandle, open, realpath, rename, rm, stat, unlink } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { abortError, failureOf, ifExists, normalizeError, OvermountError, throwIfAborted } from './errors.js';
import { expectPath, wrongArgument } from './expect.js';
import { checkLimit, type Limits } from './limits.js';
import type { Chunks } from './source.js';

/** A file's path, or a Node or web stream. A stream is ended after the last byte, and destroyed on failure. */
export type Destination = string | NodeJS.WritableStream | WritableStream<Uint8Array>;

export async function appendAll(file: FileHandle, chunks: Chunks | Buffer[], signal?: AbortSignal): Promise<void> {
  for await (const chunk of chunks) {
    throwIfAborted(signal);
    for (let at = 0; at < chunk.length; ) at += (await file.write(chunk, at)).bytesWritten;
  }
}

/** A name beside `path` under which to prepare it. */
export function temporarySibling(path: string): string {
  return join(dirname(resolve(path)), `.overmount-${randomBytes(8).toString('hex')}`);
}

export function isTemporaryName(name: string): boolean {
  return /^\.overmount-[0-9a-f]{16}$/.test(name);
}

/** Copies chunks to a file that has no name, and so is gone once it is closed, even after a crash. */
export async function toAnonymousFile(freePath: string, chunks: Chunks, limits: Limits): Promise<FileHandle> {
  const file = await open(freePath, 'wx+', 0o600);
  try {
    await unlink(freePath);
    let size = 0;
    for await (const chunk of chunks) {
      size += chunk.length;
      checkLimit(limits, 'bytes', size, 'the size of the archive');
      await appendAll(file, [chunk]);
    }
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Writes a file whole or not at all: what was at `path` stays until the new content is complete. */
async function replaceFile(path: string, chunks: Chunks | Buffer[], signal?: AbortSignal): Promise<void> {
  const existing = await ifExists(stat(path));
  if (existing && !existing.isFile()) {
    await using device = await open(path, 'w');
    return await appendAll(device, chunks, signal);
  }
  const final = existing ? await realpath(path) : path;
  const temporary = temporarySibling(final);
  try {
    {
      await using file = await open(temporary, 'wx', existing ? existing.mode & 0o777 : 0o666).catch((error) => {
        throw normalizeError(error, path);
      });
      await appendAll(file, chunks, signal);
    }
    await rename(temporary, final);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
}

/**
 * Hands chunks to a caller, who may keep them. Nothing runs until the stream is read. `owned` is disposed of when
 * the stream closes, read or not.
 */
export function toStream(
  name: string,
  chunks: Chunks | Buffer[],
  signal?: AbortSignal,
  owned?: AsyncDisposable,
): Readable {
  const iterator = Array.isArray(chunks) ? chunks.values() : chunks[Symbol.asyncIterator]();
  const next = async (): Promise<Buffer | null> => {
    for (;;) {
      throwIfAborted(signal);
      const { done, value } = await iterator.next();
      if (done) return null;
      if (value.length > 0) return Buffer.from(value);
    }
  };
  const close = async (): Promise<void> => {
    await owned?.[Symbol.asyncDispose]();
    await iterator.return?.();
  };
  return new Readable({
    read() {
      next().then(
        (chunk) => this.push(chunk),
        (error) => this.destroy(failureOf(name, error) as Error),
      );
    },
    destroy(error, callback) {
      close().then(() => callback(error), callback);
    },
  });
}

export async function writeTo(
  destination: Destination,
  chunks: Chunks | Buffer[],
  signal?: AbortSignal,
): Promise<void> {
  if (typeof destination === 'string') return replaceFile(expectPath('destination', destination), chunks, signal);
  const writable = destination instanceof WritableStream ? Writable.fromWeb(destination) : destination;
  if (typeof writable?.write !== 'function') throw wrongArgument('destination', 'a path or a stream', destination);
  const readable = toStream('write', chunks);
  try {
    await pipeline(readable, writable, { signal });
  } catch (error) {
    // The chunks' files and locks are let go before the caller hears of the failure.
    if (!readable.closed) await new Promise((closed) => readable.once('close', closed));
    if (error instanceof OvermountError && error.operation === 'write') error.operation = undefined;
    throw signal?.aborted ? abortError(signal) : error;
  }
}
