// The directories of `RUN --mount=type=cache`. A step locks one while it runs, and its mtime is its last use.
// These locks are taken only under the store's lock, so a free one stays free while the store is locked.
import { mkdir, readFile, rename, stat, utimes, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { ifExists } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { Lock } from '../../sys/files/lock.js';
import { Scratch } from '../../sys/mounts/scratch.js';
import type { Store } from '../store.js';
import { BUILD_CACHE } from './notes.js';

const PAUSE_MS = 25;

export interface CacheMountRequest {
  /** A hash in hex. */
  key: string;
  /** As the Containerfile has it, for listings. */
  id: string;
  /** If the directory is in use, `locked` waits, and `private` takes another directory. */
  sharing: 'shared' | 'private' | 'locked';
  /** Gives a new, empty directory its owner, its mode and its first files. */
  fill(directory: string): Promise<void>;
}

export interface CacheMount {
  directory: string;
  id: string;
  usedAt: number;
}

const folderOf = (store: Store): string => store.path(BUILD_CACHE, 'mounts');

async function create(store: Store, directory: string, { id, fill }: CacheMountRequest, signal: AbortSignal) {
  await using staging = await store.stage(signal);
  const fresh = join(staging.path, 'new');
  await mkdir(join(fresh, 'files'), { recursive: true, mode: 0o700 });
  await writeFile(join(fresh, 'id'), id);
  await fill(join(fresh, 'files'));
  await mkdir(folderOf(store), { recursive: true, mode: 0o700 });
  await store.locked(async () => (await ifExists(stat(directory))) ?? rename(fresh, directory), signal);
}

export async function holdCacheMount(store: Store, request: CacheMountRequest, signal: AbortSignal) {
  const { key, sharing } = request;
  for (let copy = 0; ; ) {
    const directory = join(folderOf(store), copy === 0 ? key : `${key}-${copy}`);
    const attempt = async () => Lock.try(directory, { shared: sharing === 'shared' }) ?? 'busy';
    const lock = await store.locked(() => ifExists(attempt()), signal);
    if (lock === undefined) await create(store, directory, request, signal);
    else if (lock === 'busy' && sharing === 'private') copy++;
    else if (lock === 'busy') await setTimeout(PAUSE_MS);
    else {
      // Some backups drop an empty directory.
      const path = join(directory, 'files');
      if (await mkdir(path, { recursive: true })) await request.fill(path);
      const release = async (): Promise<void> => {
        using _lock = lock;
        await utimes(directory, new Date(), new Date());
      };
      return { path, [Symbol.asyncDispose]: release };
    }
  }
}

export async function listCacheMounts(store: Store): Promise<CacheMount[]> {
  const mounts: CacheMount[] = [];
  for (const name of await namesIn(folderOf(store))) {
    const directory = join(folderOf(store), name);
    const [stats, id = ''] = await Promise.all([
      ifExists(stat(directory)),
      ifExists(readFile(join(directory, 'id'), 'utf8')),
    ]);
    if (stats) mounts.push({ directory, id, usedAt: stats.mtimeMs });
  }
  return mounts;
}

/** Removes a cache mount and its private copies, except those that are in use. */
export async function emptyCacheMount(store: Store, key: string): Promise<void> {
  for (const name of await namesIn(folderOf(store)))
    if (name.startsWith(key)) await removeCacheMount(store, join(folderOf(store), name));
}

/** Removes one directory, even on a full disk. Returns false if it is in use or already gone. */
export async function removeCacheMount(store: Store, directory: string): Promise<boolean> {
  await using trash = await store.locked(async () => {
    const lock = Lock.tryIfExists(directory);
    if (!lock) return undefined;
    const moved = new Scratch(store.temporaryPath(), lock);
    await rename(directory, moved.path).catch((error) => {
      moved.abandon();
      throw error;
    });
    return moved;
  });
  return trash !== undefined;
}
