import { stat } from 'node:fs/promises';
import { ifExists } from '../errors.js';
import { wrongArgument } from '../expect.js';
import { Names } from './names.js';
import type { Key } from './records.js';
import type { Kind, Store } from './store.js';

const stores = new WeakMap<object, Store>();

/** Ties a public object to its store without showing the store. */
export function bind(object: object, store: Store): void {
  stores.set(object, store);
}

export function storeOf(object: object): Store {
  const store = stores.get(object);
  if (!store) throw wrongArgument('the argument', 'a repository, or something from one', object);
  return store;
}

/** What layers, images and containers have in common. An object is a handle: the repository holds the truth. */
export abstract class StoredObject {
  readonly id: string;
  /** When it entered the repository. */
  readonly created: Date;
  readonly names: Names;
  /** @internal */
  readonly key: Key;

  /** @internal */
  constructor(store: Store, kind: Kind, record: { id: string; created: string }) {
    bind(this, store);
    this.id = record.id;
    this.created = new Date(record.created);
    this.key = { kind, id: record.id };
    this.names = new Names(store, this.key);
  }

  /** False once it has been removed, by any process. */
  async exists(): Promise<boolean> {
    return (await ifExists(stat(storeOf(this).directory(this.key.kind, this.id)))) !== undefined;
  }
}
