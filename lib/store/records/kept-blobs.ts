// The compressed blobs that a repository with `keepBlobs` keeps, each in its layer's directory, so it goes with the layer.
import { open, rename, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { algorithmOf, type Digest, Digester, hexOf, isDigest } from '../../common/digest.js';
import { ifExists } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { type Chunks, readRange } from '../../common/source.js';
import type { Store } from '../store.js';
import { damaged } from './record-file.js';

export const keptPath = (store: Store, id: string, digest: Digest): string =>
  join(store.directory('layer', id), 'kept', hexOf(digest));

export async function isKept(store: Store, id: string, digest: Digest): Promise<boolean> {
  return (await ifExists(stat(keptPath(store, id, digest)))) !== undefined;
}

export async function keptDigests(store: Store, id: string): Promise<Digest[]> {
  const names = await namesIn(join(store.directory('layer', id), 'kept'));
  return names.map((hex) => `sha${hex.length * 4}:${hex}`).filter(isDigest);
}

/** Fails with `DAMAGED`, in place of its last chunk, if it has changed. */
export async function* readKept(store: Store, id: string, digest: Digest): Chunks {
  const path = keptPath(store, id, digest);
  await using file = await open(path);
  const [{ size }, digester] = [await file.stat(), new Digester(algorithmOf(digest))];
  const verify = (): void => {
    if (digester.digest !== digest) throw damaged(path, 'is not the blob that was kept');
  };
  for await (const chunk of digester.tap(readRange(file, 0, size))) {
    if (digester.size === size) verify();
    yield chunk;
  }
  verify();
}

/** Moves a blob into a layer's directory. It must have been verified against the layer, and synced. */
export async function placeKept(store: Store, directory: string, digest: Digest, staged: string): Promise<void> {
  const folder = join(directory, 'kept');
  await store.makeDirectory(folder);
  await rename(staged, join(folder, hexOf(digest)));
  await store.sync(folder);
}
