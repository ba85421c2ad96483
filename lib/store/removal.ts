// Removing is a rename into tmp/ under the lock, which needs no free space, and the slow deletion afterwards.

import { dirname } from 'node:path';
import { OvermountError } from '../errors.js';
import { removeTree } from '../sys/batch.js';
import { Lock } from '../sys/lock.js';
import { type MountEntry, readMountTable } from '../sys/mount-table.js';
import { Scratch } from '../sys/scratch.js';
import { quote } from '../text.js';
import { isMountedAnywhere, mountPathOf } from './holds.js';
import { Plan } from './journal.js';
import { currentNames, indexPath } from './names.js';
import { unlessDamaged } from './record-file.js';
import { findRecord, hasObject, type Key, type LayerRecord, sameKey } from './records.js';
import { referrersOf, refPath, targetsOf } from './refs.js';
import type { Store } from './store.js';

const MAX_USERS_NAMED = 5;
export const MOUNTED = 'it is mounted, or still open after a lazy unmount; unmount it first';

export async function describe(store: Store, key: Key): Promise<string> {
  const [name] = (await unlessDamaged(currentNames(store, key))) ?? [];
  return `${key.kind} ${name ?? key.id}`;
}

/** One change that removes objects. Everything but disposal, which deletes their files, needs the store's lock. */
export class Removal implements AsyncDisposable {
  /** What has been taken, in order. */
  readonly taken: Key[] = [];
  readonly #store: Store;
  readonly #trash: Scratch[] = [];
  readonly #leftovers: string[] = [];
  #mounts: Promise<MountEntry[]> | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** What keeps an object from being removed along with those already taken. */
  async obstacle(key: Key): Promise<string | undefined> {
    const store = this.#store;
    const users = (await referrersOf(store, key)).filter((user) => !this.taken.some((each) => sameKey(each, user)));
    if (users.length === 0) return this.activity(key);
    const named = await Promise.all(users.slice(0, MAX_USERS_NAMED).map((user) => describe(store, user)));
    const more = users.length > MAX_USERS_NAMED ? ` and ${users.length - MAX_USERS_NAMED} more` : '';
    return `it is used by ${named.join(', ')}${more}; remove that first`;
  }

  /** What is going on in an object, whoever depends on it. */
  async activity(key: Key): Promise<string | undefined> {
    const store = this.#store;
    const own = [store.directory(key.kind, key.id), ...(key.kind === 'container' ? [store.runDirectory(key.id)] : [])];
    this.#mounts ??= readMountTable();
    const inner = (await this.#mounts).find(({ target }) => own.some((path) => `${target}/`.startsWith(`${path}/`)));
    if (inner) return `something is mounted inside it, on ${quote(inner.target)}; unmount that first`;
    if (key.kind !== 'layer') return undefined;
    // Leases are only taken under the store's lock, so if none is held now, none will be.
    using unleased = Lock.try(store.directory('layer', key.id));
    if (!unleased) return 'another operation is using it; try again when that ends';
    return (await isMountedAnywhere(store, key.id, true)) ? MOUNTED : undefined;
  }

  async refuse(key: Key, obstacle: string | undefined): Promise<void> {
    if (obstacle) throw new OvermountError('IN_USE', `cannot remove ${await describe(this.#store, key)}: ${obstacle}`);
  }

  /** Takes an object, if it is there, or fails with what keeps it. `subject` is what the message speaks of. */
  async takeOrRefuse(key: Key, subject = key): Promise<boolean> {
    if (!(await hasObject(this.#store, key))) return false;
    await this.refuse(subject, await this.obstacle(key));
    this.take(key);
    return true;
  }

  /** Marks an object for removal, whoever uses it. Users must be taken before what they use. */
  take(key: Key): void {
    this.taken.push(key);
  }

  /** Takes a sealed layer unless it is named or in use, and then gives its record. */
  async takeIfUnused(id: string): Promise<LayerRecord | undefined> {
    const key = { kind: 'layer', id } as const;
    const record = await unlessDamaged(findRecord(this.#store, 'layer', id));
    const names = record?.tar && (await unlessDamaged(currentNames(this.#store, key)));
    if (names?.length !== 0 || (await this.obstacle(key))) return undefined;
    this.take(key);
    return record;
  }

  /** Takes sealed layers, from `top` down, until one is named or still in use. */
  async prune(top: string | undefined): Promise<void> {
    for (let id = top; id !== undefined; ) id = (await this.takeIfUnused(id))?.parent;
  }

  /** Adds the steps to a plan. The objects go first, so that whatever is left undone is only litter. */
  async addTo(plan: Plan): Promise<void> {
    const store = this.#store;
    const litter: string[] = [];
    for (const key of this.taken) {
      const [directory, path] = [store.directory(key.kind, key.id), store.temporaryPath()];
      this.#trash.push(new Scratch(path, await Lock.acquire(directory)));
      plan.move(directory, path);
      for (const name of (await unlessDamaged(currentNames(store, key))) ?? [])
        litter.push(indexPath(store, key.kind, name));
      for (const target of await targetsOf(store, key, await unlessDamaged(findRecord(store, key.kind, key.id)))) {
        litter.push(refPath(store, target, key), dirname(refPath(store, target, key)));
      }
      if (key.kind === 'layer') litter.push(mountPathOf(store, key.id), store.path('holds', key.id));
      if (key.kind === 'container') this.#leftovers.push(store.runDirectory(key.id));
    }
    for (const path of litter) plan.remove(path);
  }

  async commit(): Promise<void> {
    await using plan = new Plan(this.#store);
    await this.addTo(plan);
    await plan.commit({ frees: true }).catch((error) => {
      this.#leftovers.length = 0;
      throw error;
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const failures: unknown[] = [];
    const note = (error: unknown): number => failures.push(error);
    // After an outside umount, the driver may still have these open.
    const layers = this.taken.filter(({ kind }) => kind === 'layer').map(({ id }) => id);
    if (layers.length > 0) await this.#store.driver.release?.(async () => layers).catch(note);
    for (const item of this.#trash.splice(0)) {
      await this.#store.driver.discard?.(item.path).catch(note);
      await item[Symbol.asyncDispose]().catch(note);
    }
    for (const path of this.#leftovers.splice(0)) await removeTree(path).catch(note);
    if (failures.length > 0) throw failures[0];
  }
}

/** Runs `choose` under the lock, removes what it has taken, and gives that. */
export async function removeObjects(store: Store, choose: (removal: Removal) => Promise<void>, signal?: AbortSignal) {
  await using removal = new Removal(store);
  await store.locked(async () => {
    await choose(removal);
    await removal.commit();
  }, signal);
  return removal.taken;
}
