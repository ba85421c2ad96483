// When an image was last used: the modification time of its record. It is only a hint for pruning, so it is never
// synced, and an image that only older releases have used counts from when it was stored.
import { stat, utimes } from 'node:fs/promises';
import { ifExists } from '../../common/errors.js';
import type { Store } from '../store.js';
import { recordPath } from './records.js';

const pathOf = (store: Store, id: string): string => recordPath(store.directory('image', id), 'image');

/** Marks an image as used. It never fails, since the image may be gone or in an additional store, or the disk read-only. */
export async function noteUse(store: Store, imageId: string): Promise<void> {
  const now = new Date();
  await (async () => utimes(pathOf(store, imageId), now, now))().catch(() => {});
}

/** In milliseconds. Undefined unless the image is the store's own. */
export async function lastUseOf(store: Store, imageId: string): Promise<number | undefined> {
  return (await ifExists(stat(pathOf(store, imageId))))?.mtime.getTime();
}
