// The record of each kind of object.
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, isDigest } from '../digest.js';
import type { LayerFiles } from '../drivers/driver.js';
import { ifExists, OvermountError } from '../errors.js';
import { quote } from '../text.js';
import { damaged, readRecord, unlessDamaged } from './record-file.js';
import { isId, type Kind, type Store } from './store.js';

interface Common {
  id: string;
  /** When it entered the repository, in RFC 3339. */
  created: string;
}

export interface LayerRecord extends Common {
  parent?: string | undefined;
  /** Absent from an open layer. */
  tar?: { digest: Digest; size: number };
  /** Made by a commit here, so there may be no other copy. */
  committed?: true | undefined;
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

export function keyName({ kind, id }: Key): string {
  return `${kind}-${id}`;
}

export function sameKey(a: Key, b: Key): boolean {
  return a.kind === b.kind && a.id === b.id;
}

export async function hasObject(store: Store, { kind, id }: Key): Promise<boolean> {
  return (await ifExists(stat(store.directory(kind, id)))) !== undefined;
}

export async function idsOf(store: Store, kind: Kind): Promise<string[]> {
  return (await readdir(store.path(`${kind}s`))).filter(isId).sort();
}

export async function findRecord<K extends Kind>(store: Store, kind: K, id: string): Promise<Records[K] | undefined> {
  const path = recordPath(store.directory(kind, id), kind);
  const isValid = (record: Record<string, unknown>): boolean =>
    record.id === id && typeof record.created === 'string' && VALIDATORS[kind](record);
  // An object may be published or removed between two looks, so a record is lost only if one directory lacks it throughout.
  for (let seen: number | undefined; ; ) {
    const record = await readRecord<Records[K]>(path, isValid);
    const directory = record ? undefined : await ifExists(stat(store.directory(kind, id)));
    if (!directory) return record;
    if (directory.ctimeMs === seen) throw damaged(path, 'is missing');
    seen = directory.ctimeMs;
  }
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

/** Parents before their children, as far as the records say, each with its parent's ID. */
export async function layersBottomUp(store: Store): Promise<Map<string, string | undefined>> {
  const parents = new Map<string, string | undefined>();
  for (const id of await idsOf(store, 'layer'))
    parents.set(id, (await unlessDamaged(findRecord(store, 'layer', id)))?.parent);
  const bottomUp = new Set<string>();
  for (const top of parents.keys()) {
    const chain = new Set<string>();
    for (
      let id: string | undefined = top;
      id && parents.has(id) && !bottomUp.has(id) && !chain.has(id);
      id = parents.get(id)
    )
      chain.add(id);
    for (const id of [...chain].reverse()) bottomUp.add(id);
  }
  return new Map([...bottomUp].map((id) => [id, parents.get(id)]));
}

/** What an object keeps from being removed. */
export function dependenciesOf<K extends Kind>(kind: K, record: Records[K]): Key[] {
  const { parent, layer = parent, image } = record as Partial<LayerRecord & ContainerRecord>;
  return [
    ...(layer === undefined ? [] : [{ kind: 'layer' as const, id: layer }]),
    ...(kind === 'container' ? [{ kind: 'image' as const, id: image as string }] : []),
  ];
}
