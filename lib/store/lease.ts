import { Lock } from '../sys/lock.js';
import { type Located, locate } from './records.js';
import type { Store } from './store.js';

/** Keeps a layer, and so all beneath it, from being removed while it is read or built upon. */
export class Lease implements Disposable {
  readonly #lock: Lock;

  private constructor(
    readonly layer: Located,
    lock: Lock,
  ) {
    this.#lock = lock;
  }

  /** With the store's lock held. */
  static async underLock(store: Store, id: string): Promise<Lease> {
    const layer = await locate(store, id);
    return new Lease(layer, await Lock.acquire(layer.directory, { shared: true }));
  }

  static take(store: Store, id: string, signal?: AbortSignal): Promise<Lease> {
    return store.locked(() => Lease.underLock(store, id), signal);
  }

  [Symbol.dispose](): void {
    this.#lock[Symbol.dispose]();
  }
}
