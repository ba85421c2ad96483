import { operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { storedBytes } from '../maintenance/usage.js';
import { Names } from '../records/names.js';
import { existsAnywhere, type Records } from '../records/records.js';
import type { Key, ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { Data } from './data.js';
import { Metadata } from './metadata.js';

const stores = new WeakMap<object, Store>();

/** Ties a public object to its store without showing the store. */
export function bind(object: object, store: Store): void {
  stores.set(object, store);
}

/** Undefined for anything that is not from a repository. */
export const findStore = (object: object): Store | undefined => stores.get(object);

export function storeOf(object: object): Store {
  const store = stores.get(object);
  if (!store) throw wrongArgument('the argument', 'a repository, or something from one', object);
  return store;
}

/** What layers, images and containers have in common. An object is a handle: the repository holds the truth. */
export abstract class StoredObject {
  /** Hex, unless the caller chose it for an open layer. */
  readonly id: string;
  /** When it entered the repository. */
  readonly created: Date;
  /** The path of the additional store that it belongs to, if any. Such an object cannot be changed. */
  readonly additionalStore: string | undefined;
  /** Any number of names, by which it can be found. */
  readonly names: Names;
  /** One small JSON value of the caller's. */
  readonly metadata: Metadata;
  /** Named streams of the caller's, of any size. */
  readonly data: Data;
  /** @internal */
  readonly key: Key;

  /** @internal */
  constructor(store: Store, kind: ObjectKind, record: Records[ObjectKind]) {
    bind(this, store);
    this.id = record.id;
    this.created = new Date(record.created);
    this.key = { kind, id: record.id };
    this.names = new Names(store, this.key);
    this.additionalStore = record.home?.path;
    const directory = (): string => record.home?.directory(this.key) ?? store.directory(kind, this.id);
    this.metadata = new Metadata(store, this.key, directory);
    this.data = new Data(store, this.key, directory);
  }

  /** False once it has been removed, by any process. */
  exists(): Promise<boolean> {
    return operation('exists', async () => {
      await storeOf(this).settled();
      return existsAnywhere(storeOf(this), this.key);
    });
  }

  /** The bytes that its own directory takes on disk: for an image or a container, without any layer. 0 in an additional store. */
  diskUsage(options: Pick<TaskOptions, 'signal'> = {}): Promise<number> {
    return operation('diskUsage', async () => {
      checkOptions('storedObject.diskUsage', options, storeOf(this));
      return storedBytes(storeOf(this), storeOf(this).directory(this.key.kind, this.id), options.signal);
    });
  }
}
