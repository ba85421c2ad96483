// The forms in which a layer is written for a registry.
import type { Limits } from '../../common/limits.js';
import type { Chunks } from '../../common/source.js';
import { compress, resolveLevel } from '../compression/compression.js';
import { type Annotations, type IndexKind, indexKindOf } from './annotations.js';
import type { SpanCompression } from './span.js';

export interface LayerForm {
  compression: SpanCompression;
  index?: IndexKind | undefined;
  level?: number | undefined;
}

export interface PackedLayer {
  chunks: Chunks;
  /** Where its index is, once `chunks` have been read to their end. */
  annotations?: Annotations | undefined;
}

/** `onWarning` is told why a tar cannot have the index that was asked for. */
export function packLayer(tar: Chunks, form: LayerForm, limits: Limits, onWarning: (reason: string) => void) {
  const { compression, index } = form;
  const level = resolveLevel(compression, form.level);
  async function* chunks(): Chunks {
    if (!index) return yield* compress(tar, form);
    const write =
      index === 'indexed'
        ? (await import('./indexed.js')).writeIndexed
        : (await import('./chunked-writer.js')).writeChunked;
    const annotations = yield* write(tar, { compression, level, limits, onWarning });
    if (indexKindOf(annotations)) packed.annotations = annotations;
  }
  const packed: PackedLayer = { chunks: chunks() };
  return packed;
}
