// What the build cache holds, and when each part of it was last used.
import { stat } from 'node:fs/promises';
import { ifExists, throwIfAborted } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { diskUsageOf } from '../maintenance/usage.js';
import { currentNames } from '../records/names.js';
import { unlessDamaged } from '../records/record-file.js';
import { findRecord, layersBottomUp } from '../records/records.js';
import { referrersOf } from '../records/refs.js';
import { recallStep, STEPS } from '../records/step-cache.js';
import type { Store } from '../store.js';
import { type CacheMount, listCacheMounts } from './mounts.js';
import { readNotes, SIZES } from './notes.js';

export interface CachedLayer {
  id: string;
  /** The files in steps/ that name this layer. Empty if it is only the parent of a cached layer. */
  entries: string[];
  /** The last use of it, or of a cached layer above it. */
  usedAt: number;
  /** Undefined where an image, a container or a name keeps it anyway. */
  size: number | undefined;
}

export interface Survey {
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
