// Removing is a rename into tmp/ under the lock, which needs no free space, and the slow deletion afterwards.

import { dirname } from 'node:path';
import { OvermountError, systemCode, tolerate } from '../../common/errors.js';
import { expectBoolean } from '../../common/expect.js';
import { quote } from '../../common/text.js';
import { removeGuard } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { removeTree } from '../../sys/io/batch.js';
import { type MountEntry, readMountTable } from '../../sys/mounts/mount-table.js';
import { Scratch } from '../../sys/mounts/scratch.js';
import { isMountedAnywhere, mountPathOf } from '../mounts/hold-files.js';
import { releaseHold } from '../mounts/holds.js';
import { findOutsideUse, type OutsideUse, retryWhileInUse } from '../mounts/outside-users.js';
import { currentNames, indexPath } from '../records/names.js';
import { unlessDamaged } from '../records/record-file.js';
import { findRecord, hasObject, type LayerRecord, sameKey } from '../records/records.js';
import { referrersOf, refPath, targetsOf } from '../records/refs.js';
import type { Key } from '../records/schema.js';
import type { Store } from '../store.js';
import { Plan } from './journal.js';
import { isImageLeased } from './lease.js';

const MAX_USERS_NAMED = 5;
const LEASED = 'another operation is using it; try again when that ends';

/** The options for removing a container, an image or a layer. */
export interface RemoveOptions {
  /**
   * Unmount it first, even if others are using it or it is busy. A process that still runs in it loses its files.
   * Default: false.
   */
  force?: boolean;
}

interface RemovalSettings {
  force?: boolean;
  /** Nothing will be removed, so a mount is only noted, in `mounted`. */
  dryRun?: boolean;
  onUse?: (use: OutsideUse) => void;
}

export async function describe(store: Store, key: Key): Promise<string> {
  const [name] = (await unlessDamaged(currentNames(store, key))) ?? [];
  return `${key.kind} ${name ?? key.id}`;
}

/** One change that removes objects. Everything but disposal, which deletes their files, needs the store's lock. */
export class Removal implements AsyncDisposable {
  /** What has been taken, in order. */
  readonly taken: Key[] = [];
  /** In a dry run, the layers that would have to be unmounted. */
  readonly mounted = new Set<string>();
  readonly #store: Store;
  readonly #settings: RemovalSettings;
  readonly #toDelete: Scratch[] = [];
  readonly #leftovers: string[] = [];
  #mounts: Promise<MountEntry[]> | undefined;

  constructor(store: Store, settings: RemovalSettings = {}) {
    this.#store = store;
    this.#settings = settings;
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
    if (key.kind !== 'layer') return key.kind === 'image' && isImageLeased(store, key.id) ? LEASED : undefined;
    // Leases are only taken under the store's lock, so if none is held now, none will be.
    using unleased = Lock.try(store.directory('layer', key.id));
    if (!unleased) return LEASED;
    return this.mountOf(key.id, false);
  }

  /** Who has a layer mounted. It is `leased` if someone may be mounting it now, and then the kernel cannot be asked. */
  async mountOf(id: string, leased: boolean): Promise<string | undefined> {
    const { force, dryRun, onUse } = this.#settings;
    if (dryRun) return void this.mounted.add(id);
    if (await isMountedAnywhere(this.#store, id, !leased)) return 'it is mounted; unmount it first, or use force';
    const use = force || leased ? undefined : await findOutsideUse(this.#store, id);
    if (use) onUse?.(use);
    return use && `it is ${use.reason}; stop that first, or use force`;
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
    if (this.#settings.force && (await findOutsideUse(this.#store, id))) return undefined;
    this.take(key);
    return record;
  }

  /** Takes sealed layers, from `top` down, until one is named, still in use, or among `kept`. */
  async prune(top: string | undefined, kept?: ReadonlySet<string | undefined>): Promise<void> {
    // Force is for the object that was named, not for others' mounts of the layers beneath it.
    if (this.#settings.dryRun) return;
    for (let id = top; id !== undefined && !kept?.has(id); ) id = (await this.takeIfUnused(id))?.parent;
  }

  /** Adds the steps to a plan. The objects go first, so that whatever is left undone is only litter. */
  async addTo(plan: Plan): Promise<void> {
    const store = this.#store;
    const litter: string[] = [];
    for (const key of this.taken) {
      const [directory, path] = [store.directory(key.kind, key.id), store.temporaryPath()];
      this.#toDelete.push(new Scratch(path, await Lock.acquire(directory)));
      plan.move(directory, path);
      for (const name of (await unlessDamaged(currentNames(store, key))) ?? [])
        litter.push(indexPath(store, key.kind, name));
      for (const target of await targetsOf(store, key, await unlessDamaged(findRecord(store, key.kind, key.id)))) {
        litter.push(refPath(store, target, key), dirname(refPath(store, target, key)));
      }
      if (key.kind === 'layer') await removeGuard(mountPathOf(store, key.id));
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
    if (layers.length > 0) await this.#store.driver.mounter?.release(async () => layers).catch(note);
    for (const item of this.#toDelete.splice(0)) {
      await this.#store.driver.discard(item.path).catch(note);
      // After a forced removal, a process may still be writing there. gc removes the rest.
      await item[Symbol.asyncDispose]().catch(
        (error) => (this.#settings.force && systemCode(error) === 'ENOTEMPTY') || note(error),
      );
    }
    for (const path of this.#leftovers.splice(0)) await removeTree(path).catch(note);
    if (failures.length > 0) throw failures[0];
  }
}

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

type Choose = (removal: Removal) => Promise<void>;

/** Unmounts what `choose` would take, unless something else keeps that from being removed. */
export async function evict(store: Store, choose: Choose, signal: AbortSignal | undefined): Promise<void> {
  const dryRun = new Removal(store, { dryRun: true });
  await store.locked(() => choose(dryRun), signal);
  for (const id of dryRun.mounted)
    await releaseHold(store, id, undefined, { force: true, lazy: true, everywhere: true });
}

/** Runs `choose` under the lock, perhaps more than once, removes what it has taken, and gives that. */
export async function removeObjects(
  store: Store,
  choose: Choose,
  { force = false, signal }: RemoveOptions & { signal?: AbortSignal | undefined } = {},
): Promise<Key[]> {
  if (expectBoolean('options.force', force)) await evict(store, choose, signal);
  return retryWhileInUse(async (onUse) => {
    await using removal = new Removal(store, { force, onUse });
    await store.locked(async () => {
      await choose(removal);
      await removal.commit();
    }, signal);
    return removal.taken;
  });
}
