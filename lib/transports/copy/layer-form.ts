// The options of `push` and `copyImage` that choose a layer's compression and its index.
import { expectBoolean, expectOneOf, expectStrings, wrongArgument } from '../../common/expect.js';
import { resolveLevel } from '../../tar/compression/compression.js';
import type { LayerForm } from '../../tar/spans/forms.js';

/** The options that prepare an image for lazy pulls. */
export interface LayerIndexOptions {
  /**
   * Give each layer an index, so that it can be pulled lazily. The layers stay ordinary gzip or zstd, and the image
   * keeps its ID. Default: false.
   */
  indexed?: boolean | undefined;
  /** The files that the image reads at start-up, which a lazy pull fetches first. For `push`, the default is what `recordStartup` found. */
  startup?: readonly string[] | undefined;
}

interface FormOptions extends LayerIndexOptions {
  compression?: 'gzip' | 'zstd' | 'zstd:chunked' | undefined;
  level?: number | undefined;
}

/** Checks the options. The compression is undefined if none was chosen. */
export function formOf({ compression, level, indexed = false, startup }: FormOptions): Partial<LayerForm> {
  const chosen = expectOneOf('options.compression', compression ?? 'gzip', ['gzip', 'zstd', 'zstd:chunked']);
  const own = expectBoolean('options.indexed', indexed) ? 'indexed' : undefined;
  const [plain, index] = chosen === 'zstd:chunked' ? (['zstd', 'chunked'] as const) : ([chosen, own] as const);
  resolveLevel(plain, level);
  if (startup !== undefined && expectStrings('options.startup', startup) && !index)
    throw wrongArgument('options.startup', 'left out without indexed or zstd:chunked', startup);
  return { compression: compression && plain, index, level };
}

export const withoutIndex = (layer: string, reason: string): string =>
  `layer ${layer} is written as plain zstd, not as zstd:chunked: ${reason}`;
