// What users keep with a layer, an image or a container: one small JSON value, and named data of any size.
//
// An item of data is one file, data/<SHA-256 of its name>. It holds the bytes, a JSON description, and the length of that
// description, so one rename replaces the bytes and their digest together.

import { type FileHandle, open, rename, unlink } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import type { Readable } from 'node:stream';
import { isPromise } from 'node:util/types';
import { type Digest, Digester, digestOf, hexOf, isDigest } from '../../common/digest.js';
import { ifExists, OvermountError, operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { fillFile, writeAt } from '../../common/file-writer.js';
import { namesIn } from '../../common/list-directory.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { toStream } from '../../common/sink.js';
import { type Chunks, Input, readRange, type Source } from '../../common/source.js';
import { compareNames, quote } from '../../common/text.js';
import { checkFreeName } from '../records/names.js';
import { damaged, readRecord, unlessDamaged, unlessGone } from '../records/record-file.js';
import { requireOwn } from '../records/records.js';
import type { Key } from '../records/schema.js';
import type { Store } from '../store.js';

/** The object that the data belongs to. */
interface Owner {
  store: Store;
  key: Key;
  /** Where to read from, which may be in an additional store. */
  directory(): string;
}

/** One item of an object's `data`. */
export interface DataInfo {
  /** The item's name. */
  name: string;
  /** Its length in bytes. */
  size: number;
  /** The digest of its bytes. */
  digest: Digest;
}

const MAX_DESCRIPTION = 2 ** 15;
const fileNameOf = (name: string): string => hexOf(digestOf(name));

async function describe(file: FileHandle, path: string): Promise<DataInfo> {
  const { size } = await file.stat();
  const length = Math.min(size, MAX_DESCRIPTION);
  const { buffer } = await file.read(Buffer.alloc(length), 0, length, size - length);
  try {
    const described = buffer.readUInt32LE(length - 4);
    const info = JSON.parse(buffer.toString('utf8', length - 4 - described, length - 4)) as DataInfo;
    if (isDigest(info.digest) && info.size === size - 4 - described && fileNameOf(info.name) === basename(path))
      return info;
  } catch {
    // Reported below, like any other description that does not fit.
  }
  throw damaged(path, 'is not a whole item of data');
}

async function statItem(path: string): Promise<DataInfo | undefined> {
  await using file = await ifExists(open(path));
  return file && (await describe(file, path));
}

export const DATA_FOLDER = 'data';

export function dataFolder(store: Store, { kind, id }: Key): string {
  return join(store.directory(kind, id), DATA_FOLDER);
}

/** Fails at the end if the bytes are not those that were written. */
export async function* readItem(path: string, missing: () => Error): Chunks {
  await using file = await ifExists(open(path));
  if (!file) throw missing();
  const { name, size, digest } = await describe(file, path);
  const digester = new Digester();
  yield* digester.tap(readRange(file, 0, size));
  if (digester.digest !== digest) throw damaged(path, `no longer holds the data ${quote(name)}`);
}

/** Named data of any size, such as signatures or logs, that belongs to a layer, an image or a container. */
export class Data {
  readonly #owner: Owner;

  /** @internal */
  constructor(owner: Owner) {
    this.#owner = owner;
  }

  /** Lists the items, sorted by name. A damaged item is left out. */
  list(): Promise<DataInfo[]> {
    return operation('data.list', async () => {
      const folder = join(this.#owner.directory(), DATA_FOLDER);
      const all: DataInfo[] = [];
      for (const name of await namesIn(folder)) {
        const info = await unlessDamaged(statItem(join(folder, name)));
        if (info) all.push(info);
      }
      return all.sort((a, b) => compareNames(a.name, b.name));
    });
  }

  /** Describes an item, or gives undefined if there is none of that name. */
  stat(name: string): Promise<DataInfo | undefined> {
    return operation('data.stat', async () => statItem(this.#path(name)));
  }

  /**
   * Reads an item. The stream fails with `NOT_FOUND` if there is no such item, and at its end with `DAMAGED` if the
   * digest is wrong.
   */
  read(name: string, options: Pick<TaskOptions, 'signal'> = {}): Readable {
    checkOptions('data.read', options, this.#owner.store);
    const { kind, id } = this.#owner.key;
    const missing = (): Error => new OvermountError('NOT_FOUND', `${kind} ${id} has no data named ${quote(name)}`);
    return toStream('data.read', readItem(this.#path(name), missing), options.signal);
  }

  /**
   * Creates or replaces an item, completely or not at all. As everywhere, a source that is a string is a file's path.
   */
  write(name: string, source: Source, options: TaskOptions = {}): Promise<DataInfo> {
    const { store, key } = this.#owner;
    return operation('data.write', async () => {
      checkOptions('data.write', options, store);
      await using input = new Input(source, options.signal);
      const path = this.#path(name, dataFolder(store, key));
      await input.open();
      await using staging = await store.stage(options.signal);
      const [staged, digester] = [join(staging.path, 'item'), new Digester()];
      await using file = await open(staged, 'wx', store.modes.file);
      await fillFile(file, digester.tap(track(input, { phase: 'write', id: name, total: input.size }, options)));
      const info = { name, size: digester.size, digest: digester.digest };
      const description = Buffer.from(`${JSON.stringify(info)}    `);
      description.writeUInt32LE(description.length - 4, description.length - 4);
      await writeAt(file, description, info.size);
      await store.sync(staged);
      await store.locked(async () => {
        await requireOwn(store, key);
        await store.makeDirectory(dirname(path));
        await rename(staged, path);
        await store.sync(dirname(path));
      }, options.signal);
      return info;
    });
  }

  /** Removes an item, and gives false if there was none. */
  remove(name: string): Promise<boolean> {
    const { store, key } = this.#owner;
    return operation('data.remove', async () => {
      const path = this.#path(name, dataFolder(store, key));
      await unlessGone(requireOwn(store, key));
      return (await ifExists(unlink(path).then(() => store.sync(dirname(path)).then(() => true)))) ?? false;
    });
  }

  #path(name: string, folder = join(this.#owner.directory(), DATA_FOLDER)): string {
    return join(folder, fileNameOf(checkFreeName('data', name)));
  }
}

export const METADATA_FILE = 'metadata.json';
const MAX_METADATA_BYTES = 2 ** 20;

/** One small JSON value that belongs to a layer, an image or a container. */
export class Metadata {
  readonly #owner: Owner;

  /** @internal */
  constructor(owner: Owner) {
    this.#owner = owner;
  }

  /** Gives the value, or undefined if none has been set. */
  get(): Promise<unknown> {
    return operation('metadata.get', async () => {
      const path = join(this.#owner.directory(), METADATA_FILE);
      return (await readRecord<{ value?: unknown }>(path, () => true))?.value;
    });
  }

  /** Replaces the value. `undefined` clears it. */
  async set(value: unknown): Promise<void> {
    await this.#change('metadata.set', async () => value);
  }

  /**
   * Replaces the value with what `change` returns, and gives the new value. No update by another process is lost.
   * `change` must be synchronous.
   */
  update<T>(change: (value: T | undefined) => T): Promise<T> {
    return this.#change('metadata.update', async () => {
      const value = change((await this.get()) as T | undefined);
      // It runs under the store's lock, so waiting for anything else could deadlock.
      if (isPromise(value)) throw wrongArgument('change', 'synchronous', change);
      return value;
    });
  }

  #change<T>(name: string, next: () => Promise<T>): Promise<T> {
    const { store, key } = this.#owner;
    return operation(name, () =>
      store.locked(async () => {
        await requireOwn(store, key);
        const value = await next();
        const text = JSON.stringify({ value });
        if (value !== undefined && text === '{}') throw wrongArgument('the metadata', 'a JSON value', value);
        if (Buffer.byteLength(text) > MAX_METADATA_BYTES) {
          throw new OvermountError(
            'LIMIT_EXCEEDED',
            `metadata is at most ${MAX_METADATA_BYTES} bytes of JSON; store more as data`,
          );
        }
        await store.replaceFile(join(store.directory(key.kind, key.id), METADATA_FILE), text);
        return value;
      }),
    );
  }
}
