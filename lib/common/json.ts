import { type ErrorCode, OvermountError } from './errors.js';
import { decodeTextFile } from './text-file.js';

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function parseJson(bytes: Uint8Array, what: string, code: ErrorCode): unknown {
  const text = decodeTextFile(bytes, what, code);
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new OvermountError(code, `${what} is not valid JSON: ${(cause as Error).message}`, { cause });
  }
}
