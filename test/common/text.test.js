import fc from 'fast-check';
import { decodeName, encodeName, OvermountError } from 'overmount/sys';
import { expect, test } from 'vitest';

test('any bytes survive being a name', () => {
  const awkward = fc.constantFrom(0x2f, 0x80, 0xa0, 0xbd, 0xbf, 0xc3, 0xe0, 0xed, 0xef, 0xf0, 0x9f, 0xf4, 0xff);
  fc.assert(
    fc.property(fc.array(fc.oneof(awkward, fc.nat(255))), (bytes) => {
      expect([...encodeName(decodeName(Buffer.from(bytes)))]).toEqual(bytes);
    }),
    { seed: 1, numRuns: 2000 },
  );
});

test('valid UTF-8 stays text beside a byte that is not', () => {
  const bytes = Buffer.concat([Buffer.from('\ufeffé💀'), Buffer.of(0xe9), Buffer.from('\ufffd')]);
  expect(decodeName(bytes)).toBe('\ufeffé💀\udce9\ufffd');
});

test("an error's message cannot drive a terminal", () => {
  const { message } = new OvermountError('SYSTEM', 'a\x1b[2J\nb\u009b\u202e\udce9é');
  expect(message).toBe('a\\x1b[2J\\x0ab\\u009b\\u202e\\xe9é');
});
