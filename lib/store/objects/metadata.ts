import { join } from 'node:path';
import { isPromise } from 'node:util/types';
import { OvermountError, operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { readRecord } from '../records/record-file.js';
import { requireOwn } from '../records/records.js';
import type { Key } from '../records/schema.js';
import type { Store } from '../store.js';

export const METADATA_FILE = 'metadata.json';
const MAX_BYTES = 2 ** 20;

/** One small JSON value that belongs to a layer, an image or a container. */
export class Metadata {
  readonly #store: Store;
  readonly #key: Key;
  readonly #directory: () => string;

  /** @internal */
  constructor(store: Store, key: Key, directory: () => string) {
    this.#directory = directory;
    this.#store = store;
    this.#key = key;
  }

  /** Gives the value, or undefined if none has been set. */
  get(): Promise<unknown> {
    return operation(
      'metadata.get',
      async () => (await readRecord<{ value?: unknown }>(join(this.#directory(), METADATA_FILE), () => true))?.value,
    );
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
      // It runs under the store's lock, where waiting for anything else could be for ever.
      if (isPromise(value)) throw wrongArgument('change', 'synchronous', change);
      return value;
    });
  }

  #change<T>(name: string, next: () => Promise<T>): Promise<T> {
    const store = this.#store;
    return operation(name, () =>
      store.locked(async () => {
        await requireOwn(store, this.#key);
        const value = await next();
        const text = JSON.stringify({ value });
        if (value !== undefined && text === '{}') throw wrongArgument('the metadata', 'a JSON value', value);
        if (Buffer.byteLength(text) > MAX_BYTES) {
          throw new OvermountError(
            'LIMIT_EXCEEDED',
            `metadata is at most ${MAX_BYTES} bytes of JSON; store more as data`,
          );
        }
        await store.replaceFile(join(store.directory(this.#key.kind, this.#key.id), METADATA_FILE), text);
        return value;
      }),
    );
  }
}
