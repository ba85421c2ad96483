// Reads zstd:chunked. The headers come from the tar-split alone. Of the table of contents, only the places and the
// digests of files are used.
import { createHash } from 'node:crypto';
import { digestOf } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { Pacer } from '../../common/pacer.js';
import { BLOCK } from '../header.js';
import { SPLIT_POSITION, TOC_DIGEST, TOC_POSITION } from './annotations.js';
import { FILE_LINE, RAW_LINE, type TocEntry } from './chunked-toc.js';
import { SKIPPABLE_HEAD } from './dissect.js';
import type { Charge, IndexMemory } from './index-memory.js';
import {
  badIndex,
  checkSpan,
  decodeExactly,
  type LayerIndex,
  positionIn,
  type RangedBlob,
  type Skeleton,
  type Span,
} from './span.js';

/** It is parsed as one string. podman stops at 150 MB. */
const MAX_TOC_BYTES = 2 ** 28;
const SPAN_BYTES = 2 ** 19;
const NEWLINE = 0x0a;
/** The memory for one value of parsed JSON, at worst, and for a piece. */
const [VALUE_COST, PIECE_COST] = [128, 256];
/** A line of a tar-split has five values, but the commas in a name are counted too. */
const MAX_LINE_VALUES = 2 ** 16;
/** A tar-split has two or three lines for an entry, whose header is a block. A few more end it. */
const [LINES_PER_BLOCK, SPARE_LINES] = [4, 64];

/** A file's content, or a chunk of it. It begins a frame. */
export interface Piece {
  /** Its offset in the tar. */
  start: number;
  length: number;
  /** Its offset in the blob. */
  from: number;
  /** How many raw bytes the tar has before it. */
  rawBefore: number;
  /** In hex. */
  digest: string;
  file: { start: number; digest: string } | undefined;
}

export interface Chunked {
  skeleton: Skeleton;
  /** In order. The first and the last are empty, and mark the start and the end of the tar. */
  pieces: Piece[];
}

function parse(text: string, what: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(text);
    if (isObject(value)) return value;
  } catch {}
  throw badIndex(`has a ${what} that is not valid JSON`);
}

