// Argument checks. A wrong argument is a TypeError that names the parameter, the expectation and the value.

import { toNamespacedPath } from 'node:path';
import { inspect } from 'node:util';
import { OvermountError } from './errors.js';
import { encodeName, hasRawBytes, printable, quote } from './text.js';

export function wrongArgument(name: string, expectation: string, value: unknown): TypeError {
  const shown = inspect(value, { depth: 0, maxStringLength: 80, maxArrayLength: 8, breakLength: Infinity });
  return new TypeError(printable(`expected ${name} to be ${expectation}, but got ${shown}`));
}

/** A string that a system call can take. */
export function expectString(name: string, value: unknown): string {
  if (typeof value !== 'string' || value.includes('\0')) throw wrongArgument(name, 'a string without NUL', value);
  return value;
}

export function expectPath(name: string, value: unknown): string {
  if (value === '') throw wrongArgument(name, 'a path', value);
  return expectString(name, value);
}

export function expectStrings(name: string, value: unknown): string[] {
  if (!Array.isArray(value)) throw wrongArgument(name, 'an array of strings', value);
  return value.map((item, index) => expectString(`${name}[${index}]`, item));
}

export function expectInteger(name: string, value: unknown, max = Number.MAX_SAFE_INTEGER, min = 0): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  throw wrongArgument(name, `an integer from ${min} to ${max}`, value);
}

export function expectBoolean(name: string, value: unknown): boolean {
  if (typeof value !== 'boolean') throw wrongArgument(name, 'true or false', value);
  return value;
}

/** An object with no key but these, so that a misspelt one is not ignored. */
export function expectKeys(name: string, value: unknown, keys: readonly string[]): void {
  if (typeof value !== 'object' || value === null) throw wrongArgument(name, 'an object', value);
  for (const key of Object.keys(value)) expectOneOf(`each key of ${name}`, key, keys);
}

export function expectOneOf<T extends string>(name: string, value: unknown, choices: readonly T[]): T {
  if (!choices.includes(value as T)) throw wrongArgument(name, `one of ${choices.join(', ')}`, value);
  return value as T;
}

/** For options that a sibling call or another library has, where to ignore one would do harm. */
export function refuseKeys(options: object, instead: Readonly<Record<string, string>>): void {
  for (const [key, other] of Object.entries(instead)) {
    const value = (options as Record<string, unknown>)[key];
    if (value !== undefined) throw wrongArgument(`options.${key}`, `left out in favour of ${other}`, value);
  }
}

/** A path to give to `node:fs`. It is a string wherever it can be, since Deno and Bun refuse a Buffer in some calls. */
export function fsPath(path: string): string | Buffer {
  if (!hasRawBytes(path)) return path;
  if (!('deno' in process.versions)) return encodeName(toNamespacedPath(path));
  // Deno would replace those bytes, and so act on another file.
  throw new OvermountError('UNSUPPORTED', `Deno cannot use ${quote(path)}, whose name is not UTF-8`, { path });
}
