import { readdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, normalizeError, OvermountError } from '../../errors.js';
import { quote } from '../../text.js';
import { FORMAT_FILE, readStore } from '../format.js';
import type { Store } from '../store.js';
import type { AdditionalStore } from './contract.js';
import { overmountStore } from './overmount.js';
import { podmanStore } from './podman.js';

/** A graphroot may hold podman's images, a repository of ours in overmount/, or both. */
async function storesAt(path: string, own: Store): Promise<AdditionalStore[]> {
  const root = await realpath(path);
  const names = await readdir(root);
  const stores: AdditionalStore[] = [];
  const ours = names.includes(FORMAT_FILE) ? root : await ifExists(realpath(join(root, 'overmount')));
  const other = ours === undefined || ours === own.root ? undefined : await readStore(ours);
  if (other) stores.push(await overmountStore(other));
  if (names.includes('overlay-images')) {
    const podman = podmanStore(root);
    await podman.ids('image');
    stores.push(podman);
  }
  if (stores.length > 0 || ours === own.root || names.length === 0) return stores;
  const driver = names.find((name) => name.endsWith('-images'))?.replace(/-images$/, '');
  const problem = driver ? `it uses podman's ${driver} driver, and only overlay can be read` : 'it holds no images';
  throw new OvermountError('INVALID_REPOSITORY', problem);
}

/** One that cannot be read is left out, so that a share which is down does not stop all work. */
export async function openAdditional(
  paths: readonly string[],
  own: Store,
  warn: ((message: string) => void) | undefined,
) {
  const stores = new Map<string, AdditionalStore>();
  for (const path of paths) {
    try {
      for (const store of await storesAt(path, own)) stores.set(store.path, store);
    } catch (error) {
      const failure = normalizeError(error);
      if (!(failure instanceof OvermountError)) throw failure;
      warn?.(`the additional store ${quote(path)} is left out: ${failure.message}`);
    }
  }
  return [...stores.values()];
}
