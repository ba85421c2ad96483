import { type ErrorCode, OvermountError } from './errors.js';

/** Our text files begin with an ASCII character, so UTF-16 shows in two bytes even without a byte-order mark. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}

/**
 * Text as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page cannot
 * be told from another, so it is refused.
 */
export function decodeTextFile(bytes: Uint8Array, what: string, code: ErrorCode): string {
  const encoding = encodingOf(bytes);
  const lenient = new TextDecoder(encoding).decode(bytes);
  const refuse = (at: number): OvermountError => {
    const line = lenient.slice(0, at).split('\n').length;
    return new OvermountError(code, `${what} is not valid ${encoding.toUpperCase()} on line ${line}; save it as UTF-8`);
  };
  if (lenient.includes('\0')) throw refuse(lenient.indexOf('\0'));
  try {
    return lenient.includes('\ufffd') ? new TextDecoder(encoding, { fatal: true }).decode(bytes) : lenient;
  } catch {
    throw refuse(lenient.indexOf('\ufffd'));
  }
}