/** An upper bound on the number of values in a JSON text: each `{`, `[` and comma may begin one. */
function countValues(json: Buffer): number {
  let count = 0;
  for (let at = 0; at < json.length; at++) if (json[at] === 0x7b || json[at] === 0x5b || json[at] === 0x2c) count++;
  return count;
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

async function parseSplit(lines: Buffer, limits: Limits): Promise<Skeleton> {
  const [raw, pacer, bodies] = [Buffer.allocUnsafeSlow(lines.length), new Pacer(), [] as number[]];
  let [used, size] = [0, 0];
  for (let [at, count] = [0, 0]; at < lines.length; count++) {
    if (count > SPARE_LINES + (LINES_PER_BLOCK * used) / BLOCK)
      throw badIndex('has a tar-split with more lines than its headers need');
    const end = lines.indexOf(NEWLINE, at) + 1 || lines.length;
    const isCrowded = end - at > MAX_LINE_VALUES && countValues(lines.subarray(at, end)) > MAX_LINE_VALUES;
    if (end - at > MAX_TOC_BYTES || isCrowded) throw badIndex('has a tar-split with an overlong line');
    const { type, payload, size: length = 0 } = parse(lines.toString('latin1', at, end), 'tar-split');
    at = end;
    if (type === RAW_LINE && (typeof payload === 'string' || payload === null)) {
      const written = raw.write(payload ?? '', used, 'base64');
      used += written;
      size += written;
    } else if (type === FILE_LINE && isCount(length)) {
      if (length > 0) bodies.push(size, length);
      size += length;
      checkLimit(limits, 'bytes', size - used, 'the size of the content');
    } else throw badIndex('has a tar-split with an unknown line');
    if (pacer.dueSometimes) await pacer.pause();
  }
  return { size, raw: raw.subarray(0, used), bodies };
}

/** Each file that has content, with the entries of its later chunks, in the order of the blob. */
function filesIn(entries: unknown): [TocEntry, ...TocEntry[]][] {
  if (entries !== null && !(Array.isArray(entries) && entries.every(isObject))) throw badIndex('lists no entries');
  const files: [TocEntry, ...TocEntry[]][] = [];
  for (const entry of (entries ?? []) as unknown as TocEntry[]) {
    if (entry.type === 'reg' && entry.size) files.push([entry]);
    else if (entry.type === 'chunk') files.at(-1)?.push(entry);
  }
  return files.sort(([a], [b]) => Number(a.offset) - Number(b.offset));
}

function hexOf(digest: unknown): string {
  if (typeof digest === 'string' && /^sha256:[0-9a-f]{64}$/.test(digest)) return digest.slice(7);
  throw badIndex('has a file without a SHA-256');
}

function piecesOf(entries: unknown, { size, raw, bodies }: Skeleton, blobEnd: number): Piece[] {
  const [files, mark] = [filesIn(entries), { length: 0, digest: '', file: undefined }];
  const disagree = () => badIndex('has a table of contents that disagrees with its tar-split');
  if (2 * files.length !== bodies.length) throw disagree();
  const pieces: Piece[] = [{ ...mark, start: 0, from: 0, rawBefore: 0 }];
  let [content, last] = [0, 0];
  for (const [at, chunks] of files.entries()) {
    const file = { start: bodies[2 * at] as number, digest: hexOf(chunks[0].digest) };
    const [fileSize, rawBefore] = [bodies[2 * at + 1] as number, file.start - content];
    if (chunks[0].size !== fileSize || chunks[0].chunkOffset) throw disagree();
    for (const [number, { offset: from, chunkOffset = 0, chunkDigest }] of chunks.entries()) {
      const length = (chunks[number + 1]?.chunkOffset ?? fileSize) - chunkOffset;
      if (!isCount(from) || from <= last || from >= blobEnd || !isCount(chunkOffset) || !(length > 0)) throw disagree();
      const digest = chunks.length > 1 ? hexOf(chunkDigest) : file.digest;
      pieces.push({ start: file.start + chunkOffset, length, from, rawBefore, digest, file });
      last = from;
    }
    content += fileSize;
  }
  pieces.push({ ...mark, start: size, from: blobEnd, rawBefore: raw.length });
  return pieces;
}

async function fetchChunked(blob: RangedBlob, limits: Limits, charge: Charge): Promise<Chunked> {
  const [tocAt, splitAt] = [positionIn(blob, TOC_POSITION), positionIn(blob, SPLIT_POSITION)];
  for (const { from, to, decoded } of [tocAt, splitAt]) charge(to - from + 2 * decoded);
  if (tocAt.decoded > MAX_TOC_BYTES) throw badIndex(`has a table of contents of over ${MAX_TOC_BYTES} bytes`);
  const [packedToc, packedSplit] = await Promise.all([
    blob.read(tocAt.from, tocAt.to),
    blob.read(splitAt.from, splitAt.to),
  ]);
  async function unpack(packed: Buffer, digest: unknown, size: number): Promise<Buffer> {
    if (digestOf(packed) !== digest) throw badIndex('is not the one that the manifest names');
    return (await decodeExactly(packed, 'zstd', size, limits)) ?? Promise.reject(badIndex('cannot be decompressed'));
  }
  const json = await unpack(packedToc, blob.annotations[TOC_DIGEST], tocAt.decoded);
  charge(VALUE_COST * countValues(json));
  const toc = parse(`${json}`, 'table of contents');
  if (toc.version !== 1) throw badIndex('is of an unknown version');
  if (!toc.tarSplitDigest) throw new OvermountError('UNSUPPORTED', 'it is in an older form of zstd:chunked');
  const skeleton = await parseSplit(await unpack(packedSplit, toc.tarSplitDigest, splitAt.decoded), limits);
  return { skeleton, pieces: piecesOf(toc.entries, skeleton, tocAt.from - SKIPPABLE_HEAD) };
}

export function readChunked(blob: RangedBlob, memory: IndexMemory): Promise<Chunked> {
  return memory.read(
    (charge) => fetchChunked(blob, memory.limits, charge),
    ({ skeleton, pieces }) => skeleton.raw.length + PIECE_COST * pieces.length,
  );
}

/** The span from one piece up to another. */
export function spanBetween({ skeleton, pieces }: Chunked, first: number, end: number): Span {
  const [{ start, from }, stop] = [pieces[first] as Piece, pieces[end] as Piece];
  const [hash, parts] = [createHash('sha256'), [] as number[]];
  for (let at = first; at < end; at++) {
    const piece = pieces[at] as Piece;
    if (piece.file) parts.push(piece.start - start, piece.length);
    hash.update(piece.digest, 'hex').update(skeleton.raw.subarray(piece.rawBefore, pieces[at + 1]?.rawBefore));
  }
  return checkSpan({ start, length: stop.start - start, from, to: stop.from, digest: hash.digest('hex'), parts });
}

/** Cuts the pieces from `first` up to `end` into spans of at least `bytes` of the tar. The last may be smaller. */
export function* spansOver(chunked: Chunked, first: number, end: number, bytes: number): Generator<Span> {
  const startOf = (at: number): number => (chunked.pieces[at] as Piece).start;
  for (let [begun, at] = [first, first + 1]; at <= end; at++) {
    if (at < end && startOf(at) - startOf(begun) < bytes) continue;
    yield spanBetween(chunked, begun, at);
    begun = at;
  }
}

export function indexOfChunked(chunked: Chunked): LayerIndex {
  const spans = [...spansOver(chunked, 0, chunked.pieces.length - 1, SPAN_BYTES)];
  return { compression: 'zstd', skeleton: chunked.skeleton, spans };
}
