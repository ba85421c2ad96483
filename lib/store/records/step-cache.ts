// Which layer each step of a build has given. When the layer goes, the entry is a miss. An entry's time is its last use.
// A place stands for an instruction and all that led to it, and a key for what it read. Both are hashes in hex.
import { mkdir, stat, utimes, writeFile } from 'node:fs/promises';
import { ifExists } from '../../common/errors.js';
import type { Store } from '../store.js';
import { tolerateFullDisk } from '../transactions/journal.js';
import { readRecord, unlessDamaged } from './record-file.js';
import { isId } from './schema.js';

export const STEPS = 'steps';

export interface CachedStep {
  layer: string;
  created: string;
  /** All that it is kept under. */
  keys: string[];
  /** What a `COPY --from` wrote. */
  paths?: string[] | undefined;
}

/** Validates a step strictly, since it may have come from a registry and its keys become file names. */
export function isCachedStep({ layer, created, keys, paths = [] }: Record<string, unknown>): boolean {
  const areAll = (list: unknown, pattern: RegExp): boolean =>
    Array.isArray(list) && list.every((each) => typeof each === 'string' && pattern.test(each));
  // One for what it read from, and one for the content. The whole step is written under each.
  const hasKeys = areAll(keys, /^[0-9a-f]{64}$/) && (keys as string[]).length <= 2;
  return isId(layer) && areAll([created], /^\d{4}-[\d:.TZ-]+$/) && hasKeys && areAll(paths, /^\//);
}

/** Whether any step is cached at this place. If none is, the caller need not compute a key. */
export async function hasSteps(store: Store, place: string): Promise<boolean> {
  return (await ifExists(stat(store.path(STEPS, place)))) !== undefined;
}

export function recallStep(store: Store, place: string, key: string): Promise<CachedStep | undefined> {
  return unlessDamaged(readRecord<CachedStep>(store.path(STEPS, place, key), isCachedStep));
}

export async function touchStep(store: Store, place: string, key: string): Promise<void> {
  const now = new Date();
  await ifExists(utimes(store.path(STEPS, place, key), now, now));
}

/** Writes a step under each of its keys. It is neither atomic nor synced, since a torn or missing entry is only a miss. */
export async function rememberStep(store: Store, place: string, step: CachedStep): Promise<void> {
  const text = JSON.stringify(step);
  const write = (key: string) => ifExists(writeFile(store.path(STEPS, place, key), text, { mode: 0o600 }));
  await mkdir(store.path(STEPS, place), { recursive: true, mode: 0o700 })
    .then(() => Promise.all(step.keys.map(write)))
    .catch(tolerateFullDisk);
}
