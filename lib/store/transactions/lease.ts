import { mkdir } from 'node:fs/promises';
import { ifExists } from '../../common/errors.js';
import { chainOf } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { BORROWED, type ResolvedLayer, resolveLayer } from '../records/records.js';
import type { Store } from '../store.js';

export interface LeaseOptions {
  /** Do not wait for a lazy pull. It is for a mount or a container, which is all that may be made of unverified layers. */
  provisional?: boolean;
}

/** Not the image's directory, whose lock an older release would wait for while it holds the store's. */
const imageLockPath = (store: Store, id: string): string => `${store.directory('image', id)}/config.json`;

/** Keeps one of the store's own images from being removed. Undefined if there is no such image. */
export function leaseImage(store: Store, id: string, signal?: AbortSignal): Promise<Disposable | undefined> {
  return store.locked(() => ifExists(Lock.acquire(imageLockPath(store, id), { shared: true })), signal);
}

/** Needs the store's lock. A damaged image counts as free, so that it can be removed. */
export function isImageLeased(store: Store, id: string): boolean {
  try {
    using free = Lock.try(imageLockPath(store, id));
    return free === undefined;
  } catch {
    return false;
  }
}

/** Keeps a layer, and so all beneath it, from being removed while it is read or built upon. */
export class Lease implements Disposable {
  readonly #locks: (Disposable | undefined)[] = [];

  private constructor(public layer: ResolvedLayer) {}

  /** With the store's lock held. It keeps only what is the store's own, since that lock may wait for no other. */
  static async underLock(store: Store, id: string): Promise<Lease> {
    const layer = await resolveLayer(store, id);
    const lease = new Lease(layer);
    if (!layer.foreign) lease.#locks.push(await Lock.acquire(layer.directory, { shared: true }));
    if (!chainOf(layer).some(({ foreign }) => foreign)) return lease;
    return lease.#releaseOnError(async () => {
      await mkdir(store.path(BORROWED), { recursive: true, mode: 0o700 });
      lease.#locks.push(await Lock.acquire(store.path(BORROWED), { shared: true }));
      return lease;
    });
  }

  static async take(store: Store, id: string, signal?: AbortSignal, options: LeaseOptions = {}): Promise<Lease> {
    for (;;) {
      const lease = await store.locked(() => Lease.underLock(store, id), signal);
      await lease.#releaseOnError(() => lease.#lockForeign(store, signal));
      const { record, provisional: key } = chainOf(lease.layer).find(({ provisional }) => provisional) ?? {};
      if (!record || !key) return lease;
      const awaitPull = async (op: 'ping' | 'wait') =>
        (await import('../lazy/jobs.js')).awaitJob(store, record.id, key, op, { signal });
      if (options.provisional && !(await lease.#releaseOnError(() => lease.#hidesVerified(store)))) {
        await lease.#releaseOnError(() => awaitPull('ping'));
        return lease;
      }
      // A pull that is stuck must remain removable.
      lease[Symbol.dispose]();
      await awaitPull('wait');
    }
  }

  /** Keeps the owner of an additional store from removing the layers that it has in this chain. */
  async #lockForeign(store: Store, signal: AbortSignal | undefined): Promise<void> {
    const { record } = chainOf(this.layer).find(({ foreign }) => foreign) ?? {};
    if (!record) return;
    this.#locks.push(await record.home?.lock(record.id, signal));
    // Its owner may have removed it before we had the lock.
    this.layer = await resolveLayer(store, this.layer.record.id);
  }

  /** Whether a provisional layer here stands in for an additional store's. The lowest tells, as IDs are chained. */
  async #hidesVerified(store: Store): Promise<boolean> {
    const { record } = chainOf(this.layer).findLast(({ provisional }) => provisional) as ResolvedLayer;
    return (await import('../lazy/shadowing.js')).isLent(store, record.id);
  }

  async #releaseOnError<T>(step: () => Promise<T>): Promise<T> {
    try {
      return await step();
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  [Symbol.dispose](): void {
    for (const lock of this.#locks) lock?.[Symbol.dispose]();
  }
}
