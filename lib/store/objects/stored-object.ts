import { operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { storedBytes } from '../maintenance/usage.js';
import { Names } from '../records/names.js';
import { existsAnywhere, type Records } from '../records/records.js';
import type { Key, ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { Data, Metadata } from './data.js';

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

/**
 * What layers, images and containers have in common. Each object is only a handle: its methods read the repository, and
 * so see other processes' changes.
 */
export abstract class StoredObject {
  /** The object's ID. It is hex, unless the caller chose it for an open layer. */
  readonly id: string;
  /** When the object entered the repository. */
  readonly created: Date;
  /** The path of the additional store that the object belongs to, if any. Such an object cannot be changed. */
  readonly additionalStore: string | undefined;
  /** The names by which the object can be found. */
  readonly names: Names;
  /** A small JSON value for your own use. */
  readonly metadata: Metadata;
  /** Named data of any size for your own use. */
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
    this.metadata = new Metadata({ store, key: this.key, directory });
    this.data = new Data({ store, key: this.key, directory });
  }

  /** Gives false once any process has removed the object. */
  exists(): Promise<boolean> {
    return operation('exists', async () => {
      await storeOf(this).settled();
      return existsAnywhere(storeOf(this), this.key);
    });
  }

  /**
   * Counts the bytes that the object's own directory takes on disk. For an image or a container this excludes the
   * layers. For an object of an additional store it is 0.
   */
  diskUsage(options: Pick<TaskOptions, 'signal'> = {}): Promise<number> {
    return operation('diskUsage', async () => {
      checkOptions('storedObject.diskUsage', options, storeOf(this));
      return storedBytes(storeOf(this), storeOf(this).directory(this.key.kind, this.id), options.signal);
    });
  }
}
