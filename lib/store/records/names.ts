// Names. A file in names/ says who has a name now; an object's names.json lists those that it has ever been given.
// A name counts only where both agree, so moving one does not touch the object that loses it.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError, operation } from '../../common/errors.js';
import { expectString } from '../../common/expect.js';
import { printable, quote } from '../../common/text.js';
import { expandReference, normalizeReference } from '../../oci/reference.js';
import type { Store } from '../store.js';
import { Plan } from '../transactions/journal.js';
import { readRecord, unlessDamaged } from './record-file.js';
import { requireOwn } from './records.js';
import { isId, type Key, type ObjectKind } from './schema.js';

export const NAMES_FILE = 'names.json';
const MAX_NAME_LENGTH = 4096;

/** Any text that is safe to show. */
export function checkFreeName(what: string, name: string): string {
  if (expectString('name', name) !== '' && name.length <= MAX_NAME_LENGTH && printable(name) === name) return name;
  const rule = `a name is 1 to ${MAX_NAME_LENGTH} characters, none of them a control character`;
  throw new OvermountError('INVALID_NAME', `${quote(name)} is not a valid ${what} name: ${rule}`);
}

/** What the option `name` gives: none, one or several. */
export function namesFrom(kind: ObjectKind, name: string | readonly string[] | undefined): string[] {
  return [name ?? []].flat().map((each) => normalizeName(kind, each));
}

/** A name as it is stored. An image's is a full reference; any other is free text. */
export function normalizeName(kind: ObjectKind, name: string): string {
  return kind === 'image' ? normalizeReference(expectString('name', name)) : checkFreeName(kind, name);
}

export function indexPath(store: Store, kind: ObjectKind, name: string): string {
  return store.path('names', `${kind}-${hexOf(digestOf(name))}`);
}

function historyPath(store: Store, { kind, id }: Key): string {
  return join(store.directory(kind, id), NAMES_FILE);
}

export async function history(store: Store, key: Key): Promise<string[]> {
  const isValid = ({ names }: Record<string, unknown>) =>
    Array.isArray(names) && names.every((n) => typeof n === 'string');
  return (await readRecord<{ names: string[] }>(historyPath(store, key), isValid))?.names ?? [];
}

export function formatHistory(names: readonly string[]): string {
  return JSON.stringify({ names: [...new Set(names)] });
}

/** What a file of names/ says. */
export async function readIndex(path: string): Promise<{ name: string; id: string } | undefined> {
  const [, id, name] = /^(.*)\n(.*)\n$/.exec((await ifExists(readFile(path, 'utf8'))) ?? '') ?? [];
  return isId(id) && name !== undefined ? { id, name } : undefined;
}

async function indexed(store: Store, kind: ObjectKind, name: string): Promise<string | undefined> {
  return (await readIndex(indexPath(store, kind, name)))?.id;
}

/** The ID of the object that has exactly this name. If its own list is damaged, the index decides. */
export async function ownerOf(store: Store, kind: ObjectKind, name: string): Promise<string | undefined> {
  const id = await indexed(store, kind, name);
  return id !== undefined && ((await unlessDamaged(history(store, { kind, id })))?.includes(name) ?? true)
    ? id
    : undefined;
}

/** The stored name that a caller's spelling stands for, and its owner. The store's own names hide those of others. */
export async function resolveName(store: Store, kind: ObjectKind, text: string) {
  for (const home of [undefined, ...store.additional]) {
    for (const name of kind === 'image' ? expandReference(text) : [text]) {
      const id = await (home ? home.owner(kind, name) : ownerOf(store, kind, name));
      if (id !== undefined) return { name, id };
    }
  }
  return undefined;
}

export async function currentNames(store: Store, key: Key): Promise<string[]> {
  const current: string[] = [];
  for (const name of await history(store, key))
    if ((await indexed(store, key.kind, name)) === key.id) current.push(name);
  return current;
}

/**
 * Plans giving normalized names to an object. `known` is its list so far. A container's name is never taken from it;
 * those of images and layers move, as tags do.
 */
export async function planNames(
  store: Store,
  plan: Plan,
  key: Key,
  names: readonly string[],
  known: readonly string[],
) {
  if (!names.every((name) => known.includes(name)))
    await plan.write(historyPath(store, key), formatHistory([...known, ...names]));
  for (const name of new Set(names)) {
    const owner = key.kind === 'container' ? await ownerOf(store, key.kind, name) : undefined;
    if (owner !== undefined && owner !== key.id) {
      throw new OvermountError('NAME_IN_USE', `the name ${quote(name)} is taken by container ${owner}; choose another`);
    }
    if ((await indexed(store, key.kind, name)) !== key.id)
      await plan.write(indexPath(store, key.kind, name), `${key.id}\n${name}\n`);
  }
}

/** The names of one layer, image or container. An image's are kept in full: `app` is `docker.io/library/app:latest`. */
export class Names {
  readonly #store: Store;
  readonly #key: Key;

  /** @internal */
  constructor(store: Store, key: Key) {
    this.#store = store;
    this.#key = key;
  }

  /** Lists the names in the order in which they were first given. */
  list(): Promise<string[]> {
    return operation('names.list', async () => {
      await this.#store.settled();
      const [store, key] = [this.#store, this.#key];
      const names = new Set(await currentNames(store, key));
      for (const home of store.additional) {
        for (const name of await home.names(key))
          if ((await resolveName(store, key.kind, name))?.id === key.id) names.add(name);
      }
      return [...names];
    });
  }

  /** Lists the names that the object once had. */
  former(): Promise<string[]> {
    return operation('names.former', async () => {
      const current = await this.list();
      return (await history(this.#store, this.#key)).filter((name) => !current.includes(name));
    });
  }

  /**
   * Adds names. If another image or layer has one of them, it loses that name. A name that another container has is an
   * error.
   */
  add(...names: string[]): Promise<void> {
    return this.#change('names.add', names, () => []);
  }

  /** Like `add`, but also drops every other name. */
  set(...names: string[]): Promise<void> {
    return this.#change('names.set', names, (own, added) => own.filter((name) => !added.includes(name)));
  }

  /** Removes names. If the object lacks one of them, this fails and removes none. */
  remove(...names: string[]): Promise<void> {
    const { kind, id } = this.#key;
    const stored = (name: string, own: string[]): string => {
      const candidates = kind === 'image' ? expandReference(expectString('name', name)) : [expectString('name', name)];
      const found = candidates.find((candidate) => own.includes(candidate));
      if (found !== undefined) return found;
      throw new OvermountError('TAG_DOES_NOT_EXIST', `${kind} ${id} has no name ${quote(name)}`);
    };
    return this.#change('names.remove', [], (own) => names.map((name) => stored(name, own)));
  }

  #change(name: string, names: string[], toDrop: (own: string[], added: string[]) => string[]): Promise<void> {
    const [store, key] = [this.#store, this.#key];
    return operation(name, async () => {
      const added = names.map((each) => normalizeName(key.kind, each));
      await store.locked(async () => {
        await requireOwn(store, key);
        await using plan = new Plan(store);
        await planNames(store, plan, key, added, await history(store, key));
        for (const dropped of toDrop(await currentNames(store, key), added))
          plan.remove(indexPath(store, key.kind, dropped));
        await plan.commit({ frees: added.length === 0 });
      });
    });
  }
}
