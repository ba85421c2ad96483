import { expectInteger, expectKeys, expectString, wrongArgument } from '../../common/expect.js';
import { MAX_ID } from '../../sys/files/file-metadata.js';
import type { IdSpan } from '../../sys/process/subordinate.js';

/** The IDs that are shared out among the containers that ask for `autoMap`. */
export interface IdPool {
  /**
   * The user whose ranges in /etc/subuid and /etc/subgid are used. Default: `containers`, or inside a user namespace
   * all its IDs except 0.
   */
  user?: string | undefined;
  /** Ranges to use instead of a user's. They serve for both user and group IDs. */
  ranges?: readonly IdSpan[] | undefined;
  /** The fewest IDs that a container gets. Default: 1024. */
  minSize?: number | undefined;
  /** An image that needs more IDs than this is refused. Default: 65536. */
  maxSize?: number | undefined;
}

export function expectIdPool(pool: IdPool = {}): IdPool {
  expectKeys('options.idPool', pool, ['user', 'ranges', 'minSize', 'maxSize']);
  const { user, ranges, minSize = Math.min(1024, pool.maxSize ?? 1024), maxSize = Math.max(65536, minSize) } = pool;
  if (user !== undefined) expectString('options.idPool.user', user);
  if (ranges !== undefined && !Array.isArray(ranges)) throw wrongArgument('options.idPool.ranges', 'an array', ranges);
  for (const [at, range] of (ranges ?? []).entries()) {
    const start = expectInteger(`options.idPool.ranges[${at}].start`, range?.start, MAX_ID, 1);
    expectInteger(`options.idPool.ranges[${at}].size`, range.size, MAX_ID + 1 - start, 1);
  }
  expectInteger('options.idPool.maxSize', maxSize, MAX_ID, expectInteger('options.idPool.minSize', minSize, MAX_ID, 1));
  return { user, ranges, minSize, maxSize };
}
