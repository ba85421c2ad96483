// The public calls that show, limit and empty the build cache.

import { operation } from '../../common/errors.js';
import { expectKeys } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import type { Repository } from '../objects/repository.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { type BuildCacheLimits, changeLimits, expectLimits, limitsOf } from './limits.js';
import { surveyCache, trimCache } from './trim.js';

/** What the build cache holds. Sizes are bytes on the disk. */
export interface BuildCacheUsage {
  /** How many steps are cached. */
  steps: number;
  /** The layers that only the cache keeps. Layers that belong to an image take no extra space, and are not listed. */
  layers: { id: string; size: number; lastUsed: Date }[];
  /** The directories of `RUN --mount=type=cache`, each by its `id` or else its target. */
  mounts: { id: string; size: number; lastUsed: Date }[];
  /** The limits that the cache is kept within. */
  limits: BuildCacheLimits;
}

/** What `pruneBuildCache` removed. */
export interface PruneBuildCacheResult {
  /** How many cached steps were removed. */
  steps: number;
  /** How many cache mounts were removed. */
  mounts: number;
  /** The disk space that was freed. */
  bytes: number;
}

/** Reports what the build cache holds, and its limits. */
export function buildCacheUsage(repo: Repository, options: Pick<TaskOptions, 'signal'> = {}): Promise<BuildCacheUsage> {
  return operation('buildCacheUsage', async () => {
    checkOptions('buildCacheUsage', options, findStore(repo));
    const { layers, mounts } = await surveyCache(storeOf(repo), options.signal);
    const listed = (items: { id: string; size: number | undefined; usedAt: number }[]) =>
      items.flatMap(({ id, size, usedAt }) => (size === undefined ? [] : [{ id, size, lastUsed: new Date(usedAt) }]));
    const steps = layers.filter(({ entries }) => entries.length > 0).length;
    return { steps, layers: listed(layers), mounts: listed(mounts), limits: await limitsOf(storeOf(repo)) };
  });
}

/**
 * Sets the limits that `gc` and builds keep the cache within, in every process. Gives all the limits as they now are.
 */
export function setBuildCacheLimits(repo: Repository, limits: Partial<BuildCacheLimits>): Promise<BuildCacheLimits> {
  return operation('setBuildCacheLimits', async () => {
    expectKeys('limits', limits, ['maxSize', 'maxAge']);
    return changeLimits(storeOf(repo), expectLimits(limits));
  });
}

/** Empties the build cache, or with limits trims it to them. Images stay, and so does whatever a running build uses. */
export function pruneBuildCache(
  repo: Repository,
  options: Partial<BuildCacheLimits> & Pick<TaskOptions, 'signal'> = {},
): Promise<PruneBuildCacheResult> {
  return operation('pruneBuildCache', async () => {
    checkOptions('pruneBuildCache', options, findStore(repo));
    const given = expectLimits(options);
    const limits = { maxSize: 'maxAge' in given ? Infinity : 0, maxAge: Infinity, ...given };
    const { steps, mounts, bytes } = await trimCache(storeOf(repo), limits, options.signal);
    return { steps, mounts, bytes };
  });
}
