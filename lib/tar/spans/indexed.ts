// Our own index, written and read. docs/lazy.md has the layout.

import { createHash } from 'node:crypto';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { digestOf } from '../../common/digest.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import type { Chunks } from '../../common/source.js';
import { compressFrames } from '../../sys/io/codec.js';
import { storedSize } from '../entry.js';
import { BLOCK } from '../header.js';
import { INDEX_DIGEST, INDEX_POSITION } from './annotations.js';
import { Appendix, Blocks, dissect, inOrder, SKIPPABLE_HEAD, skippableFrame, type Visitor } from './dissect.js';
import type { Charge, IndexMemory } from './index-memory.js';
import {
  badIndex,
  checkSpan,
  decodeExactly,
  type LayerIndex,
  positionIn,
  type RangedBlob,
  type Span,
  type SpanCompression,
} from './span.js';

/** zstd looks further back than gzip, and so loses more at each restart. */
const SPAN_BYTES = { gzip: 2 ** 19, zstd: 2 ** 20 };
/** The minimum size of every span but the last. A reply to a read has a piece for each span, and the kernel takes only 1024. */
const LEAST_SPAN = 2 ** 16;
/** The memory for a span: as an object, and as JSON on its way to the serving process. */
const SPAN_COST = 1024;
const MAGIC = 'OMINDEX1';
const [BODY_ROW, SPAN_ROW, FOOTER] = [16, 40, 16];

/** A gzip member that has an extra field, up to the field's length; and from its data on, with no content. */
const MEMBER_HEAD = Buffer.from('1f8b08040000000000ff', 'hex');
const MEMBER_TAIL = Buffer.from('03000000000000000000', 'hex');
const FIELD_HEAD = 6;
const FIELD_BYTES = 65000;

function inEmptyMembers(payload: Buffer): Buffer {
  const parts: Buffer[] = [];
  for (let at = 0; at < payload.length; at += FIELD_BYTES) {
    const [data, head] = [payload.subarray(at, at + FIELD_BYTES), Buffer.from('..OM..')];
    head.writeUInt16LE(data.length + 4, 0);
    head.writeUInt16LE(data.length, 4);
    parts.push(MEMBER_HEAD, head, data, MEMBER_TAIL);
  }
  return Buffer.concat(parts);
}

function fromEmptyMembers(bytes: Buffer): Buffer {
  const parts: Buffer[] = [];
  const start = MEMBER_HEAD.length + FIELD_HEAD;
  for (let at = 0; at < bytes.length; at += start + FIELD_BYTES + MEMBER_TAIL.length)
    parts.push(bytes.subarray(at + start, Math.min(at + start + FIELD_BYTES, bytes.length - MEMBER_TAIL.length)));
  return Buffer.concat(parts);
}

function packer(compression: SpanCompression, level: number): (block: Buffer) => Promise<Buffer> {
  if (compression === 'zstd') return async (block) => (await compressFrames(block, [block.length], level)).bytes;
  // A buffer for the whole output lets zlib finish in one job. The result is copied so that this buffer can be freed.
  return async (block) => Buffer.from(await promisify(gzip)(block, { level, chunkSize: block.length + 1024 }));
}

/** Yields the blob, and returns its annotations. */
export async function* writeIndexed(
  tar: Chunks,
  { compression, level, limits }: { compression: SpanCompression; level: number; limits: Limits },
): AsyncGenerator<Buffer, Record<string, string>> {
  const pack = packer(compression, level);
  const [index, blocks, bodies] = [new Appendix(pack), new Blocks(SPAN_BYTES[compression]), new Blocks(2 ** 16)];
  const row = Buffer.alloc(BODY_ROW);
  let [bodyCount, lastRaw, size] = [0, 0, 0];
  const visitor: Visitor = {
    raw: (bytes) => index.add(bytes),
    entry(entry) {
      if (entry.type !== 'file' || storedSize(entry) === 0) return;
      row.writeBigUInt64LE(BigInt(index.size - lastRaw), 0);
      row.writeBigUInt64LE(BigInt(storedSize(entry)), 8);
      bodies.add(row);
      [bodyCount, lastRaw] = [bodyCount + 1, index.size];
    },
  };
  async function* spans(): AsyncGenerator<Buffer> {
    for await (const chunk of dissect(tar, limits, visitor)) {
      blocks.add(chunk);
      yield* blocks.take();
      await index.relieve();
      checkLimit(limits, 'metadataBytes', index.packedSize, 'the size of its index');
    }
    blocks.close();
    yield* blocks.take();
  }
  const spanRows: Buffer[] = [];
  for await (const [block, packed] of inOrder(spans(), async (each) => [each, await pack(each)] as const)) {
    const sizes = Buffer.alloc(8);
    sizes.writeUInt32LE(packed.length, 0);
    sizes.writeUInt32LE(block.length, 4);
    spanRows.push(Buffer.concat([sizes, createHash('sha256').update(block).digest()]));
    size += packed.length;
    yield packed;
  }
  const footer = Buffer.from(MAGIC.padStart(FOOTER));
  footer.writeUInt32LE(bodyCount, 0);
  footer.writeUInt32LE(spanRows.length, 4);
  bodies.close();
  for (const bytes of [...bodies.take(), ...spanRows, footer]) index.add(bytes);
  const tail = (compression === 'gzip' ? inEmptyMembers : skippableFrame)(await index.finish());
  yield tail;
  return { [INDEX_DIGEST]: digestOf(tail), [INDEX_POSITION]: `${size}:${tail.length}:${index.size}` };
}

