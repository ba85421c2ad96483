import { type ErrorCode, OvermountError } from './errors.js';
import { decodeTextFile } from './text-file.js';

export type JsonObject = Record<string, unknown>;

/** Far more than any real document has, and far less than overflows the stack of `JSON.stringify`. */
const MAX_DEPTH = 256;
/** A parsed value takes up to a hundred times the bytes that spell it, so a limit on bytes does not bound memory. */
const MAX_VALUES = 500_000;
/** A document may have more values in proportion, where the caller has allowed one of over 16 MB. */
const BYTES_PER_VALUE = 32;

const [QUOTE, BACKSLASH, COMMA, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('"\\,[]{}');

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Refuses JSON that is too deep, or has too many values, without building any of it. The syntax is not checked. */
export function checkJsonLimits(text: string, what: string): void {
  const maxValues = Math.max(MAX_VALUES, Math.floor(text.length / BYTES_PER_VALUE));
  for (let at = 0, depth = 0, values = 0; at < text.length; at++) {
    const char = text.charCodeAt(at);
    if (char === QUOTE) {
      for (at++; at < text.length && text.charCodeAt(at) !== QUOTE; at++) if (text.charCodeAt(at) === BACKSLASH) at++;
    } else if (char === CLOSE_LIST || char === CLOSE_OBJECT) {
      depth--;
    } else if (char === OPEN_LIST || char === OPEN_OBJECT || char === COMMA) {
      if (char !== COMMA && ++depth > MAX_DEPTH)
        throw new OvermountError('LIMIT_EXCEEDED', `${what} is nested more than ${MAX_DEPTH} levels deep`);
      if (++values > maxValues)
        throw new OvermountError('LIMIT_EXCEEDED', `${what} has more than ${maxValues} JSON values`);
    }
  }
}

function parse(text: string, what: string, code: ErrorCode): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new OvermountError(code, `${what} is not valid JSON: ${(cause as Error).message}`, { cause });
  }
}

/** Parses JSON from any source. Bad syntax fails with `code`, and a document past the limits with `LIMIT_EXCEEDED`. */
export function parseJson(bytes: Uint8Array, what: string, code: ErrorCode): unknown {
  const text = decodeTextFile(bytes, what, code);
  checkJsonLimits(text, what);
  return parse(text, what, code);
}

/** Parses a store's own file. It has no limits, since whatever was written there must be read back. */
export function parseStoredJson(bytes: Uint8Array, what: string, code: ErrorCode): unknown {
  return parse(decodeTextFile(bytes, what, code), what, code);
}
