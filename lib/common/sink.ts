// Where bytes go: a file, a caller's stream, or a stream that the caller reads.
import { constants, createWriteStream, type Stats } from 'node:fs';
import { type FileHandle, open, readlink, realpath, rename, rm, stat, unlink } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { Readable, Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { abortable, failureOf, ifExists, normalizeError, OvermountError, throwIfAborted } from './errors.js';
import { expectPath, fsPath, wrongArgument } from './expect.js';
import { fillFile } from './file-writer.js';
import { bounded, type Limits } from './limits.js';
import type { Chunks } from './source.js';
import { removeAbandoned, temporarySibling } from './temporary-files.js';
import { decodeName } from './text.js';

/**
 * Where bytes go: a file's path, or a Node or web stream. A stream is ended after the last byte, and destroyed on
 * failure.
 */
export type Destination = string | NodeJS.WritableStream | WritableStream<Uint8Array>;

type Bytes = Chunks | Buffer[];

/** Linux's flag, which Node does not export. */
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

/** Where the filesystem cannot create a file without a name, the file has the name `freePath` for a moment. */
async function openAnonymous(freePath: string): Promise<FileHandle> {
  const unnamed =
    process.platform === 'linux' &&
    (await open(dirname(freePath), O_TMPFILE | constants.O_RDWR, 0o600).catch(() => undefined));
  if (unnamed) return unnamed;
  const file = await open(freePath, 'wx+', 0o600);
  await ifExists(unlink(freePath)).catch((error) => file.close().then(() => Promise.reject(error)));
  return file;
}

/** Copies chunks to a file that has no name, and so is gone once it is closed, even after a crash. */
export async function toAnonymousFile(
  freePath: string,
  chunks: Chunks,
  limits: Limits,
  signal?: AbortSignal,
): Promise<FileHandle> {
  const file = await openAnonymous(freePath);
  try {
    await fillFile(file, bounded(chunks, limits, 'the size of the archive'), signal);
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Where writing to a path would put the file, even through a symlink that leads nowhere yet. */
async function finalPath(path: string): Promise<string> {
  const real = await ifExists(realpath(fsPath(path), 'buffer'));
  const target = real ? undefined : await ifExists(readlink(fsPath(path), 'buffer'));
  if (target) return finalPath(resolve(await finalPath(dirname(path)), decodeName(target)));
  return real ? decodeName(real) : path;
}

/** Writes a file whole or not at all: what was at `path` stays until the new content is complete. */
export async function replaceFile(path: string, existing: Stats | undefined, chunks: Bytes, signal?: AbortSignal) {
  const final = await finalPath(path);
  const temporary = fsPath(temporarySibling(final));
  const blame = (error: unknown): Promise<never> => Promise.reject(normalizeError(error, path));
  try {
    {
      await using file = await open(temporary, 'wx', existing ? 0o600 : 0o666).catch(blame);
      // Only root may give a file away. For anyone else the new file is their own.
      if (existing) await file.chown(existing.uid, existing.gid).catch(() => {});
      if (existing) await file.chmod(existing.mode & 0o777);
      await fillFile(file, chunks, signal);
    }
    await rename(temporary, fsPath(final)).catch(blame);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
}

/** Owns a destination, to be written once. Disposing of it before that has ended well destroys a stream. */
export class Output implements Disposable {
  readonly #path: string | undefined;
  #stream: Writable | undefined;
  #whole = false;

  /** Does not wait, so that a stream which fails early already has a listener. */
  constructor(readonly destination: Destination) {
    if (typeof destination === 'string') this.#path = expectPath('destination', destination);
    else if (destination instanceof WritableStream) this.#adopt(Writable.fromWeb(destination));
    else if (typeof destination?.write === 'function') this.#adopt(destination as Writable);
    else throw wrongArgument('destination', 'a path or a stream', destination);
  }

  #adopt(stream: Writable): void {
    this.#stream = stream.on('error', () => {});
  }

  async write(chunks: Bytes, signal?: AbortSignal): Promise<void> {
    if (this.#path !== undefined) {
      const existing = await ifExists(stat(fsPath(this.#path)));
      if (!existing || existing.isFile()) {
        await removeAbandoned(dirname(await finalPath(this.#path)));
        return replaceFile(this.#path, existing, chunks, signal);
      }
      this.#adopt(createWriteStream(fsPath(this.#path)));
    }
    const stream = this.#stream as Writable;
    // As with `pipe`, the process's own streams stay open.
    const staysOpen = [1, 2].includes((stream as { fd?: number }).fd ?? -1) && '_isStdio' in stream;
    const ended = staysOpen ? undefined : finished(stream, { readable: false });
    let interrupt: (error: unknown) => void = () => {};
    ended?.catch((error) => interrupt(error));
    const put = (chunk: Buffer): Promise<void> =>
      new Promise((written, failed) => {
        interrupt = failed;
        stream.write(Buffer.from(chunk), (error) => (error ? failed(stream.errored ?? error) : written()));
      });
    for await (const chunk of chunks) await abortable(put(chunk).catch(this.#blame), signal);
    if (ended) {
      stream.end();
      await abortable(ended.catch(this.#blame), signal);
    }
    this.#whole = true;
  }

  readonly #blame = (cause: unknown): never => {
    const failure = normalizeError(cause, this.#path);
    if (failure instanceof OvermountError) throw failure;
    throw new OvermountError('DESTINATION_FAILED', `the destination failed: ${(cause as Error)?.message}`, { cause });
  };

  [Symbol.dispose](): void {
    if (!this.#whole) this.#stream?.destroy?.();
  }
}

/** Writes all of `chunks` to a destination. */
export async function writeTo(destination: Destination, chunks: Bytes, signal?: AbortSignal): Promise<void> {
  using output = new Output(destination);
  await output.write(chunks, signal);
}

/**
 * Hands chunks to a caller, who may keep them. Nothing runs until the stream is read. `owned` is disposed of when
 * the stream closes, read or not.
 */
export function toStream(name: string, chunks: Chunks, signal?: AbortSignal, owned?: AsyncDisposable): Readable {
  const iterator = chunks[Symbol.asyncIterator]();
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
