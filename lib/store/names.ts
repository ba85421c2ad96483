// Names. A file in names/ says who has a name now; an object's names.json lists those that it has ever been given.
// A name counts only where both agree, so moving one is a single rename, and a crash leaves nothing half-named.
import { readFile, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { digestOf, hexOf } from '../digest.js';
import { ifExists, OvermountError, operation } from '../errors.js';
import { expectString } from '../expect.js';
import { expandReference, normalizeReference } from '../oci/reference.js';
import { printable, quote } from '../text.js';
import { getRecord, type Key } from './records.js';
import { isId, type Kind, readRecord, type Store } from './store.js';

const MAX_NAME_LENGTH = 4096;

/** A name as it is stored. An image's is a full reference; any other is free text. */
export function normalizeName(kind: Kind, name: string): string {
  expectString('name', name);
  if (kind === 'image') return normalizeReference(name);
  if (name !== '' && name.length <= MAX_NAME_LENGTH && printable(name) === name) return name;
  const rule = `a name is 1 to ${MAX_NAME_LENGTH} characters, none of them a control character`;
  throw new OvermountError('INVALID_NAME', `${quote(name)} is not a valid ${kind} name: ${rule}`);
}

function indexPath(store: Store, kind: Kind, name: string): string {
  return store.path('names', `${kind}-${hexOf(digestOf(name))}`);
}

function historyPath(store: Store, { kind, id }: Key): string {
  return join(store.directory(kind, id), 'names.json');
}

async function history(store: Store, key: Key): Promise<string[]> {
  const isValid = ({ names }: Record<string, unknown>) =>
    Array.isArray(names) && names.every((n) => typeof n === 'string');
  return (await readRecord<{ names: string[] }>(historyPath(store, key), isValid))?.names ?? [];
}

function indexed(store: Store, kind: Kind, name: string): Promise<string | undefined> {
  return ifExists(readFile(indexPath(store, kind, name), 'utf8'));
}

/** The ID of the object that has exactly this name. */
export async function ownerOf(store: Store, kind: Kind, name: string): Promise<string | undefined> {
  const id = await indexed(store, kind, name);
  return isId(id) && (await history(store, { kind, id })).includes(name) ? id : undefined;
}

/** The stored name that a caller's spelling stands for, and its owner. */
export async function resolveName(store: Store, kind: Kind, text: string) {
  for (const name of kind === 'image' ? expandReference(text) : [text]) {
    const id = await ownerOf(store, kind, name);
    if (id !== undefined) return { name, id };
  }
  return undefined;
}

export async function currentNames(store: Store, key: Key): Promise<string[]> {
  const names = await history(store, key);
  const owners = await Promise.all(names.map((name) => indexed(store, key.kind, name)));
  return names.filter((_, index) => owners[index] === key.id);
}

/** With the lock held. A container's name is never taken from it; those of images and layers move, as tags do. */
export async function checkAvailable(store: Store, key: Key, names: readonly string[]): Promise<void> {
  for (const name of key.kind === 'container' ? names : []) {
    const owner = await ownerOf(store, key.kind, name);
    if (owner === undefined || owner === key.id) continue;
    throw new OvermountError('NAME_IN_USE', `the name ${quote(name)} is taken by container ${owner}; choose another`);
  }
}

export function formatHistory(names: readonly string[]): string {
  return JSON.stringify({ names: [...new Set(names)] });
}

/** With the lock held. `names` must be normalized. */
export async function addNames(store: Store, key: Key, names: readonly string[]): Promise<void> {
  const known = await history(store, key);
  if (!names.every((name) => known.includes(name))) {
    await store.replaceFile(historyPath(store, key), formatHistory([...known, ...names]));
  }
  for (const name of names) {
    const path = indexPath(store, key.kind, name);
    if ((await indexed(store, key.kind, name)) !== key.id) await store.replaceFile(path, key.id);
  }
}

/** With the lock held. */
export async function dropNames(store: Store, kind: Kind, names: readonly string[]): Promise<void> {
  for (const name of names) await rm(indexPath(store, kind, name), { force: true });
  if (names.length > 0) await store.sync(dirname(indexPath(store, kind, '')));
}

/** The names of one layer, image or container. An image's are references, kept in full: `app` is `docker.io/library/app:latest`. */
export class Names {
  readonly #store: Store;
  readonly #key: Key;

  /** @internal */
  constructor(store: Store, key: Key) {
    this.#store = store;
    this.#key = key;
  }

  /** In the order in which they were first given. */
  list(): Promise<string[]> {
    return operation('names.list', () => currentNames(this.#store, this.#key));
  }

  /** Takes a name from the image or layer that has it. A name that another container has is an error. */
  add(...names: string[]): Promise<void> {
    return operation('names.add', async () => {
      const normalized = names.map((name) => normalizeName(this.#key.kind, name));
      await this.#store.locked(async () => {
        await getRecord(this.#store, this.#key.kind, this.#key.id);
        await checkAvailable(this.#store, this.#key, normalized);
        await addNames(this.#store, this.#key, normalized);
      });
    });
  }

  /** Fails, and removes none, if this object lacks one of them. */
  remove(...names: string[]): Promise<void> {
    const { kind, id } = this.#key;
    return operation('names.remove', () =>
      this.#store.locked(async () => {
        const own = await currentNames(this.#store, this.#key);
        const stored = names.map((name) => {
          const spellings = kind === 'image' ? expandReference(expectString('name', name)) : [name];
          const found = spellings.find((spelling) => own.includes(spelling));
          if (found === undefined)
            throw new OvermountError('TAG_DOES_NOT_EXIST', `${kind} ${id} has no name ${quote(name)}`);
          return found;
        });
        await dropNames(this.#store, kind, stored);
      }),
    );
  }
}
