// Checks on JSON that strangers wrote. `where` names the document and the field.
import { type Digest, isDigest } from '../common/digest.js';
import { OvermountError } from '../common/errors.js';
import { isObject, type JsonObject } from '../common/json.js';
import { quote } from '../common/text.js';

export function invalidImage(message: string): OvermountError {
  return new OvermountError('INVALID_IMAGE', message);
}

export function asObject(where: string, value: unknown): JsonObject {
  if (!isObject(value)) throw invalidImage(`${where} is not an object`);
  return value;
}

/** Go writes an empty list as null. */
export function asList<T>(where: string, value: unknown, item: (where: string, value: unknown) => T): T[] {
  if (value === undefined || value === null) return [];
  if (!Array.isArray(value)) throw invalidImage(`${where} is not a list`);
  return value.map((element, index) => item(`${where}[${index}]`, element));
}

export function asString(where: string, value: unknown): string {
  if (typeof value !== 'string') throw invalidImage(`${where} is not a string`);
  return value;
}

export function asDigest(where: string, value: unknown): Digest {
  if (isDigest(value)) return value;
  throw invalidImage(`${where} is not a SHA-256 or SHA-512 digest: ${quote(asString(where, value))}`);
}
