// Writes zstd:chunked: frames that begin and end with each file's content, then a table of contents and a tar-split.

import { createHash, type Hash } from 'node:crypto';
import { posix } from 'node:path';
import { digestOf } from '../../common/digest.js';
import { type Limits, limitError } from '../../common/limits.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { compressFrames, updateCrc64 } from '../../sys/io/codec.js';
import type { Entry } from '../entry.js';
import { BLOCK, paddingAfter } from '../header.js';
import { SPLIT_POSITION, TOC_DIGEST, TOC_POSITION } from './annotations.js';
import { describeEntry, FILE_LINE, RAW_LINE, type TocEntry, Unrepresentable } from './chunked-toc.js';
import { Appendix, Blocks, dissect, inOrder, SKIPPABLE_HEAD, skippableFrame, type Visitor } from './dissect.js';

/** A large file is cut into chunks, so that a lazy pull can read a part of it. */
const CHUNK_BYTES = 2 ** 20;
/** Frames are compressed in batches of about this size. */
const BATCH_BYTES = 2 ** 20;
/** The most raw bytes allowed between two bodies. Headers are within `limits.headerBytes`, but a tar may end in any amount. */
const MAX_GAP = 2 ** 24;

interface Batch {
  bytes: Buffer;
  ends: number[];
}

/** Cuts a stream into frames, which it numbers. */
class Frames {
  /** The number of finished frames. */
  count = 0;
  /** The number of bytes in the open frame. */
  open = 0;
  readonly #blocks = new Blocks(BATCH_BYTES + CHUNK_BYTES);
  readonly #batches: Batch[] = [];
  #ends: number[] = [];

  /** Adds as much as fits in the open frame, and returns the number of bytes. */
  add(bytes: Buffer): number {
    const part = bytes.subarray(0, CHUNK_BYTES - this.open);
    this.#blocks.add(part);
    this.open += part.length;
    return part.length;
  }

  cut(isLast = false): void {
    const end = (this.#ends.at(-1) ?? 0) + this.open;
    if (this.open > 0) this.#ends.push(end);
    if (this.open > 0) this.count++;
    this.open = 0;
    if (end < BATCH_BYTES && !(isLast && end > 0)) return;
    this.#blocks.close();
    this.#batches.push({ bytes: this.#blocks.take()[0] as Buffer, ends: this.#ends });
    this.#ends = [];
  }

  take(): Batch[] {
    return this.#batches.splice(0);
  }
}

interface OpenFile {
  entry: TocEntry;
  chunks: Pick<TocEntry, 'offset' | 'chunkOffset' | 'chunkSize' | 'chunkDigest'>[];
  crc: Buffer;
  whole: Hash;
  /** Undefined in a file of one chunk. */
  chunk: Hash | undefined;
}

class FrameSplitter implements Visitor {
  readonly frames = new Frames();
  /** Their offsets are numbers of frames, until those have been compressed. */
  readonly entries: TocEntry[] = [];
  /** The reason why no table of contents can be written. The frames are still valid zstd. */
  problem: string | undefined;
  readonly #split: Appendix;
  readonly #limits: Limits;
  readonly #names = new Set<string>();
  #gap: Buffer[] = [];
  #gapBytes = 0;
  #padding = 0;
  #lines = 0;
  /** An estimate of the memory for `entries` and the names. */
  #held = 0;
  #file: OpenFile | undefined;

  constructor(split: Appendix, limits: Limits) {
    this.#split = split;
    this.#limits = limits;
  }

