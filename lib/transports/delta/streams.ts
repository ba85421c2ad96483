// Deltas between any two streams of bytes.

import type { Readable } from 'node:stream';
import { bounded, resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions, TaskOptions } from '../../common/progress.js';
import { toStream } from '../../common/sink.js';
import { type Chunks, type Source, withInput } from '../../common/source.js';
import { type DeltaBase, openBase, type Seekable } from './base.js';
import { diff } from './diff.js';
import { patch } from './patch.js';

async function* against(base: DeltaBase, make: (opened: Seekable) => Chunks): Chunks {
  await using opened = await openBase(base);
  yield* make(opened);
}

/**
 * Applies a delta to `base`, as `rdiff patch` would. With no base, the bytes pass through unchanged. A fault in the
 * delta is an error of the stream.
 */
export function applyDelta(delta: Source, base?: DeltaBase, options: Omit<ReadOptions, 'onProgress'> = {}): Readable {
  checkOptions('applyDelta', options);
  return withInput(delta, options.signal, (input) => {
    const limits = resolveLimits(options.limits);
    const patched = (opened: Seekable): Chunks => bounded(patch(input, opened), limits, 'the size of the result');
    return toStream('applyDelta', base === undefined ? input : against(base, patched), options.signal, input);
  });
}

/** Gives a delta, in librsync's format, that turns `base` into `target`. */
export function createDelta(base: DeltaBase, target: Source, options: Pick<TaskOptions, 'signal'> = {}): Readable {
  checkOptions('createDelta', options);
  const { signal } = options;
  return withInput(target, signal, (input) =>
    toStream(
      'createDelta',
      against(base, (opened) => diff(opened, input, signal)),
      signal,
      input,
    ),
  );
}
