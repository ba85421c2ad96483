// Who refers to what. refs/<target>/ has an empty file for each object that depends on another object, has a digest,
// or has an ID that begins a certain way, so that neither a removal nor a search reads every record. A file is made
// before its object is published and removed after it is gone: it may be stale, but it is never missing.
import { mkdir, open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type Digest, isDigest } from '../../common/digest.js';
import { namesIn } from '../../common/list-directory.js';
import { removeTree } from '../../sys/io/batch.js';
import type { Store } from '../store.js';
import { isDamage } from './record-file.js';
import { dependenciesOf, findRecord, hasObject, idsOf, keyName, type Records, sameKey } from './records.js';
import { isId, type Key, type ObjectKind } from './schema.js';

/** The folders in which a layer notes each form of its tar, and an image keeps its manifests, by SHA-256. */
export const DIGEST_FOLDERS: Partial<Record<ObjectKind, string>> = { layer: 'blobs', image: 'manifests' };

/** Where an image keeps the indexes that it came through. Several images may have the same one. */
export const INDEX_FOLDER = 'indexes';

/** The first two characters of an ID. */
type Bucket = `id:${string}`;
export type Target = Key | Digest | Bucket;

export const bucketOf = (id: string): Bucket => `id:${id.slice(0, 2)}`;

/** Lists the IDs that begin with `prefix`, sorted. `prefix` must itself be a valid ID. */
export async function idsBeginning(store: Store, kind: ObjectKind, prefix: string): Promise<string[]> {
  if (prefix.length < 2) return (await idsOf(store, kind)).filter((id) => id.startsWith(prefix));
  const names = await namesIn(folderOf(store, bucketOf(prefix)));
  const ids: string[] = [];
  for (const name of names.filter((each) => each.startsWith(`${kind}-${prefix}`)).sort()) {
    const key = parseKey(name);
    if (key && (await hasObject(store, key))) ids.push(key.id);
  }
  return ids;
}

function folderOf(store: Store, target: Target): string {
  return store.path('refs', typeof target === 'string' ? target.replace(':', '-') : keyName(target));
}

export function refPath(store: Store, target: Target, from: Key): string {
  return join(folderOf(store, target), keyName(from));
}

export function parseKey(name: string): Key | undefined {
  const [, kind, id] = /^(layer|image|container)-(.*)$/.exec(name) ?? [];
  return isId(id) ? { kind: kind as ObjectKind, id } : undefined;
}

/** Creates these files of refs/, and syncs them. Call it with the lock held. */
export async function addRefs(store: Store, paths: readonly string[]): Promise<void> {
  for (const path of paths) {
    await mkdir(dirname(path), { recursive: true, mode: store.modes.directory });
    await (await open(path, 'a', 0o600)).close();
  }
  const folders = paths.length > 0 ? [store.path('refs'), ...new Set(paths.map(dirname))] : [];
  await Promise.all(folders.map((folder) => store.sync(folder)));
}

export async function digestsOf(store: Store, { kind, id }: Key, folder = DIGEST_FOLDERS[kind]): Promise<Digest[]> {
  const names = folder ? await namesIn(join(store.directory(kind, id), folder)) : [];
  return names
    .map((hex) => `sha256:${hex}`)
    .filter(isDigest)
    .sort();
}

/** The digests by which an object can be found. */
async function allDigestsOf(store: Store, key: Key): Promise<Digest[]> {
  return [...(await digestsOf(store, key)), ...(key.kind === 'image' ? await digestsOf(store, key, INDEX_FOLDER) : [])];
}

/** Everything that an object of the store refers to. */
export async function targetsOf(store: Store, key: Key, record: Records[ObjectKind] | undefined): Promise<Target[]> {
  return [bucketOf(key.id), ...(record ? dependenciesOf(key.kind, record) : []), ...(await allDigestsOf(store, key))];
}

async function refersTo(store: Store, from: Key, target: Target): Promise<boolean> {
  if (isDigest(target)) return (await allDigestsOf(store, from)).includes(target);
  if (typeof target === 'string') return hasObject(store, from);
  try {
    const record = await findRecord(store, from.kind, from.id);
    return record !== undefined && dependenciesOf(from.kind, record).some((key) => sameKey(key, target));
  } catch (error) {
    // The record is damaged, so trust the file in refs/.
    if (isDamage(error)) return true;
    throw error;
  }
}

/** The objects that depend on an object, or have a digest. */
export async function referrersOf(store: Store, target: Target): Promise<Key[]> {
  const referrers: Key[] = [];
  for (const name of (await namesIn(folderOf(store, target))).sort()) {
    const from = parseKey(name);
    if (from && (await refersTo(store, from, target))) referrers.push(from);
  }
  return referrers;
}

/** With the lock held: removes the stale files of one folder of refs/, and the folder if that empties it. */
export async function sweepRefs(store: Store, folder: string): Promise<void> {
  const digest = folder.replace('-', ':');
  const target = isDigest(digest) ? digest : folder.startsWith('id-') ? bucketOf(folder.slice(3)) : parseKey(folder);
  if (!target) return;
  const live = new Set((await referrersOf(store, target)).map((from) => refPath(store, target, from)));
  for (const name of await namesIn(store.path('refs', folder))) {
    if (!live.has(store.path('refs', folder, name))) await removeTree(store.path('refs', folder, name));
  }
  if (live.size === 0) await removeTree(store.path('refs', folder));
}
