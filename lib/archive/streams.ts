// Tars and compressed data as streams, with no directory involved.

import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { failureOf, OvermountError, operation, throwIfAborted } from '../common/errors.js';
import { expectOneOf, expectPath, wrongArgument } from '../common/expect.js';
import { bounded, type Limits, resolveLimits } from '../common/limits.js';
import { checkOptions } from '../common/options/check-options.js';
import { type ReadOptions, type TaskOptions, track } from '../common/progress.js';
import { toAnonymousFile, toStream } from '../common/sink.js';
import { type Chunks, Input, peek, readRange, type Source, withInput } from '../common/source.js';
import { temporarySibling } from '../common/temporary-files.js';
import type { Compression } from '../tar/compression/compression.js';
import * as codecs from '../tar/compression/compression.js';
import { decompress as decompressChunks } from '../tar/compression/decompress.js';
import { readEntries } from '../tar/entries.js';
import type { Entry } from '../tar/entry.js';
import { BLOCK, isHeader } from '../tar/header.js';
import { type OutputOptions, output } from './pack/output.js';
import { packItems } from './pack/packer.js';

/** An entry as the archive has it. Its path has not been checked, so do not hand it to `node:fs`. */
export interface ListedEntry extends Entry {
  /**
   * A file's content. For a sparse file it is the `extents` joined. It can be read until the next entry is asked for.
   */
  body: AsyncIterable<Buffer>;
}

/** Opens an input, and returns its decompressed bytes. */
export async function* plainChunks(input: Input, limits: Limits, options: TaskOptions = {}): Chunks {
  await input.open();
  const subject = { phase: 'read', id: input.path ?? 'archive', total: input.size } as const;
  yield* (await decompressChunks(input, { subject, limits, signal: options.signal, onProgress: options.onProgress }))
    .chunks;
}

/** Takes over a source, and closes it if the limits are not valid. */
function inputAndLimits(source: Source, { signal, limits }: ReadOptions): [Input, Limits] {
  return withInput(source, signal, (input) => [input, resolveLimits(limits)]);
}

/** Gives the entries of a tar, compressed or not. Nothing is written. */
export function list(source: Source, options: ReadOptions = {}): AsyncIterableIterator<ListedEntry> {
  checkOptions('list', options);
  const [opened, limits] = inputAndLimits(source, options);
  async function* copies(body: Chunks): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of body) yield Buffer.from(chunk);
    } catch (error) {
      broken = failureOf('list', error);
      throw broken;
    }
  }
  /** A failure inside a body ends the listing too, even if the caller catches it there. */
  let broken: unknown;
  async function* entries(): AsyncGenerator<ListedEntry> {
    try {
      await using input = opened;
      for await (const { entry, body } of readEntries(plainChunks(input, limits, options), limits)) {
        throwIfAborted(options.signal);
        yield { ...entry, body: copies(body) };
        if (broken) throw broken;
      }
    } catch (error) {
      throw failureOf('list', error);
    }
  }
  const iterator = entries();
  const end = iterator.return.bind(iterator);
  // A generator that has not started runs no clean-up of its own.
  iterator.return = (value) => opened[Symbol.asyncDispose]().then(() => end(value));
  return iterator;
}

/** Whether a source begins as a tar does, once decompressed. A stream is used up. */
export function isArchive(source: Source, options: ReadOptions = {}): Promise<boolean> {
  return operation('isArchive', async () => {
    checkOptions('isArchive', options);
    await using input = new Input(source, options.signal);
    try {
      const [head, all] = await peek(plainChunks(input, resolveLimits(options.limits)), BLOCK);
      for await (const _ of all) break;
      return isHeader(head);
    } catch (error) {
      if (error instanceof OvermountError && error.code === 'INVALID_ARCHIVE') return false;
      throw error;
    }
  });
}

/** Compresses any bytes. */
export function compress(
  source: Source,
  options: OutputOptions & {
    /** The format to write. */
    compression: Compression;
  },
): Readable {
  checkOptions('compress', options);
  return withInput(source, options?.signal, (input) => {
    expectOneOf('options.compression', options?.compression, codecs.COMPRESSIONS);
    return output('compress', input, options, input);
  });
}

/** Undoes gzip, zstd, xz or bzip2, whichever the bytes show. Other bytes pass through. */
export function decompress(source: Source, options: ReadOptions = {}): Readable {
  checkOptions('decompress', options);
  const [input, limits] = inputAndLimits(source, options);
  const chunks = bounded(plainChunks(input, limits, options), limits, 'the decompressed size');
  return toStream('decompress', chunks, options.signal, input);
}

/** Gives the usual ending of a tar's file name, such as `tar.gz`. */
export function extensionOf(compression: Compression): string {
  const extensions = { none: 'tar', gzip: 'tar.gz', zstd: 'tar.zst', xz: 'tar.xz', bzip2: 'tar.bz2' };
  return extensions[expectOneOf('compression', compression, codecs.COMPRESSIONS)];
}

/** Gives one tar with the entries of several, in order. Each source may be compressed in its own way. */
export function concatenate(sources: readonly Source[], options: OutputOptions & ReadOptions = {}): Readable {
  checkOptions('concatenate', options);
  if (!Array.isArray(sources as unknown)) throw wrongArgument('sources', 'an array', sources);
  const inputs = sources.map((source) => new Input(source, options.signal));
  const limits = resolveLimits(options.limits);
  async function* items() {
    for (const each of inputs) {
      await using input = each;
      yield* readEntries(plainChunks(input, limits), limits);
    }
  }
  const close = async (): Promise<void> =>
    void (await Promise.all(inputs.map((input) => input[Symbol.asyncDispose]())));
  return output('concatenate', packItems(items()), options, { [Symbol.asyncDispose]: close });
}

/**
 * Copies a source to a temporary file, to learn its size or to let its producer finish. The result can be read once.
 * The file is gone when the stream ends or is destroyed, or the process dies.
 */
export function spool(
  source: Source,
  options: ReadOptions & {
    /** The directory for the temporary file. Default: `os.tmpdir()`. */
    dir?: string;
  } = {},
): Promise<Readable & { size: number }> {
  return operation('spool', async () => {
    checkOptions('spool', options);
    await using input = new Input(source, options.signal);
    const path = temporarySibling(join(expectPath('options.dir', options.dir ?? tmpdir()), 'spool'));
    const tracked = track(input, { phase: 'read', id: input.path ?? 'archive' }, options);
    const file = await toAnonymousFile(path, tracked, resolveLimits(options.limits));
    const stream = toStream('spool', readRange(file, 0), undefined, { [Symbol.asyncDispose]: () => file.close() });
    return Object.assign(stream, { size: (await file.stat()).size });
  });
}
