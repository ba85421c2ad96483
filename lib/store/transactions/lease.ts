import { mkdir } from 'node:fs/promises';
import { chainOf } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { BORROWED, type ResolvedLayer, resolveLayer } from '../records/records.js';
import type { Store } from '../store.js';

export interface LeaseOptions {
  /** Do not wait for a lazy pull. It is for a mount or a container, which is all that may be made of unverified layers. */
  provisional?: boolean;
}

/** Keeps a layer, and so all beneath it, from being removed while it is read or built upon. */
export class Lease implements Disposable {
  readonly #locks: (Disposable | undefined)[];

  private constructor(
    readonly layer: ResolvedLayer,
    locks: (Disposable | undefined)[],
  ) {
    this.#locks = locks;
  }

  /** With the store's lock held. It keeps only what is the store's own, since that lock may wait for no other. */
  static async underLock(store: Store, id: string): Promise<Lease> {
    const layer = await resolveLayer(store, id);
    const lease = new Lease(layer, layer.foreign ? [] : [await Lock.acquire(layer.directory, { shared: true })]);
    if (!chainOf(layer).some(({ foreign }) => foreign)) return lease;
    return lease.#extended(async () => {
      await mkdir(store.path(BORROWED), { recursive: true, mode: 0o700 });
      lease.#locks.push(await Lock.acquire(store.path(BORROWED), { shared: true }));
      return layer;
    });
  }

  static async take(store: Store, id: string, signal?: AbortSignal, options: LeaseOptions = {}): Promise<Lease> {
    for (;;) {
      const lease = await Lease.#take(store, id, signal);
      const { record, provisional: key } = chainOf(lease.layer).find(({ provisional }) => provisional) ?? {};
      if (!record || !key) return lease;
      const awaitPull = async (op: 'ping' | 'wait') =>
        (await import('../lazy/jobs.js')).awaitJob(store, record.id, key, op, { signal });
      if (options.provisional && !(await lease.#hidesVerified(store)))
        return lease.#extended(() => awaitPull('ping').then(() => lease.layer));
      // A pull that is stuck must remain removable.
      lease[Symbol.dispose]();
      await awaitPull('wait');
    }
  }

  static async #take(store: Store, id: string, signal: AbortSignal | undefined): Promise<Lease> {
    const lease = await store.locked(() => Lease.underLock(store, id), signal);
    const { record } = chainOf(lease.layer).find(({ foreign }) => foreign) ?? {};
    if (!record) return lease;
    return lease.#extended(async () => {
      lease.#locks.push(await record.home?.lock(record.id, signal));
      // Its owner may have removed it before we had the lock.
      return resolveLayer(store, id);
    });
  }

  /** Whether a provisional layer here stands in for an additional store's. The lowest tells, as IDs are chained. */
  async #hidesVerified(store: Store): Promise<boolean> {
    const { record } = chainOf(this.layer).findLast(({ provisional }) => provisional) as ResolvedLayer;
    try {
      return await (await import('../lazy/shadowing.js')).isLent(store, record.id);
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  async #extended(more: () => Promise<ResolvedLayer>): Promise<Lease> {
    try {
      return new Lease(await more(), this.#locks);
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  [Symbol.dispose](): void {
    for (const lock of this.#locks) lock?.[Symbol.dispose]();
  }
}
