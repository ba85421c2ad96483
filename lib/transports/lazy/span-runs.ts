// Fetches and verifies spans.
import { algorithmOf, Digester } from '../../common/digest.js';
import type { Limits } from '../../common/limits.js';
import type { SpanStore } from '../../store/internal.js';
import { openSpan, type Span } from '../../tar/spans/span.js';
import { fetchBlob } from '../registry/protocol/blob-download.js';
import type { Connection } from '../registry/protocol/connection.js';
import { type BlobName, fetchRange, wrongSpan } from './blob-ranges.js';

interface Subject {
  spans: Pick<SpanStore, 'spans' | 'compression'>;
  blob: BlobName;
}

interface Origin {
  /** Has the spans that were fetched ahead. */
  early?: { take(blob: BlobName, span: Span): Buffer | undefined } | undefined;
  connection: Connection;
  limits: Limits;
  signal: AbortSignal | undefined;
}

/** Spans that follow each other, in one request, each with its bytes of the blob. They are not verified. */
export async function* packedSpans(blob: BlobName, spans: readonly Span[], origin: Omit<Origin, 'limits'>) {
  const range = { from: (spans[0] as Span).from, to: (spans.at(-1) as Span).to };
  let [at, used, packed] = [0, 0, undefined as Buffer | undefined];
  for await (const chunk of fetchRange(origin.connection, blob, range, origin.signal)) {
    for (let taken = 0; taken < chunk.length; ) {
      const span = spans[at] as Span;
      packed ??= Buffer.allocUnsafeSlow(span.to - span.from);
      const copied = chunk.copy(packed, used, taken);
      taken += copied;
      used += copied;
      if (used < packed.length) continue;
      yield [span, packed] as const;
      [at, used, packed] = [at + 1, 0, undefined];
    }
  }
}

/** The spans from `first` up to `end`. One that does not match its index is given as an error. */
export async function* fetchSpans(
  { spans: { spans, compression }, blob }: Subject,
  first: number,
  end: number,
  origin: Origin,
) {
  const open = async (span: Span, packed: Buffer) =>
    (await openSpan(span, packed, compression, origin.limits)) ?? wrongSpan(blob, span);
  let at = first;
  for (; at < end; at++) {
    const packed = origin.early?.take(blob, spans[at] as Span);
    if (!packed) break;
    yield { at, bytes: await open(spans[at] as Span, packed) };
  }
  for await (const [span, packed] of at < end ? packedSpans(blob, spans.slice(at, end), origin) : [])
    yield { at: at++, bytes: await open(span, packed) };
}

/** For a span that keeps coming wrong. Reads the whole blob, whose digest tells who is at fault, unless it comes right. */
export async function auditSpan({ spans: { spans, compression }, blob }: Subject, at: number, origin: Origin) {
  const [span, digester] = [spans[at] as Span, new Digester(algorithmOf(blob.digest))];
  const packed = Buffer.alloc(span.to - span.from);
  for await (const chunk of digester.tap(
    fetchBlob(origin.connection, { ...blob, mediaType: `+${compression}` }, origin.signal),
  )) {
    if (digester.size > blob.size) return 'registry';
    const start = digester.size - chunk.length;
    if (start < span.to && digester.size > span.from)
      chunk.copy(packed, Math.max(0, start - span.from), Math.max(0, span.from - start));
  }
  return (
    (await openSpan(span, packed, compression, origin.limits)) ??
    (digester.digest === blob.digest ? 'index' : 'registry')
  );
}
