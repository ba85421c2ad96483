// Rebuilds a zstd:chunked layer's tar from the files that the repository has, and fetches only the rest. The tar then
// goes the way of any download, and is verified against its diff ID.
import type { Chunks } from '../../common/source.js';
import type { Descriptor } from '../../oci/manifest.js';
import { gather, type Piece as Part } from '../../sys/io/gather.js';
import { indexKindOf } from '../../tar/spans/annotations.js';
import { type Chunked, type Piece, readChunked, spansOver } from '../../tar/spans/chunked-reader.js';
import { inOrder } from '../../tar/spans/dissect.js';
import { IndexMemory } from '../../tar/spans/index-memory.js';
import { openSpan, type Span } from '../../tar/spans/span.js';
import type { Downloaded } from '../transfer/download.js';
import type { DownloadDescriptor } from '../transfer/layer-download.js';
import { retrying } from '../transfer/retry.js';
import { rangedBlob, reasonOf, wrongSpan } from './blob-ranges.js';
import { donorsOf, LocalFiles } from './local-files.js';
import { countPresent, layerIds, type PendingPull, SMALL_BLOB, warnWhole } from './pending-pull.js';

/** Two missing files share a request if fewer bytes of the blob than this lie between them. */
const LEAST_GAP = 2 ** 13;
/** With more runs of missing files than this, wider gaps are fetched too. */
const MAX_RUNS = 512;
const SPAN_BYTES = 2 ** 22;
const AT_ONCE = 6;
/** With more of a blob than this to fetch, one plain download is quicker. */
const MOST_FETCHED = 0.9;

type Run = [first: number, end: number];

function missingRuns(pieces: readonly Piece[], local: LocalFiles, gap = LEAST_GAP): Run[] {
  const runs: Run[] = [];
  for (const [at, { file, from }] of pieces.entries()) {
    if (!file || local.found.has(file.digest)) continue;
    const last = runs.at(-1);
    if (last && from - (pieces[last[1]] as Piece).from < gap) last[1] = at + 1;
    else runs.push([at, at + 1]);
  }
  return runs.length > MAX_RUNS ? missingRuns(pieces, local, 2 * gap) : runs;
}

interface Plan {
  blob: Descriptor;
  chunked: Chunked;
  /** Those to fetch. */
  spans: Span[];
}

function rebuild(pending: PendingPull, local: LocalFiles, { blob, chunked, spans }: Plan, signal: AbortSignal): Chunks {
  const [{ connection, store, options }, { pieces, skeleton }] = [pending, chunked];
  const [ranged, { limits }] = [rangedBlob(connection, blob, signal), store.task(options)];
  const attempt = async (span: Span): Promise<Buffer> =>
    (await openSpan(span, await ranged.read(span.from, span.to), 'zstd', limits)) ??
    Promise.reject(wrongSpan(blob, span));
  const fetch = async (span: Span) => [span, await retrying(() => attempt(span), connection.settings, signal)] as const;
  let next = 0;
  const startOfNext = (): number => (pieces[next] as Piece).start;
  function* localUpTo(position: number): Generator<Part> {
    for (; startOfNext() < position; next++) {
      const { file, start, length, rawBefore } = pieces[next] as Piece;
      const found = file && local.found.get(file.digest);
      if (found) yield { ...found, offset: found.offset + start - file.start, length };
      yield skeleton.raw.subarray(rawBefore, pieces[next + 1]?.rawBefore);
    }
  }
  async function* groups(): AsyncGenerator<Iterable<Part>> {
    for await (const [span, bytes] of inOrder(spans, fetch, AT_ONCE)) {
      yield localUpTo(span.start);
      yield [bytes];
      while (startOfNext() < span.start + span.length) next++;
    }
    yield localUpTo(skeleton.size);
  }
  return gather(groups());
}

async function planAll(pending: PendingPull, local: LocalFiles): Promise<Map<number, Plan>> {
  const { store, connection, image, options } = pending;
  const [plans, memory] = [new Map<number, Plan>(), new IndexMemory(store.task(options).limits)];
  const present = await countPresent(store, layerIds(image));
  const layers = [...image.layers.entries()].filter(
    ([at, { blob }]) => at >= present && blob.size > SMALL_BLOB && indexKindOf(blob.annotations) === 'chunked',
  );
  const donors = layers.length > 0 ? await donorsOf(store, connection.location) : [];
  if (donors.length === 0) return plans;
  const read = async ([at, { blob }]: (typeof layers)[number]) => {
    const chunked = await readChunked(rangedBlob(connection, blob, options.signal), memory).catch(
      (error) => void warnWhole(pending, blob, reasonOf(error)),
    );
    return chunked && { at, blob, chunked };
  };
  const [all, wanted] = [[] as (Omit<Plan, 'spans'> & { at: number })[], new Map<string, number>()];
  for await (const each of inOrder(layers, read, AT_ONCE)) {
    if (!each) continue;
    all.push(each);
    // A file's last piece tells its size.
    for (const { file, start, length } of each.chunked.pieces)
      if (file) wanted.set(file.digest, start + length - file.start);
  }
  await local.search(donors, wanted);
  for (const { at, blob, chunked } of all) {
    const spans = missingRuns(chunked.pieces, local).flatMap((run) => [...spansOver(chunked, ...run, SPAN_BYTES)]);
    const bytes = spans.reduce((sum, { from, to }) => sum + to - from, 0);
    if (bytes <= MOST_FETCHED * (chunked.pieces.at(-1) as Piece).from) plans.set(at, { blob, chunked, spans });
  }
  return plans;
}

/** Undefined, with the store as it was, if the layers are to be pulled whole after all. */
export async function downloadPartially(
  pending: PendingPull,
  scratchPath: () => string,
): Promise<Downloaded | undefined> {
  const { store, connection, options } = pending;
  using local = new LocalFiles(store, store.task(options), scratchPath);
  try {
    const plans = await planAll(pending, local);
    if (plans.size === 0) return undefined;
    const partial = (whole: DownloadDescriptor, plan: Plan): DownloadDescriptor => ({
      ...whole,
      // Not shared with another call, since the local files are held only as long as this one lasts.
      key: `${whole.key} ${scratchPath()}`,
      digest: undefined,
      size: plan.chunked.skeleton.size,
      download: ({ signal }) => rebuild(pending, local, plan, signal),
    });
    return await pending.download(
      pending.descriptors().map((whole, at) => (plans.has(at) ? partial(whole, plans.get(at) as Plan) : whole)),
    );
  } catch (error) {
    connection.warn(`the image is pulled whole, since a partial pull failed: ${reasonOf(error)}`);
    return undefined;
  }
}
