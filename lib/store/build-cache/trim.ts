// Finds what the build cache holds, and keeps it within its limits. What was used least recently goes first.
import { rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ifExists, throwIfAborted } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { diskUsageOf } from '../maintenance/usage.js';
import { currentNames } from '../records/names.js';
import { unlessDamaged } from '../records/record-file.js';
import { findRecord, layersBottomUp } from '../records/records.js';
import { referrersOf } from '../records/refs.js';
import { recallStep, STEPS } from '../records/step-cache.js';
import type { Store } from '../store.js';
import { removeObjects } from '../transactions/removal.js';
import { type BuildCacheLimits, DEFAULT_CACHE_LIMITS, storedLimits } from './limits.js';
import { type CacheMount, listCacheMounts, removeCacheMount } from './mounts.js';
import { BUILD_CACHE, readNotes, SIZES, STAMPS, writeNotes } from './notes.js';

interface CachedLayer {
  id: string;
  /** The files in steps/ that name this layer. Empty if it is only the parent of a cached layer. */
  entries: string[];
  /** The last use of it, or of a cached layer above it. */
  usedAt: number;
  /** Undefined where an image, a container or a name keeps it anyway. */
  size: number | undefined;
}

interface Survey {
  /** Each before the layers beneath it. */
  layers: CachedLayer[];
  mounts: (CacheMount & { size: number })[];
  /** The files in steps/ whose layer is gone. */
  stale: string[];
}

async function readEntries(store: Store, signal: AbortSignal | undefined) {
  const entries: { path: string; layer: string | undefined; usedAt: number }[] = [];
  for (const place of await namesIn(store.path(STEPS))) {
    throwIfAborted(signal);
    for (const key of await namesIn(store.path(STEPS, place))) {
      const path = store.path(STEPS, place, key);
      const [step, stats] = await Promise.all([recallStep(store, place, key), ifExists(stat(path))]);
      entries.push({ path, layer: step?.layer, usedAt: stats?.mtimeMs ?? 0 });
    }
  }
  return entries;
}

/** Whether something other than the layers above it keeps a layer. A damaged layer is left for `check`. */
async function isWanted(store: Store, id: string): Promise<boolean> {
  const key = { kind: 'layer', id } as const;
  if (!(await unlessDamaged(findRecord(store, 'layer', id)))?.tar) return true;
  if ((await unlessDamaged(currentNames(store, key)))?.length !== 0) return true;
  return (await referrersOf(store, key)).some(({ kind }) => kind !== 'layer');
}

export async function surveyCache(store: Store, signal?: AbortSignal): Promise<Survey> {
  const entries = await readEntries(store, signal);
  const parents = entries.length > 0 ? await layersBottomUp(store) : new Map<string, undefined>();
  const cached = new Map<string, CachedLayer>();
  const use = (id: string, usedAt: number): CachedLayer => {
    const layer = cached.get(id) ?? { id, entries: [], usedAt, size: undefined };
    cached.set(id, Object.assign(layer, { usedAt: Math.max(layer.usedAt, usedAt) }));
    return layer;
  };
  const stale: string[] = [];
  for (const { path, layer, usedAt } of entries)
    (layer && parents.has(layer) ? use(layer, usedAt).entries : stale).push(path);
  const wanted = new Set<string | undefined>();
  for (const [id, parent] of [...parents].reverse()) {
    if (wanted.has(id) || (await isWanted(store, id))) wanted.add(id).add(parent);
    if (cached.has(id) && parent !== undefined && parents.has(parent)) use(parent, cached.get(id)?.usedAt ?? 0);
  }
  const [sizes, layers] = [await readNotes(store, SIZES), [] as CachedLayer[]];
  for (const [id, parent = ''] of parents) {
    // A step that was carried out afresh leaves its old layer behind, which would keep those beneath it.
    if (!wanted.has(id) && cached.get(parent)?.size !== undefined) use(id, 0);
    const layer = cached.get(id);
    if (layer && !wanted.has(id))
      layer.size = Number(sizes[id]) || (await diskUsageOf(store.directory('layer', id), signal));
    if (layer) layers.push(layer);
  }
  layers.reverse();
  const mounts: Survey['mounts'] = [];
  for (const mount of await listCacheMounts(store))
    mounts.push({ ...mount, size: await diskUsageOf(mount.directory, signal) });
  return { layers, mounts, stale };
}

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

/** Removes a layer from the cache. Returns false, and keeps it, if a build is using it. */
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
