// The record of each kind of object, and who uses what.
import { open, readdir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type Digest, isDigest } from '../digest.js';
import type { LayerFiles } from '../drivers/driver.js';
import { ifExists, OvermountError, systemCode } from '../errors.js';
import type { Compression } from '../tar/compression.js';
import { quote } from '../text.js';
import { damaged, isId, type Kind, readRecord, type Store } from './store.js';

interface Common {
  id: string;
  /** When it entered the repository, in RFC 3339. */
  created: string;
}

export interface LayerRecord extends Common {
  parent?: string | undefined;
  /** Absent from an open layer. */
  tar?: { digest: Digest; size: number };
  /** The compressed form that it arrived in. */
  blob?: { digest: Digest; size: number; compression: Compression } | undefined;
  /** The container that it was made for. */
  container?: string | undefined;
}

export interface ImageRecord extends Common {
  /** The top layer. Absent from an image with no layers. */
  layer?: string | undefined;
}

export interface ContainerRecord extends Common {
  image: string;
  layer: string;
}

export interface Records {
  layer: LayerRecord;
  image: ImageRecord;
  container: ContainerRecord;
}

export interface Key {
  kind: Kind;
  id: string;
}

const optionalId = (value: unknown): boolean => value === undefined || isId(value);
const VALIDATORS: Record<Kind, (record: Record<string, unknown>) => boolean> = {
  layer: ({ parent, container, tar }) => {
    const { digest, size } = (tar ?? {}) as Record<string, unknown>;
    return (
      optionalId(parent) && optionalId(container) && (tar === undefined || (isDigest(digest) && Number.isInteger(size)))
    );
  },
  image: ({ layer }) => optionalId(layer),
  container: ({ image, layer }) => isId(image) && isId(layer),
};

export function recordPath(directory: string, kind: Kind): string {
  return join(directory, `${kind}.json`);
}

export function findRecord<K extends Kind>(store: Store, kind: K, id: string): Promise<Records[K] | undefined> {
  return readRecord(recordPath(store.directory(kind, id), kind), (record) => {
    return record.id === id && typeof record.created === 'string' && VALIDATORS[kind](record);
  });
}

export function notFound(kind: Kind, name: string): OvermountError {
  return new OvermountError('NOT_FOUND', `no ${kind} is known as ${quote(name)}`);
}

export async function getRecord<K extends Kind>(store: Store, kind: K, id: string): Promise<Records[K]> {
  const record = await findRecord(store, kind, id);
  if (!record) throw notFound(kind, id);
  return record;
}

/** A layer with all beneath it, in the store or still in staging. */
export interface Located extends LayerFiles {
  record: LayerRecord;
  parent: Located | undefined;
}

export function locatedAt(directory: string, record: LayerRecord, parent: Located | undefined): Located {
  return { directory, record, parent, sealed: record.tar !== undefined };
}

export async function locate(store: Store, id: string): Promise<Located> {
  const records = new Map([[id, await getRecord(store, 'layer', id)]]);
  for (const child of records.values()) {
    if (child.parent === undefined) break;
    const parent = records.has(child.parent) ? undefined : await findRecord(store, 'layer', child.parent);
    if (!parent) throw damaged(store.directory('layer', child.id), `has lost its parent layer ${child.parent}`);
    records.set(parent.id, parent);
  }
  let layer: Located | undefined;
  for (const record of [...records.values()].reverse())
    layer = locatedAt(store.directory('layer', record.id), record, layer);
  return layer as Located;
}

/** What an object keeps from being removed. */
export function dependenciesOf<K extends Kind>(kind: K, record: Records[K]): Key[] {
  const { parent, layer = parent, image } = record as Partial<LayerRecord & ContainerRecord>;
  return [
    ...(layer === undefined ? [] : [{ kind: 'layer' as const, id: layer }]),
    ...(kind === 'container' ? [{ kind: 'image' as const, id: image as string }] : []),
  ];
}

const markerPath = (directory: string, user: Key): string => join(directory, 'users', `${user.kind}-${user.id}`);

/**
 * Notes in an object's directory that `user` depends on it, so that a removal need not read every record. It is
 * written before the user is published, so it may be stale, but it is never missing.
 */
export async function addUser(store: Store, directory: string, user: Key): Promise<void> {
  const path = markerPath(directory, user);
  await store.makeDirectory(dirname(path));
  try {
    await (await open(path, 'wx', 0o600)).close();
  } catch (error) {
    if (systemCode(error) !== 'EEXIST') throw error;
  }
  await store.sync(dirname(path));
}

export function removeUser(store: Store, used: Key, user: Key): Promise<void> {
  return rm(markerPath(store.directory(used.kind, used.id), user), { force: true });
}

/** The objects that depend on one. A user whose record is damaged is taken at its marker's word. */
export async function usersOf(store: Store, used: Key): Promise<Key[]> {
  const users: Key[] = [];
  for (const name of (await ifExists(readdir(join(store.directory(used.kind, used.id), 'users')))) ?? []) {
    const [, kind, id] = /^(layer|image|container)-(.*)$/.exec(name) ?? [];
    if (!isId(id)) continue;
    const user = { kind: kind as Kind, id };
    const needs = await findRecord(store, user.kind, id).then(
      (record) => (record ? dependenciesOf(user.kind, record) : []),
      (error) => (error.code === 'DAMAGED' ? [used] : Promise.reject(error)),
    );
    if (needs.some((key) => key.kind === used.kind && key.id === used.id)) users.push(user);
  }
  return users;
}
