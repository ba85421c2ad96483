// librsync's delta: a magic number, then commands, all big-endian. A command is one byte, which also tells how wide the
// numbers after it are.

export const MAGIC = Buffer.from('72730236', 'hex');
export const END = 0x00;
/** Up to this, the command is itself the length of the literal bytes that follow. */
export const SHORT_LITERAL = 0x40;
/** Plus the index of the length's width. */
export const LITERAL = 0x41;
/** Plus four times the index of the start's width, plus that of the length's. */
export const COPY = 0x45;
export const WIDTHS = [1, 2, 4, 8] as const;

/** The only entry of a delta image's layer. */
export const ENTRY_NAME = 'delta';

function encodeNumber(value: number): [index: number, bytes: Buffer] {
  const index = WIDTHS.findIndex((width) => value < 256 ** width);
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return [index, bytes.subarray(8 - (WIDTHS[index] as number))];
}

export function literalCommand(length: number): Buffer {
  if (length <= SHORT_LITERAL) return Buffer.of(length);
  const [index, bytes] = encodeNumber(length);
  return Buffer.of(LITERAL + index, ...bytes);
}

export function copyCommand(start: number, length: number): Buffer {
  const [[first, from], [second, count]] = [encodeNumber(start), encodeNumber(length)];
  return Buffer.of(COPY + 4 * first + second, ...from, ...count);
}
