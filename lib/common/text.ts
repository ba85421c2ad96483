// File names are bytes. In strings, a byte that is not UTF-8 is a lone surrogate, U+DC80 to U+DCFF.
import { isUtf8 } from 'node:buffer';

const ESCAPED_BYTE = /([\udc80-\udcff])/u;

/** Whether a name holds bytes that are not UTF-8. */
export function hasRawBytes(name: string): boolean {
  return ESCAPED_BYTE.test(name);
}

/** Gives the bytes of a file name. Pass them to `node:fs` if the name may not be UTF-8. */
export function encodeName(name: string): Buffer {
  if (!hasRawBytes(name)) return Buffer.from(name);
  const parts = name.split(ESCAPED_BYTE);
  return Buffer.concat(parts.map((part, index) => (index % 2 ? Buffer.of(part.charCodeAt(0)) : Buffer.from(part))));
}

/** Gives a file name as a string, from which `encodeName` restores the same bytes. */
export function decodeName(bytes: Buffer, start = 0, end = bytes.length): string {
  const text = bytes.toString('utf8', start, end);
  if (!text.includes('\ufffd')) return text;
  let name = '';
  for (let at = start; at < end; ) {
    const lead = bytes[at] as number;
    const sequence = bytes.subarray(at, Math.min(end, at + (lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4)));
    const valid = isUtf8(sequence);
    name += valid ? sequence.toString() : String.fromCharCode(0xdc00 + lead);
    at += valid ? sequence.length : 1;
  }
  return name;
}

/** The length of a name in bytes. */
export function nameLength(name: string): number {
  return hasRawBytes(name) ? encodeName(name).length : Buffer.byteLength(name);
}

/** Orders names the same way in every locale. */
export function compareNames(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Spells out what a terminal would act on, and raw bytes, so that a stranger's text is safe to show. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.charCodeAt(0);
    const isByte = code < 0x80 || hasRawBytes(character);
    return isByte ? `\\x${(code & 0xff).toString(16).padStart(2, '0')}` : `\\u${code.toString(16).padStart(4, '0')}`;
  });
}

/** A name as it appears in a message: quoted, printable, and shortened in the middle if it is very long. */
export function quote(name: string): string {
  return `"${printable(name.length > 400 ? `${name.slice(0, 200)}…${name.slice(-200)}` : name)}"`;
}
