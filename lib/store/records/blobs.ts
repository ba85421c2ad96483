// Records the compressed blobs that a layer has been seen as, and the manifests of an image.

import { rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type Digest, digestOf, hexOf } from '../../common/digest.js';
import { isObject } from '../../common/json.js';
import type { Store } from '../store.js';
import { tolerateFullDisk } from '../transactions/journal.js';
import type { LayerBlob } from '../transactions/seal.js';
import { readRecord, unlessDamaged } from './record-file.js';
import { hasObject } from './records.js';
import { addRefs, DIGEST_FOLDERS, digestsOf, refPath } from './refs.js';
import type { Key } from './schema.js';

export interface KnownBlob extends LayerBlob {
  /** The registries' repositories that it has been seen in, the latest first. */
  locations?: string[] | undefined;
  /** Where its index is, if we wrote that ourselves. */
  annotations?: Readonly<Record<string, string>> | undefined;
}

const MAX_LOCATIONS = 16;

const folderOf = (store: Store, { kind, id }: Key): string =>
  join(store.directory(kind, id), DIGEST_FOLDERS[kind] as string);

/** Lists the blobs that are known to hold a layer. A damaged note is left out. */
export async function knownBlobs(store: Store, id: string): Promise<KnownBlob[]> {
  const key = { kind: 'layer', id } as const;
  const read = (digest: Digest) => {
    const isValid = ({ locations = [], annotations = {}, ...blob }: Record<string, unknown>): boolean =>
      isObject(annotations) &&
      blob.digest === digest &&
      Number.isInteger(blob.size) &&
      Array.isArray(locations) &&
      locations.every((each) => typeof each === 'string');
    return unlessDamaged(readRecord<KnownBlob>(join(folderOf(store, key), hexOf(digest)), isValid));
  };
  return (await Promise.all((await digestsOf(store, key)).map(read))).filter((blob) => blob !== undefined);
}

/** Adds to an object, under the lock. It only saves later work, so it is dropped if the object is gone or the disk is full. */
export function annotate(store: Store, key: Key, write: () => Promise<void>): Promise<void> {
  return store.locked(async () => ((await hasObject(store, key)) ? write() : undefined)).catch(tolerateFullDisk);
}

/**
 * Reads an object's directory, and gives the small files that are to change there: the new text for each relative path,
 * or undefined to remove it.
 */
export type FileUpdate = (directory: string) => Promise<Map<string, string | undefined>>;

/** Applies an update to an object that is in the store, as `annotate` does. */
export function updateFiles(store: Store, key: Key, update: FileUpdate): Promise<void> {
  const directory = store.directory(key.kind, key.id);
  return annotate(store, key, async () => {
    for (const [relative, text] of await update(directory)) {
      const path = join(directory, relative);
      await store.makeDirectory(dirname(path));
      await (text === undefined ? rm(path, { force: true }) : store.replaceFile(path, text));
    }
  });
}

function note(
  store: Store,
  key: Key,
  digest: Digest,
  content: () => Promise<string | Buffer | undefined>,
): Promise<void> {
  return annotate(store, key, async () => {
    const bytes = await content();
    if (bytes === undefined) return;
    await addRefs(store, [refPath(store, digest, key)]);
    await store.makeDirectory(folderOf(store, key));
    await store.replaceFile(join(folderOf(store, key), hexOf(digest)), bytes);
  });
}

/** `blob` must have been made from the layer, or verified against it. */
export function noteBlob(store: Store, id: string, blob: KnownBlob, location: string): Promise<void> {
  return note(store, { kind: 'layer', id }, blob.digest, async () => {
    const known = (await knownBlobs(store, id)).find(({ digest }) => digest === blob.digest);
    if (known?.locations?.includes(location) && (known.annotations || !blob.annotations)) return undefined;
    const locations = [...new Set([location, ...(known?.locations ?? [])])].slice(0, MAX_LOCATIONS);
    return JSON.stringify({ ...blob, annotations: blob.annotations ?? known?.annotations, locations });
  });
}

export function noteManifest(store: Store, id: string, manifest: Buffer): Promise<void> {
  const [key, digest] = [{ kind: 'image', id } as const, digestOf(manifest)];
  return note(store, key, digest, async () => ((await digestsOf(store, key)).includes(digest) ? undefined : manifest));
}