function parseIndex(bytes: Buffer, blobEnd: number, charge: Charge): Omit<LayerIndex, 'compression'> {
  const footer = bytes.length - FOOTER;
  if (footer < 0 || bytes.toString('latin1', footer + 8) !== MAGIC) throw badIndex('is of an unknown version');
  const spansAt = footer - SPAN_ROW * bytes.readUInt32LE(footer + 4);
  const bodiesAt = spansAt - BODY_ROW * bytes.readUInt32LE(footer);
  if (bodiesAt < 0) throw badIndex('is cut short');
  if (((spansAt - bodiesAt) / BODY_ROW) * BLOCK > bodiesAt) throw badIndex('has more files than headers');
  charge(((footer - spansAt) / SPAN_ROW) * SPAN_COST + spansAt - bodiesAt);
  const [bodies, spans]: [number[], Span[]] = [[], []];
  let [position, content] = [0, 0];
  for (let at = bodiesAt; at < spansAt; at += BODY_ROW) {
    const [gap, length] = [Number(bytes.readBigUInt64LE(at)), Number(bytes.readBigUInt64LE(at + 8))];
    if (gap === 0 || length === 0) throw badIndex('has an empty row');
    bodies.push(position + gap, length);
    position += gap + length;
    content += length;
  }
  let [start, from] = [0, 0];
  for (let at = spansAt; at < footer; at += SPAN_ROW) {
    const [to, length] = [from + bytes.readUInt32LE(at), bytes.readUInt32LE(at + 4)];
    if (length < LEAST_SPAN && at + SPAN_ROW < footer) throw badIndex(`has a span of under ${LEAST_SPAN} bytes`);
    spans.push(checkSpan({ start, length, from, to, digest: bytes.toString('hex', at + 8, at + SPAN_ROW), parts: [] }));
    [start, from] = [start + length, to];
  }
  if (start !== bodiesAt + content || position > start || from !== blobEnd) throw badIndex('contradicts itself');
  return { skeleton: { size: start, raw: bytes.subarray(0, bodiesAt), bodies }, spans };
}

async function fetchIndex(blob: RangedBlob, limits: Limits, charge: Charge): Promise<LayerIndex> {
  const { from, to, decoded } = positionIn(blob, INDEX_POSITION);
  charge(to - from + decoded);
  const tail = await blob.read(from, to);
  if (digestOf(tail) !== blob.annotations[INDEX_DIGEST]) throw badIndex('is not the one that the manifest names');
  const compression = tail[0] === MEMBER_HEAD[0] ? 'gzip' : 'zstd';
  const payload = compression === 'gzip' ? fromEmptyMembers(tail) : tail.subarray(SKIPPABLE_HEAD);
  const bytes = await decodeExactly(payload, compression, decoded, limits);
  if (!bytes) throw badIndex('cannot be decompressed');
  return { compression, ...parseIndex(bytes, from, charge) };
}

export function readIndexed(blob: RangedBlob, memory: IndexMemory): Promise<LayerIndex> {
  return memory.read(
    (charge) => fetchIndex(blob, memory.limits, charge),
    ({ skeleton: { raw, bodies }, spans }) => raw.length + BODY_ROW * bodies.length + SPAN_COST * spans.length,
  );
}
