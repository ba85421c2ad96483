import { tolerate } from '../../common/errors.js';
import { Lock } from '../../sys/files/lock.js';
import { Scratch } from '../../sys/mounts/scratch.js';
import type { Store } from '../store.js';
import type { Plan } from '../transactions/journal.js';

/** A directory that a plan removes. Its files are deleted on disposal, after the store's lock is released. */
export class PendingRemoval implements AsyncDisposable {
  readonly #store: Store;
  #item: Scratch | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Adds the step, and gives the directory's new path. Undefined if someone has the directory locked. */
  take(plan: Plan, directory: string): string | undefined {
    const lock = Lock.try(directory);
    if (!lock) return undefined;
    this.#item = new Scratch(this.#store.temporaryPath(), lock);
    plan.move(directory, this.#item.path);
    return this.#item.path;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const item = this.#item;
    if (!item) return;
    await this.#store.driver.discard(item.path);
    // After a forced removal, a process may still be writing there. gc removes the rest.
    await item[Symbol.asyncDispose]().catch(tolerate('ENOTEMPTY'));
  }
}
