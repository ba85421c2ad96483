// A layer's blob that can be read in parts, whatever the format of its index.

import { createHash } from 'node:crypto';
import { OvermountError } from '../../common/errors.js';
import type { Limits } from '../../common/limits.js';
import { CHUNK_SIZE, type Chunks } from '../../common/source.js';
import { decode } from '../compression/decompress.js';
import type { Annotations } from './annotations.js';

export type SpanCompression = 'gzip' | 'zstd';

/** Whole gzip members or zstd frames of a blob, and the bytes of the tar that they give. */
export interface Span {
  /** Its offset and size in the tar. */
  start: number;
  length: number;
  /** Where it starts and ends in the blob. */
  from: number;
  to: number;
  /** The SHA-256, in hex, of its bytes in the tar, with each of `parts` replaced by that part's own SHA-256. */
  digest: string;
  /** Pairs of an offset in the span and a length. zstd:chunked has digests only of these. */
  parts: number[];
}

/** A tar without the bodies of its files. */
export interface Skeleton {
  size: number;
  /** Headers and padding. */
  raw: Buffer;
  /** Pairs of a body's offset in the tar and its length, in order. */
  bodies: number[];
}

/** What a blob claims of its tar. Only the tar's digest can show whether that is true. */
export interface LayerIndex {
  compression: SpanCompression;
  skeleton: Skeleton;
  /** They cover the tar, in order. */
  spans: Span[];
}

/** A blob as its manifest describes it, and a function that reads a range of it. */
export interface RangedBlob {
  size: number;
  annotations: Annotations;
  read(from: number, to: number): Promise<Buffer>;
}

/** A span is verified in memory, so this bounds both of its sizes. */
export const MAX_SPAN = 64 * 2 ** 20;

export const badIndex = (problem: string): OvermountError =>
  new OvermountError('INVALID_IMAGE', `its index ${problem}`);

export function checkSpan(span: Span): Span {
  if (span.length <= 0 || span.to <= span.from) throw badIndex('has an empty span');
  if (span.length <= MAX_SPAN && span.to - span.from <= MAX_SPAN) return span;
  throw new OvermountError('UNSUPPORTED', `it has a span of over ${MAX_SPAN} bytes`);
}

/** The numbers of an annotation that says where a blob has something: `OFFSET:LENGTH:DECODED_LENGTH`, and maybe more. */
export function positionIn({ size, annotations }: RangedBlob, key: string) {
  const text = annotations[key] ?? '';
  const [from = 0, length = 0, decoded = 0] = text.split(':').map(Number);
  if (/^\d{1,15}(:\d{1,15}){2,3}$/.test(text) && length > 0 && from + length <= size)
    return { from, to: from + length, decoded };
  throw badIndex(`has no valid position in ${key}`);
}

export function matches({ digest, parts }: Span, bytes: Buffer): boolean {
  const hash = createHash('sha256');
  let done = 0;
  for (let at = 0; at < parts.length; at += 2) {
    const start = parts[at] as number;
    hash.update(bytes.subarray(done, start));
    done = start + (parts[at + 1] as number);
    hash.update(createHash('sha256').update(bytes.subarray(start, done)).digest());
  }
  return hash.update(bytes.subarray(done)).digest('hex') === digest;
}

/** Undefined unless the bytes decode to exactly `size`. It stops as soon as there are more. */
export async function decodeExactly(bytes: Buffer, compression: SpanCompression, size: number, limits: Limits) {
  const output = Buffer.allocUnsafeSlow(size);
  let used = 0;
  async function* input(): Chunks {
    yield bytes;
  }
  try {
    for await (const chunk of decode(input(), compression, limits)) {
      if (chunk.length > size - used) return undefined;
      used += chunk.copy(output, used);
    }
  } catch (error) {
    if (error instanceof OvermountError && error.code === 'INVALID_ARCHIVE') return undefined;
    throw error;
  }
  return used === size ? output : undefined;
}

/** Decodes a span's compressed bytes. Returns undefined if they do not decode, or do not match its digest. */
export async function openSpan(span: Span, packed: Buffer, compression: SpanCompression, limits: Limits) {
  const bytes = await decodeExactly(packed, compression, span.length, limits);
  return bytes && matches(span, bytes) ? bytes : undefined;
}

/** Returns the index of the span that contains an offset of the tar. */
export function spanAt(spans: readonly Span[], position: number): number {
  let [low, high] = [0, spans.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if ((spans[middle] as Span).start <= position) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** The tar, with zeros for the bodies of its files. */
export async function* hollowTar({ size, raw, bodies }: Skeleton): Chunks {
  const chunk = Buffer.alloc(CHUNK_SIZE);
  let [position, taken, next, isDirty] = [0, 0, 0, false];
  for (let base = 0; base < size; base += CHUNK_SIZE) {
    const end = Math.min(size, base + CHUNK_SIZE);
    if (isDirty) chunk.fill(0);
    isDirty = position < end;
    while (position < end) {
      const body = bodies[next] ?? size;
      const length = Math.min(body, end) - position;
      raw.copy(chunk, position - base, taken, taken + length);
      taken += length;
      position += length;
      if (position < body) continue;
      position += bodies[next + 1] ?? 0;
      next += 2;
    }
    yield chunk.subarray(0, end - base);
  }
}
