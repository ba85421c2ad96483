// The limits of the build cache. They are kept in the repository, so that every process goes by the same ones.
import { expectInteger } from '../../common/expect.js';
import { readRecord, unlessDamaged } from '../records/record-file.js';
import type { Store } from '../store.js';
import { BUILD_CACHE } from './notes.js';

/** What the build cache may hold. `Infinity` lifts a limit. */
export interface BuildCacheLimits {
  /** The most bytes of cache mounts, and of layers that only the cache keeps. A repository's default is 10 GiB. */
  maxSize: number;
  /** How many milliseconds a step or a cache mount is kept after its last use. A repository's default is 30 days. */
  maxAge: number;
}

export const DEFAULT_CACHE_LIMITS: BuildCacheLimits = { maxSize: 10 * 2 ** 30, maxAge: 30 * 86_400_000 };

/** Checks the limits, and returns those that are given. */
export function expectLimits(given: Partial<BuildCacheLimits>): Partial<BuildCacheLimits> {
  const limits: Partial<BuildCacheLimits> = {};
  for (const name of ['maxSize', 'maxAge'] as const) {
    const value = given[name];
    if (value !== undefined) limits[name] = value === Infinity ? value : expectInteger(name, value);
  }
  return limits;
}

/** Returns the stored limits, or undefined if none were set. The file has null for Infinity. */
export async function storedLimits(store: Store): Promise<BuildCacheLimits | undefined> {
  const isLimit = (value: unknown): boolean => value === null || Number.isInteger(value);
  const isValid = ({ maxSize, maxAge }: Record<string, unknown>): boolean => isLimit(maxSize) && isLimit(maxAge);
  const path = store.path(BUILD_CACHE, 'limits.json');
  const record = await unlessDamaged(readRecord<Partial<BuildCacheLimits>>(path, isValid));
  return record && { maxSize: record.maxSize ?? Infinity, maxAge: record.maxAge ?? Infinity };
}

export const limitsOf = async (store: Store): Promise<BuildCacheLimits> =>
  (await storedLimits(store)) ?? { ...DEFAULT_CACHE_LIMITS };

export function changeLimits(store: Store, changes: Partial<BuildCacheLimits>): Promise<BuildCacheLimits> {
  return store.locked(async () => {
    const limits = { ...(await limitsOf(store)), ...changes };
    await store.makeDirectory(store.path(BUILD_CACHE), 0o700);
    await store.replaceFile(store.path(BUILD_CACHE, 'limits.json'), `${JSON.stringify(limits)}\n`);
    return limits;
  });
}
