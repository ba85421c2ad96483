// Removing is a rename into tmp/ under the lock, which needs no free space, and the slow deletion afterwards.
import { rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import { OvermountError } from '../errors.js';
import { removeTree } from '../sys/batch.js';
import { Lock } from '../sys/lock.js';
import { isMountedAnywhere, mountPathOf } from './holds.js';
import { currentNames, dropNames } from './names.js';
import { dependenciesOf, findRecord, type Key, removeUser, usersOf } from './records.js';
import { Staging, type Store } from './store.js';

const MAX_USERS_NAMED = 5;

async function describe(store: Store, key: Key): Promise<string> {
  const [name] = await currentNames(store, key).catch(() => []);
  return `${key.kind} ${name ?? key.id}`;
}

/** Its methods need the store's lock. Disposing of it, which does not, deletes the files. */
export class Removal implements AsyncDisposable {
  readonly #store: Store;
  readonly #trash: Staging[] = [];

  constructor(store: Store) {
    this.#store = store;
  }

  /** What keeps an object from being removed, apart from `except`. */
  async obstacle(key: Key, except?: Key): Promise<string | undefined> {
    const store = this.#store;
    const users = (await usersOf(store, key)).filter((user) => user.kind !== except?.kind || user.id !== except.id);
    if (users.length > 0) {
      const named = await Promise.all(users.slice(0, MAX_USERS_NAMED).map((user) => describe(store, user)));
      const more = users.length > MAX_USERS_NAMED ? ` and ${users.length - MAX_USERS_NAMED} more` : '';
      return `it is used by ${named.join(', ')}${more}; remove that first`;
    }
    if (key.kind !== 'layer') return undefined;
    // Leases are only taken under the store's lock, so if none is held now, none will be.
    using unleased = Lock.try(store.directory('layer', key.id));
    if (!unleased) return 'another operation is using it; try again when that ends';
    return (await isMountedAnywhere(store, key.id)) ? 'it is mounted; unmount it first' : undefined;
  }

  async refuse(key: Key, obstacle: string | undefined): Promise<void> {
    if (obstacle) throw new OvermountError('IN_USE', `cannot remove ${await describe(this.#store, key)}: ${obstacle}`);
  }

  /** Takes an object out of the store, whoever uses it. */
  async take(key: Key): Promise<void> {
    const store = this.#store;
    const record = await findRecord(store, key.kind, key.id).catch(() => undefined);
    const names = await currentNames(store, key).catch(() => []);
    const [directory, path] = [store.directory(key.kind, key.id), store.temporaryPath()];
    this.#trash.push(new Staging(path, await Lock.acquire(directory)));
    await rename(directory, path);
    await store.sync(dirname(directory));
    await dropNames(store, key.kind, names);
    for (const used of record ? dependenciesOf(key.kind, record) : []) await removeUser(store, used, key);
    if (key.kind !== 'layer') return;
    await removeTree(mountPathOf(store, key.id));
    await removeTree(store.path('holds', key.id));
  }

  /** Takes out sealed layers, from `top` down, until one is named or still in use. */
  async prune(top: string | undefined): Promise<void> {
    for (let id = top; id !== undefined; ) {
      const key = { kind: 'layer', id } as const;
      const record = await findRecord(this.#store, 'layer', id);
      if (!record?.tar || (await currentNames(this.#store, key)).length > 0 || (await this.obstacle(key))) return;
      await this.take(key);
      id = record.parent;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const results = await Promise.allSettled(this.#trash.splice(0).map((item) => item[Symbol.asyncDispose]()));
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }
}
