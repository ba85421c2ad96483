// Reads and checks records, the store's own and those of additional stores.

import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, hexOf, isDigest } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { namesIn } from '../../common/list-directory.js';
import { quote } from '../../common/text.js';
import { isMapping, type LayerFiles, removedByOwner } from '../../drivers/index.js';
import { chainId } from '../../oci/config.js';
import type { AdditionalStore } from '../additional/additional-store.js';
import type { Store } from '../store.js';
import { damaged, readRecord, unlessDamaged } from './record-file.js';
import { isId, type Key, type ObjectKind, type RecordFields } from './schema.js';

/** A record as it is read. `home` is the additional store that it was found in, and is never on disk. */
export type Records = { [K in ObjectKind]: RecordFields[K] & { home?: AdditionalStore } };
export type LayerRecord = Records['layer'];
export type ImageRecord = Records['image'];
export type ContainerRecord = Records['container'];

/** A second copy of an open layer's `MountSettings`, from which a damaged record is rebuilt. */
export const SETTINGS_FILE = 'mount.json';
/** The folder for what is derived from the layers of additional stores. */
export const BORROWED = 'borrowed';

const optionalId = (value: unknown): boolean => value === undefined || isId(value);

export function isMountSettings({ mapping, label, quota = {} }: Record<string, unknown>): boolean {
  if (!isObject(quota) || !Object.values(quota).every(Number.isSafeInteger)) return false;
  return (mapping === undefined || isMapping(mapping)) && (label === undefined || isLabel(label));
}

/** An SELinux context. It goes into a mount option, between quotes. */
export const isLabel = (value: unknown): value is string =>
  typeof value === 'string' && /^[\w.-]+(:[\w.-]+){2}(:[\w.,:-]+)?$/.test(value);

const VALIDATORS: Record<ObjectKind, (record: Record<string, unknown>) => boolean> = {
  layer: ({ parent, container, tar, ...settings }) => {
    const { digest, size } = (tar ?? {}) as Record<string, unknown>;
    return (
      isMountSettings(settings) &&
      optionalId(parent) &&
      optionalId(container) &&
      (tar === undefined || (isDigest(digest) && Number.isInteger(size)))
    );
  },
  image: ({ layer }) => optionalId(layer),
  container: ({ image, layer, mapping, owner }) =>
    optionalId(owner) && isMountSettings({ mapping }) && isId(image) && isId(layer),
};

/** A provisional layer has its claim in a form that release 0.1 cannot read, even if it has the repository open already. */
export function formatRecord(record: Records[ObjectKind]): string {
  const { tar, provisional, ...rest } = record as LayerRecord;
  return `${JSON.stringify(provisional === undefined ? record : { ...rest, tar: { claimed: tar, pull: provisional } })}\n`;
}

function readClaim(record: Record<string, unknown>): Record<string, unknown> {
  const { claimed, pull } = isObject(record.tar) ? record.tar : ({} as Record<string, unknown>);
  return isObject(claimed) && isId(pull) ? Object.assign(record, { tar: claimed, provisional: pull }) : record;
}

