// Which layer each step of a build has given. An entry keeps nothing in the store: when its layer goes, it is a miss.
// A place stands for an instruction and all that led to it, and a key for what it read. Both are hashes in hex.
import { mkdir, stat, writeFile } from 'node:fs/promises';
import { ifExists } from '../../common/errors.js';
import type { Store } from '../store.js';
import { isDiskFull } from '../transactions/journal.js';
import { readRecord, unlessDamaged } from './record-file.js';
import { isId } from './schema.js';

export const STEPS = 'steps';

export interface CachedStep {
  layer: string;
  created: string;
  /** What a `COPY --from` wrote. */
  paths?: string[] | undefined;
}

/** If not, no key is worth working out. */
export async function hasSteps(store: Store, place: string): Promise<boolean> {
  return (await ifExists(stat(store.path(STEPS, place)))) !== undefined;
}

export function recallStep(store: Store, place: string, key: string): Promise<CachedStep | undefined> {
  const isValid = ({ layer, created, paths = [] }: Record<string, unknown>): boolean =>
    isId(layer) && typeof created === 'string' && Array.isArray(paths);
  return unlessDamaged(readRecord<CachedStep>(store.path(STEPS, place, key), isValid));
}

/** Neither atomic nor synced, since one that is torn, or that gc takes meanwhile, is a miss too. */
export async function rememberStep(store: Store, place: string, key: string, step: CachedStep): Promise<void> {
  await mkdir(store.path(STEPS, place), { recursive: true, mode: 0o700 })
    .then(() => ifExists(writeFile(store.path(STEPS, place, key), JSON.stringify(step), { mode: 0o600 })))
    .catch((error) => (isDiskFull(error) ? undefined : Promise.reject(error)));
}
