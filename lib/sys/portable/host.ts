// What differs between the systems that Node runs on, as far as paths and errors go.
import { type BigIntStats, lstatSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { getSystemErrorMap } from 'node:util';
import { OvermountError } from '../../common/errors.js';
import { expectPath } from '../../common/expect.js';
import { quote } from '../../common/text.js';

export const IS_LINUX = process.platform === 'linux' || process.platform === 'android';
export const IS_WINDOWS = process.platform === 'win32';

export type FsPath = string | Buffer;

/** An argument that names something on this machine. */
export function expectHostPath(name: string, value: unknown): string {
  return value instanceof URL ? fileURLToPath(value) : expectPath(name, value);
}

/** A path that the caller or the system wrote, with the separators of a tar. Never for a name from an archive. */
export function withSlashes(path: string): string {
  return IS_WINDOWS ? path.replaceAll('\\', '/') : path;
}

/** Describes a name without following it. Windows's inode numbers need all of 64 bits. */
export function lookAt(path: FsPath): BigIntStats | undefined {
  return lstatSync(path, { bigint: true, throwIfNoEntry: false });
}

let errnos: Map<string, [errno: number, description: string]> | undefined;

/** The error that a system call would have given. The numbers differ from one system to the next. */
export function systemError(operation: string, systemCode: string, path: string): OvermountError {
  errnos ??= new Map([...getSystemErrorMap()].map(([errno, [name, text]]) => [name, [errno, text]]));
  const [errno, description = systemCode] = errnos.get(systemCode) ?? [];
  const message = `cannot ${operation} ${quote(path || '.')}: ${description}`;
  return new OvermountError('SYSTEM', message, { operation, path: path || '.', errno, systemCode });
}
