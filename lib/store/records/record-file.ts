import { readFile } from 'node:fs/promises';
import { ifExists, OvermountError } from '../../common/errors.js';
import { isObject, parseStoredJson } from '../../common/json.js';
import { quote } from '../../common/text.js';

const ADVICE = 'run "overmount check --repair"';

export function damaged(path: string, problem: string): OvermountError {
  return new OvermountError('DAMAGED', `${quote(path)} ${problem}; ${ADVICE}`, { path });
}

export function isDamage(error: unknown): error is OvermountError {
  return error instanceof OvermountError && error.code === 'DAMAGED';
}

/** What is damaged, without the advice. */
export function problemOf(error: OvermountError): string {
  return error.message.replace(`; ${ADVICE}`, '');
}

/** The promise's value, or undefined if it fails because something is damaged. */
export function unlessDamaged<T>(promise: Promise<T>): Promise<T | undefined> {
  return promise.catch((error) => (isDamage(error) ? undefined : Promise.reject(error)));
}

/** Like `unlessDamaged`, but also undefined if it fails with `NOT_FOUND`. */
export function unlessGone<T>(promise: Promise<T>): Promise<T | undefined> {
  const isGone = (error: unknown): boolean => error instanceof OvermountError && error.code === 'NOT_FOUND';
  return unlessDamaged(promise).catch((error) => (isGone(error) ? undefined : Promise.reject(error)));
}

/** Reads a JSON object. Returns undefined if the file is absent, and fails with `DAMAGED` if it is not valid. */
export async function readRecord<T>(path: string, isValid: (record: Record<string, unknown>) => boolean) {
  const bytes = await ifExists(readFile(path)).catch((error) => {
    throw error.code === 'EISDIR' ? damaged(path, 'is a directory') : error;
  });
  if (!bytes) return undefined;
  let record: unknown;
  try {
    record = parseStoredJson(bytes, quote(path), 'DAMAGED');
  } catch {
    throw damaged(path, 'is not valid JSON');
  }
  if (!isObject(record) || !isValid(record)) throw damaged(path, 'is not a valid record');
  return record as T;
}