export function recordPath(directory: string, kind: ObjectKind): string {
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

export async function idsOf(store: Store, kind: ObjectKind): Promise<string[]> {
  return (await readdir(store.path(`${kind}s`))).filter(isId).sort();
}

export async function findRecord<K extends ObjectKind>(
  store: Store,
  kind: K,
  id: string,
): Promise<Records[K] | undefined> {
  const path = recordPath(store.directory(kind, id), kind);
  const isValid = (record: Record<string, unknown>): boolean =>
    record.id === id &&
    !('home' in record) &&
    typeof record.created === 'string' &&
    VALIDATORS[kind](readClaim(record));
  // An object may be published or removed between two looks, so a record is lost only if one directory lacks it throughout.
  for (let seen: number | undefined; ; ) {
    const record = await readRecord<Records[K]>(path, isValid);
    const directory = record ? undefined : await ifExists(stat(store.directory(kind, id)));
    if (!directory) return record;
    if (directory.ctimeMs === seen) throw damaged(path, 'is missing');
    seen = directory.ctimeMs;
  }
}

export function notFound(kind: ObjectKind, name: string): OvermountError {
  return new OvermountError('NOT_FOUND', `no ${kind} is known as ${quote(name)}`);
}

/** Reads a record from the store, or else from the first additional store that has it. */
export async function findAnywhere<K extends ObjectKind>(
  store: Store,
  kind: K,
  id: string,
): Promise<Records[K] | undefined> {
  const own = await findRecord(store, kind, id);
  for (const home of own ? [] : store.additional) {
    const record = await home.record(kind, id);
    if (record) return { ...record, home };
  }
  return own;
}

export async function existsAnywhere(store: Store, key: Key): Promise<boolean> {
  return (await hasObject(store, key)) || (await unlessDamaged(findAnywhere(store, key.kind, key.id))) !== undefined;
}

export async function getRecord<K extends ObjectKind>(store: Store, kind: K, id: string): Promise<Records[K]> {
  const record = await findAnywhere(store, kind, id);
  if (record) return record;
  if (kind === 'container' || store.additional.length === 0) throw notFound(kind, id);
  const problem = `${kind} ${id} is neither here nor in an additional store`;
  throw new OvermountError('NOT_FOUND', `${problem}; if it was in one, its owner has removed it`);
}

/** Fails unless the object is the store's own, and so may be changed. */
export async function requireOwn(store: Store, { kind, id }: Key): Promise<void> {
  const { home } = await getRecord(store, kind, id);
  if (!home) return;
  const problem = `${kind} ${id} belongs to the additional store ${quote(home.path)}, which is never written to`;
  throw new OvermountError('READ_ONLY', `${problem}; change it there, or load it here`, { path: home.path });
}

/** The paths of the config and the manifests in an image's directory. */
export async function documentsIn(directory: string): Promise<{ config: string; manifests: string[] }> {
  const names = (await namesIn(join(directory, 'manifests'))).sort();
  return { config: join(directory, 'config.json'), manifests: names.map((name) => join(directory, 'manifests', name)) };
}

/** An open parent has no chain ID, so its own ID stands in. */
export function sealedId(parent: Pick<LayerRecord, 'id'> | undefined, diffId: Digest): string {
  return hexOf(chainId(parent && `sha256:${parent.id}`, diffId));
}

/** A layer with all beneath it, in the store or still in staging. */
export interface ResolvedLayer extends LayerFiles {
  record: LayerRecord;
  parent: ResolvedLayer | undefined;
}

export function resolvedLayerAt(
  directory: string,
  record: LayerRecord,
  parent: ResolvedLayer | undefined,
): ResolvedLayer {
  return {
    directory,
    record,
    parent,
    sealed: record.tar !== undefined,
    digest: record.tar?.digest,
    mapping: record.mapping,
    provisional: record.provisional,
  };
}

function lostParent(store: Store, { id, parent, home, parentStore = home?.path }: LayerRecord): OvermountError {
  if (parentStore === undefined) return damaged(store.directory('layer', id), `has lost its parent layer ${parent}`);
  if (store.additional.some(({ path }) => path === parentStore)) return removedByOwner(parent as string, parentStore);
  const problem = `layer ${id} lies on a layer of ${quote(parentStore)}, which is not among the additional stores now`;
  return new OvermountError('DAMAGED', `${problem}; list it again, or load the image here`, {
    layer: id,
    path: parentStore,
  });
}

export async function resolveLayer(store: Store, id: string): Promise<ResolvedLayer> {
  const records = new Map([[id, await getRecord(store, 'layer', id)]]);
  for (const child of records.values()) {
    const { parent: below, home } = child;
    if (below === undefined) break;
    // Nothing here would keep a layer of ours beneath one of theirs, so a chain stays in the store that it has entered.
    const parent = records.has(below)
      ? undefined
      : await (home ? home.record('layer', below) : findAnywhere(store, 'layer', below));
    if (!parent) throw lostParent(store, child);
    records.set(parent.id, home ? { ...parent, home } : parent);
  }
  let layer: ResolvedLayer | undefined;
  for (const record of [...records.values()].reverse()) {
    const { id: own, home } = record;
    layer = resolvedLayerAt(home ? store.path(BORROWED, own) : store.directory('layer', own), record, layer);
    if (!home) continue;
    layer.foreign = await home.foreign(own);
    if (!layer.foreign) throw removedByOwner(own, home.path);
  }
  return layer as ResolvedLayer;
}

/** Parents before their children, as far as the records say, each with its parent's ID. */
export async function layersBottomUp(store: Store): Promise<Map<string, string | undefined>> {
  const parents = new Map<string, string | undefined>();
  for (const id of await idsOf(store, 'layer'))
    parents.set(id, (await unlessDamaged(findRecord(store, 'layer', id)))?.parent);
  const bottomUp = new Set<string>();
  for (const top of parents.keys()) {
    const chain = new Set<string>();
    const isNew = (id: string): boolean => parents.has(id) && !bottomUp.has(id) && !chain.has(id);
    for (let id: string | undefined = top; id && isNew(id); id = parents.get(id)) chain.add(id);
    for (const id of [...chain].reverse()) bottomUp.add(id);
  }
  return new Map([...bottomUp].map((id) => [id, parents.get(id)]));
}

/** The objects that cannot be removed while this one exists. */
export function dependenciesOf<K extends ObjectKind>(kind: K, record: Records[K]): Key[] {
  const { parent, layer = parent, image } = record as Partial<LayerRecord & ContainerRecord>;
  return [
    ...(layer === undefined ? [] : [{ kind: 'layer' as const, id: layer }]),
    ...(kind === 'container' ? [{ kind: 'image' as const, id: image as string }] : []),
  ];
}