  raw(bytes: Buffer): void {
    this.#gapBytes += bytes.length;
    if (this.#gapBytes > MAX_GAP) this.problem ??= 'it has too much data outside any file';
    if (!this.problem) this.#gap.push(Buffer.from(bytes));
    this.#write(bytes);
  }

  entry(entry: Entry): void {
    if (this.problem) return;
    const headers = this.#takeGap();
    this.#held += 2 * headers.length;
    if (this.#held > this.#limits.metadataBytes) {
      this.problem = limitError(this.#limits, 'metadataBytes', 'the memory for its table of contents').message;
      return;
    }
    const name = posix.normalize(entry.path).replace(/(?<=.)\/$/, '');
    try {
      if (this.#names.size === this.#names.add(name).size) throw new Unrepresentable('a name that is listed twice');
      const described = describeEntry(entry, headers);
      this.entries.push(described);
      this.#padding = paddingAfter(entry.size);
      if (entry.size === 0) this.#line({ type: FILE_LINE, name: entry.path, payload: null });
      if (entry.size === 0) return;
      this.frames.cut();
      const chunk = entry.size > CHUNK_BYTES ? createHash('sha256') : undefined;
      this.#file = { entry: described, chunks: [], crc: Buffer.alloc(8), whole: createHash('sha256'), chunk };
      described.offset = this.frames.count;
    } catch (error) {
      if (!(error instanceof Unrepresentable) && (error as { code?: string }).code !== 'INVALID_ARCHIVE') throw error;
      this.problem = `its entry ${quote(entry.path)} has ${error instanceof Unrepresentable ? error.message : 'an invalid time'}`;
    }
  }

  data(bytes: Buffer): void {
    this.#file?.whole.update(bytes);
    if (this.#file) updateCrc64(this.#file.crc, bytes);
    this.#write(bytes);
  }

  end(): void {
    const file = this.#file;
    if (!file) return;
    this.#cut();
    this.#file = undefined;
    const { entry, chunks, crc, whole } = file;
    Object.assign(entry, { digest: `sha256:${whole.digest('hex')}`, endOffset: this.frames.count }, chunks.shift());
    for (const chunk of chunks) this.entries.push({ type: 'chunk', name: entry.name, ...chunk });
    this.#line({ type: FILE_LINE, name: entry.name, size: entry.size, payload: crc.toString('base64') });
  }

  finish(): void {
    this.frames.cut(true);
    if (this.problem || this.#gapBytes === 0) return;
    const isWhole = this.#gapBytes >= this.#padding && (this.#gapBytes - this.#padding) % BLOCK === 0;
    if (
      this.#takeGap()
        .subarray(0, 2 * BLOCK)
        .some(Boolean) ||
      !isWhole
    )
      this.problem = 'it does not end as a tar should';
  }

  #write(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      const added = this.frames.add(bytes.subarray(at));
      this.#file?.chunk?.update(bytes.subarray(at, at + added));
      at += added;
      if (this.frames.open === CHUNK_BYTES) this.#cut();
    }
  }

  #cut(): void {
    const [file, { count: offset, open: chunkSize }] = [this.#file, this.frames];
    this.frames.cut();
    if (!file?.chunk || chunkSize === 0) return;
    const chunkOffset = file.chunks.length * CHUNK_BYTES || undefined;
    file.chunks.push({ offset, chunkOffset, chunkSize, chunkDigest: `sha256:${file.chunk.digest('hex')}` });
    file.chunk = createHash('sha256');
  }

  /** podman expects the padding of one entry and all the headers of the next in one line. Gives those headers. */
  #takeGap(): Buffer {
    const bytes = Buffer.concat(this.#gap);
    [this.#gap, this.#gapBytes] = [[], 0];
    this.#line({ type: RAW_LINE, payload: bytes.toString('base64') });
    return bytes.subarray(this.#padding);
  }

  #line(fields: object): void {
    this.#split.add(Buffer.from(`${JSON.stringify({ ...fields, position: this.#lines++ })}\n`));
  }
}

/** Yields the blob, and returns its annotations. A tar that the format cannot describe becomes plain zstd. */
export async function* writeChunked(
  tar: Chunks,
  { level, limits, onWarning }: { level: number; limits: Limits; onWarning: (reason: string) => void },
): AsyncGenerator<Buffer, Record<string, string>> {
  const pack = async (block: Buffer) => (await compressFrames(block, [block.length], level)).bytes;
  const [split, toc] = [new Appendix(pack), new Appendix(pack)];
  const splitter = new FrameSplitter(split, limits);
  async function* batches(): AsyncGenerator<Batch> {
    for await (const _ of dissect(tar, limits, splitter)) {
      yield* splitter.frames.take();
      await split.relieve();
    }
    splitter.finish();
    yield* splitter.frames.take();
  }
  const offsets = [0];
  let size = 0;
  for await (const { bytes, ends } of inOrder(batches(), (batch) => compressFrames(batch.bytes, batch.ends, level))) {
    for (const end of ends) offsets.push(size + end);
    size += bytes.length;
    yield bytes;
  }
  if (splitter.problem) {
    onWarning(splitter.problem);
    return {};
  }

  const packedSplit = await split.finish();
  toc.add(Buffer.from('{"version":1,"entries":['));
  for (const [at, entry] of splitter.entries.entries()) {
    const places = { offset: offsets[entry.offset ?? -1], endOffset: offsets[entry.endOffset ?? -1] };
    toc.add(Buffer.from(`${at > 0 ? ',' : ''}${JSON.stringify({ ...entry, ...places })}`));
    if (at % 1024 === 0) await toc.relieve();
  }
  toc.add(Buffer.from(`],"tarSplitDigest":"${digestOf(packedSplit)}"}`));
  const packedToc = await toc.finish();
  const tocPosition = [size + SKIPPABLE_HEAD, packedToc.length, toc.size, 1];
  const splitPosition = [size + 2 * SKIPPABLE_HEAD + packedToc.length, packedSplit.length, split.size];
  const footer = Buffer.from('GNUlInUx'.padStart(64));
  for (const [at, value] of [...tocPosition, ...splitPosition].entries())
    footer.writeBigUInt64LE(BigInt(value), 8 * at);
  yield* [packedToc, packedSplit, footer].map(skippableFrame);
  return {
    [TOC_DIGEST]: digestOf(packedToc),
    [TOC_POSITION]: tocPosition.join(':'),
    [SPLIT_POSITION]: splitPosition.join(':'),
  };
}
