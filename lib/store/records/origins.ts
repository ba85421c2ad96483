// Under which names an image's manifests have been pulled and pushed. It tells which manifest to send back, and where
// a registry has its blobs.
import { join } from 'node:path';
import { type Digest, isDigest } from '../../common/digest.js';
import type { Store } from '../store.js';
import { type FileUpdate, updateFiles } from './blobs.js';
import { readRecord, unlessDamaged } from './record-file.js';

export interface Origin {
  manifest: Digest;
  /** In full. */
  name: string;
  /** The registry's repository that served or took it, which may be a mirror. */
  location: string;
  pushed?: true | undefined;
  /** The manifest did not come in with the image, but was made for a push. */
  made?: true | undefined;
}

const MAX_ORIGINS = 32;

const FILE = 'origins.json';

const isOrigin = (value: Partial<Origin> | null): boolean =>
  isDigest(value?.manifest) && typeof value.name === 'string' && typeof value.location === 'string';

/** The latest first. A file that is damaged counts as empty. */
export async function originsIn(directory: string): Promise<Origin[]> {
  const isValid = ({ origins }: Record<string, unknown>) => Array.isArray(origins) && origins.every(isOrigin);
  return (await unlessDamaged(readRecord<{ origins: Origin[] }>(join(directory, FILE), isValid)))?.origins ?? [];
}

export const originsOf = (store: Store, id: string): Promise<Origin[]> => originsIn(store.directory('image', id));

export function originUpdate(origin: Origin): FileUpdate {
  return async (directory) => {
    const old = await originsIn(directory);
    if (JSON.stringify(old[0]) === JSON.stringify(origin)) return new Map();
    const all = [origin, ...old.filter(({ name, pushed }) => name !== origin.name || pushed !== origin.pushed)];
    // Counted apart, so that many pushes do not make it forget where it came from.
    const isRecent = (each: Origin) => all.filter(({ pushed }) => pushed === each.pushed).indexOf(each) < MAX_ORIGINS;
    return new Map([[FILE, JSON.stringify({ origins: all.filter(isRecent) })]]);
  };
}

export const noteOrigin = (store: Store, id: string, origin: Origin): Promise<void> =>
  updateFiles(store, { kind: 'image', id }, originUpdate(origin));
