// What a delta copies from.

import { type FileHandle, open } from 'node:fs/promises';
import { isUint8Array } from 'node:util/types';
import { OvermountError, offAbort, onAbort } from '../../common/errors.js';
import { expectInteger, expectPath, fsPath, wrongArgument } from '../../common/expect.js';
import { NO_LIMITS } from '../../common/limits.js';
import { toAnonymousFile } from '../../common/sink.js';
import { chainOf, type TaskContext } from '../../drivers/index.js';
import { layerTar, type ResolvedLayer, type Store } from '../../store/internal.js';

/** Bytes that can be read in any order. */
export interface Seekable {
  /** How many bytes there are. */
  readonly size: number;
  /**
   * Reads from `position`. It must give at least one byte and at most `length`, in a buffer that the caller may keep.
   */
  read(position: number, length: number): Promise<Uint8Array>;
}

/** A file's path, bytes, or anything that can be read in any order. */
export type DeltaBase = string | Uint8Array | Seekable;

export type OpenBase = Seekable & AsyncDisposable;

async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

export async function openBase(base: DeltaBase): Promise<OpenBase> {
  const borrowed = { [Symbol.asyncDispose]: async () => {} };
  if (isUint8Array(base))
    return { ...borrowed, size: base.length, read: async (at, length) => base.subarray(at, at + length) };
  if (typeof base !== 'string') {
    if (typeof base?.read !== 'function') throw wrongArgument('the base', 'a path, a Uint8Array or a Seekable', base);
    return {
      ...borrowed,
      size: expectInteger("the base's size", base.size),
      read: (at, length) => base.read(at, length),
    };
  }
  const file = await open(fsPath(expectPath('the base', base)));
  const { size } = await file.stat();
  return { size, read: (at, length) => readAt(file, at, length), [Symbol.asyncDispose]: () => file.close() };
}

const MIN_READ = 2 ** 16;

/** Remembers its last read, since a delta's copies are mostly short and near each other. */
export class BaseReader {
  readonly #base: Seekable;
  #start = 0;
  #bytes: Buffer = Buffer.alloc(0);

  constructor(base: Seekable) {
    this.#base = base;
  }

  /** From one byte to `length`. `position` must be inside the base. */
  async read(position: number, length: number): Promise<Buffer> {
    if (position < this.#start || position >= this.#start + this.#bytes.length) {
      const wanted = Math.min(Math.max(length, MIN_READ), this.#base.size - position);
      const bytes = await this.#base.read(position, wanted);
      if (!bytes?.length) throw new OvermountError('FILE_CHANGED', `the delta's base ends early, at byte ${position}`);
      [this.#start, this.#bytes] = [position, Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)];
    }
    return this.#bytes.subarray(position - this.#start, position - this.#start + length);
  }
}

/**
 * The tars of sealed layers, joined bottom first. A tar that the driver does not keep is packed into an unnamed file,
 * at a path from `scratch`, when it is first read. The caller keeps the layers leased.
 */
export function joinLayers(
  store: Store,
  top: ResolvedLayer | undefined,
  scratch: () => string,
  task: TaskContext,
): OpenBase {
  let size = 0;
  const parts = chainOf(top)
    .reverse()
    .map((layer) => {
      const { tar, id } = layer.record;
      if (!tar)
        throw new OvermountError('INVALID_LAYER', `the open layer ${id} cannot be a delta's base; commit it first`);
      size += tar.size;
      return { layer, start: size - tar.size, end: size, file: undefined as Promise<FileHandle> | undefined };
    });
  const abort = new AbortController();
  const openTar = (layer: ResolvedLayer): Promise<FileHandle> => {
    const { path, packed } = store.driver.content(layer);
    if (packed && !layer.foreign) return open(path);
    return toAnonymousFile(scratch(), layerTar(store, layer, { ...task, limits: NO_LIMITS }), NO_LIMITS, abort.signal);
  };
  const stop = (): void => abort.abort(task.signal?.reason);
  onAbort(task.signal, stop);
  return {
    size,
    async read(position, length) {
      const part = parts.find(({ end }) => position < end) as (typeof parts)[number];
      part.file ??= openTar(part.layer);
      return readAt(await part.file, position - part.start, Math.min(length, part.end - position));
    },
    async [Symbol.asyncDispose]() {
      offAbort(task.signal, stop);
      stop();
      await Promise.allSettled(parts.map(async ({ file }) => (await file)?.close()));
    },
  };
}
