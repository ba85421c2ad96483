// Keeps the build cache within its limits. What was used least recently goes first.
import { rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ifExists, throwIfAborted } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import type { Store } from '../store.js';
import { removeObjects } from '../transactions/removal.js';
import { type BuildCacheLimits, DEFAULT_CACHE_LIMITS, storedLimits } from './limits.js';
import { removeCacheMount } from './mounts.js';
import { BUILD_CACHE, SIZES, STAMPS, writeNotes } from './notes.js';
import { type CachedLayer, surveyCache } from './survey.js';

export interface Trimmed {
  steps: number;
  mounts: number;
  bytes: number;
  /** The IDs of the layers that were removed. */
  layers: string[];
  /** Those that the cache still keeps. */
  kept: Set<string>;
}

/** A trim measures every cache mount, so under the default limits a build begins one at most this often. */
const INTERVAL_MS = 3_600_000;

async function forget(entries: readonly string[]): Promise<void> {
  for (const path of entries) {
    await rm(path, { recursive: true, force: true });
    // The folder is removed only if it is empty.
    await rmdir(dirname(path)).catch(() => {});
  }
}

/** Returns false if a build is using the layer, which then stays in the cache. */
async function evict(
  store: Store,
  { id, size, entries }: CachedLayer,
  signal: AbortSignal | undefined,
): Promise<boolean> {
  const take = () => removeObjects(store, async (removal) => void (await removal.takeIfUnused(id)), { signal });
  if (size !== undefined && (await take()).length === 0) return false;
  await forget(entries);
  return true;
}

async function forgetContexts(store: Store, isOld: (usedAt: number) => boolean): Promise<void> {
  const folder = store.path(BUILD_CACHE, STAMPS);
  for (const name of await namesIn(folder))
    if (isOld((await ifExists(stat(join(folder, name))))?.mtimeMs ?? 0)) await rm(join(folder, name), { force: true });
}

/** With a size of 0, the steps whose layers an image has are forgotten too, although they take no room. */
export async function trimCache(
  store: Store,
  { maxSize, maxAge }: BuildCacheLimits,
  signal?: AbortSignal,
): Promise<Trimmed> {
  const { layers, mounts, stale } = await surveyCache(store, signal);
  const isOld = (usedAt: number): boolean => maxSize === 0 || maxAge === 0 || usedAt < Date.now() - maxAge;
  const result: Trimmed = { steps: 0, mounts: 0, bytes: 0, layers: [], kept: new Set(layers.map(({ id }) => id)) };
  // The sort is stable, so a layer still comes before those beneath it.
  const all = [...layers, ...mounts].sort((a, b) => a.usedAt - b.usedAt);
  const total = all.reduce((sum, { size = 0 }) => sum + size, 0);
  await forget(stale);
  for (const item of all) {
    throwIfAborted(signal);
    if (!isOld(item.usedAt) && (item.size === undefined || total - result.bytes <= maxSize)) continue;
    if (!(await ('entries' in item ? evict(store, item, signal) : removeCacheMount(store, item.directory)))) continue;
    result.bytes += item.size ?? 0;
    if (!('entries' in item)) result.mounts++;
    else {
      result.kept.delete(item.id);
      result.steps += Math.min(item.entries.length, 1);
      if (item.size !== undefined) result.layers.push(item.id);
    }
  }
  await forgetContexts(store, isOld);
  const sizes = layers.filter(({ id }) => result.kept.has(id)).map(({ id, size }) => [id, size]);
  if (all.length > 0) await writeNotes(store, SIZES, Object.fromEntries(sizes));
  return result;
}

export async function trimAfterBuild(store: Store): Promise<void> {
  const [limits, last] = await Promise.all([storedLimits(store), ifExists(stat(store.path(BUILD_CACHE, SIZES)))]);
  if (limits || (last && last.mtimeMs < Date.now() - INTERVAL_MS))
    await trimCache(store, limits ?? DEFAULT_CACHE_LIMITS);
  else if (!last) await writeNotes(store, SIZES, {});
}
