// The addon's gunzip must give the same bytes as Node's, and refuse the same streams.
import { createHash } from 'node:crypto';
import { constants, crc32, deflateRawSync, gunzipSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { DEFAULT_LIMITS } from 'overmount/archive';
import { describe, expect, test } from 'vitest';
import { decode } from '../../../dist/tar/compression/decompress.js';
import { settings } from '../../support/arbitrary.js';
import { collect, fails, inSmallChunks } from '../../support/system.js';

const noise = createHash('shake256', { outputLength: 200_000 }).update('seed').digest();
/** Has matches at every distance. */
const prose = Buffer.from(Array.from(noise, (byte, at) => `w${(byte * 7 + noise[at >> 3]).toString(36)}`).join(' '));
const gunzip = (bytes, size = 2 ** 20) => collect(decode(inSmallChunks(bytes, size), 'gzip', DEFAULT_LIMITS));

function member(deflated, content, header = Buffer.from('1f8b0800000000000003', 'hex')) {
  const trailer = Buffer.alloc(8);
  trailer.writeUInt32LE(crc32(content));
  trailer.writeUInt32LE(content.length, 4);
  return Buffer.concat([header, deflated, trailer]);
}

/** A block that says "a", whose codes have these lengths for "a", for the end of the block, and for distances. */
function dynamicBlock({ letter, end, distances }) {
  const bits = [];
  const number = (value, count) => bits.push(...Array.from({ length: count }, (_, at) => (value >> at) & 1));
  const code = (value, count) => bits.push(...[...value.toString(2).padStart(count, '0')].map(Number));
  number(0b101, 3);
  number(0, 5);
  number(distances.length - 1, 5);
  number(15, 4);
  // Each of the lengths 0 to 3 is written as itself, in two bits.
  for (const symbol of [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15])
    number(symbol < 4 ? 2 : 0, 3);
  for (let symbol = 0; symbol < 257; symbol++) code({ 97: letter, 256: end }[symbol] ?? 0, 2);
  for (const length of distances) code(length, 2);
  code(0, letter);
  code(1 << (end - letter), end);
  const bytes = Buffer.alloc(Math.ceil(bits.length / 8));
  for (const [at, bit] of bits.entries()) bytes[at >> 3] |= bit << (at & 7);
  return member(bytes, Buffer.from('a'));
}

function outcomeOf(read) {
  return read().then(
    (bytes) => bytes.toString('hex'),
    (error) => (error.code === 'INVALID_ARCHIVE' || error.code?.startsWith('Z_') ? 'refused' : Promise.reject(error)),
  );
}

describe('gunzip', () => {
  test.each([
    ['stored blocks', { level: 0 }],
    ['fixed codes', { strategy: constants.Z_FIXED }],
    ['many small blocks', { memLevel: 1 }],
    ['no matches', { strategy: constants.Z_HUFFMAN_ONLY }],
    ['the usual blocks', {}],
  ])('%s are read, however the input is cut', async (_, options) => {
    const content = Buffer.concat([prose, noise, Buffer.alloc(3 * 2 ** 20), prose.subarray(0, 5000)]);
    for (const size of [2 ** 20, 33_333])
      expect((await gunzip(gzipSync(content, options), size)).equals(content)).toBe(true);
    const short = prose.subarray(0, 700);
    for (const size of [1, 3, 11]) expect(await gunzip(gzipSync(short, options), size)).toEqual(short);
  });

  test('empty blocks between flushes lose no history', async () => {
    const parts = Array.from({ length: 200 }, (_, at) => prose.subarray(0, at % 7 ? at : 0));
    const flushed = parts.map((part, at) =>
      deflateRawSync(part, {
        finishFlush: constants.Z_SYNC_FLUSH,
        ...(at > 1 && { dictionary: Buffer.concat(parts.slice(0, at)) }),
      }),
    );
    const content = Buffer.concat(parts);
    expect(await gunzip(member(Buffer.concat([...flushed, Buffer.of(3, 0)]), content))).toEqual(content);
  });

  test('a flood of empty blocks, or of empty members, is read', async () => {
    const blocks = Buffer.concat([Buffer.alloc(3e6, Buffer.of(2, 8, 0x20, 0x80, 0)), deflateRawSync('text')]);
    expect(`${await gunzip(member(blocks, Buffer.from('text')))}`).toBe('text');
    const empty = gzipSync('');
    expect(`${await gunzip(Buffer.concat([Buffer.alloc(empty.length * 1e6, empty), gzipSync('text')]))}`).toBe('text');
  });

  test('a member cannot refer to the one before', async () => {
    const content = prose.subarray(0, 300);
    const second = member(deflateRawSync(content, { dictionary: content }), content);
    await fails(gunzip(Buffer.concat([gzipSync(content), second])), 'INVALID_ARCHIVE', 'is corrupt');
  });

  test("a header's extra field, name and comment are passed over, and its checksum is checked", async () => {
    const fields = Buffer.from('\x1f\x8b\x08\x1e\0\0\0\0\0\x03\x03\0x\0zname\0comment\0', 'latin1');
    const withSum = (sum) =>
      member(deflateRawSync('text'), Buffer.from('text'), Buffer.concat([fields, Buffer.of(sum, sum >> 8)]));
    for (const size of [1, 100]) expect(`${await gunzip(withSum(crc32(fields)), size)}`).toBe('text');
    await fails(gunzip(withSum(crc32(fields) ^ 1)), 'INVALID_ARCHIVE', 'header crc mismatch');
  });

  test.each([
    ['complete codes', { letter: 1, end: 1, distances: [1, 1] }, '61'],
    ['one distance', { letter: 1, end: 1, distances: [1] }, '61'],
    ['no distance', { letter: 1, end: 1, distances: [0] }, '61'],
    ['a gap among the literals', { letter: 1, end: 2, distances: [1, 1] }, 'refused'],
    ['a gap among the distances', { letter: 1, end: 1, distances: [1, 2] }, 'refused'],
    ['too many distances', { letter: 1, end: 1, distances: [1, 1, 1] }, 'refused'],
  ])('a block with %s is judged as zlib does, though its checksum is right', async (_, lengths, expected) => {
    const bytes = dynamicBlock(lengths);
    expect(await outcomeOf(async () => gunzipSync(bytes))).toBe(expected);
    for (const size of [1, 1000]) expect(await outcomeOf(() => gunzip(bytes, size))).toBe(expected);
  });

  test('any damage has the outcome that it has in zlib', { tags: ['slow'] }, async () => {
    const samples = [{}, { memLevel: 1 }, { level: 0 }, { strategy: constants.Z_FIXED }].map((options) =>
      gzipSync(prose.subarray(0, 600), options),
    );
    const flips = fc.array(fc.tuple(fc.nat(), fc.nat(7)), { minLength: 1, maxLength: 2 });
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(...samples), flips, fc.constantFrom(40, 1000), async (sample, edits, size) => {
        const bytes = Buffer.from(sample);
        for (const [at, bit] of edits) bytes[at % bytes.length] ^= 1 << bit;
        expect(await outcomeOf(() => gunzip(bytes, size))).toBe(await outcomeOf(async () => gunzipSync(bytes)));
      }),
      settings(500),
    );
  });
});
