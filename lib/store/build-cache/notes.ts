// Files that the build cache keeps only to save work. One that is missing or damaged counts as empty.
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { ifExists } from '../../common/errors.js';
import type { JsonObject } from '../../common/json.js';
import { readRecord, unlessDamaged } from '../records/record-file.js';
import type { Store } from '../store.js';
import { tolerateFullDisk } from '../transactions/journal.js';

export const BUILD_CACHE = 'build-cache';
/** For each build context, the digests of its files. */
export const STAMPS = 'contexts';
/** The disk space of cached layers. The file's mtime is the time of the last trim. */
export const SIZES = 'sizes.json';

export async function readNotes(store: Store, name: string): Promise<JsonObject> {
  return (await unlessDamaged(readRecord<JsonObject>(store.path(BUILD_CACHE, name), () => true))) ?? {};
}

export async function writeNotes(store: Store, name: string, notes: JsonObject): Promise<void> {
  const path = store.path(BUILD_CACHE, name);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 })
    .then(() => ifExists(writeFile(path, JSON.stringify(notes), { mode: 0o600 })))
    .catch(tolerateFullDisk);
}
