import { mkdir } from 'node:fs/promises';
import { chainOf } from '../drivers/driver.js';
import { Lock } from '../sys/lock.js';
import { BORROWED, type Located, locate } from './records.js';
import type { Store } from './store.js';

/** Keeps a layer, and so all beneath it, from being removed while it is read or built upon. */
export class Lease implements Disposable {
  readonly #locks: (Disposable | undefined)[];

  private constructor(
    readonly layer: Located,
    locks: (Disposable | undefined)[],
  ) {
    this.#locks = locks;
  }

  /** With the store's lock held. */
  static async underLock(store: Store, id: string, signal?: AbortSignal): Promise<Lease> {
    const layer = await locate(store, id);
    const locks: (Disposable | undefined)[] = [];
    const lease = new Lease(layer, locks);
    if (!layer.foreign) locks.push(await Lock.acquire(layer.directory, { shared: true }));
    const { record } = chainOf(layer).find(({ foreign }) => foreign) ?? {};
    if (!record) return lease;
    try {
      await mkdir(store.path(BORROWED), { recursive: true, mode: 0o700 });
      locks.push(await Lock.acquire(store.path(BORROWED), { shared: true }));
      locks.push(await record.home?.lock(record.id, signal));
      // Its owner may have removed it before we had the lock.
      return new Lease(await locate(store, id), locks);
    } catch (error) {
      lease[Symbol.dispose]();
      throw error;
    }
  }

  static take(store: Store, id: string, signal?: AbortSignal): Promise<Lease> {
    return store.locked(() => Lease.underLock(store, id, signal), signal);
  }

  [Symbol.dispose](): void {
    for (const lock of this.#locks) lock?.[Symbol.dispose]();
  }
}
