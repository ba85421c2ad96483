// Which parts of a layer's tar an image reads at start-up, as an annotation: `FIRST-LAST` blocks, joined by commas.
import { posix } from 'node:path';
import { checkLimit, type Limits } from '../../common/limits.js';
import { type Chunks, drain } from '../../common/source.js';
import { storedSize } from '../entry.js';
import { dissect, type Visitor } from './dissect.js';
import { type Span, spanAt } from './span.js';

const BLOCK_BYTES = 2 ** 16;
/** Keeps a manifest small. Beyond it, ranges are joined across their gaps. */
const MAX_RANGES = 512;
/** The memory for an entry, beside its name. */
const ENTRY_COST = 128;

type Range = [first: number, last: number];

export const absolute = (path: string): string => posix.resolve('/', path);

function joined(ranges: readonly Range[], gap: number): Range[] {
  const result: Range[] = [];
  for (const [first, last] of ranges) {
    const before = result.at(-1);
    if (before && first <= before[1] + gap) before[1] = Math.max(before[1], last);
    else result.push([first, last]);
  }
  return result.length > MAX_RANGES ? joined(result, 2 * gap) : result;
}

/** Removes from `paths`, which are absolute, those that the tar has. Call it for the top layer first. */
export async function findStartup(tar: Chunks, paths: Set<string>, limits: Limits): Promise<string | undefined> {
  const bodies = new Map<string, Range | undefined>();
  let held = 0;
  const visitor: Visitor = {
    entry(entry, position) {
      held += ENTRY_COST + entry.path.length;
      checkLimit(limits, 'metadataBytes', held, 'the memory for its names');
      const size = entry.type === 'file' ? storedSize(entry) : 0;
      const own = size > 0 ? [position, position + size - 1].map((at) => Math.floor(at / BLOCK_BYTES)) : undefined;
      bodies.set(
        absolute(entry.path),
        entry.type === 'hardlink' ? bodies.get(absolute(entry.linkTarget)) : (own as Range),
      );
    },
  };
  await drain(dissect(tar, limits, visitor));
  const ranges: Range[] = [];
  for (const path of paths) {
    const range = bodies.get(path);
    if (range) ranges.push(range);
    if (bodies.has(path)) paths.delete(path);
  }
  const texts = joined(
    ranges.sort(([a], [b]) => a - b),
    1,
  ).map((range) => range.join('-'));
  return texts.join() || undefined;
}

/** The numbers of the spans that an annotation names. It is only a hint, so invalid parts are ignored. */
export function startupSpans(annotation: string | undefined, spans: readonly Span[]): number[] {
  const numbers: number[] = [];
  for (const text of annotation?.split(',', MAX_RANGES) ?? []) {
    const [, first, last] = /^(\d{1,9})-(\d{1,9})$/.exec(text) ?? [];
    if (last === undefined) continue;
    const end = spanAt(spans, (Number(last) + 1) * BLOCK_BYTES - 1);
    const start = Math.max(spanAt(spans, Number(first) * BLOCK_BYTES), (numbers.at(-1) ?? -1) + 1);
    for (let at = start; at <= end; at++) numbers.push(at);
  }
  return numbers;
}
