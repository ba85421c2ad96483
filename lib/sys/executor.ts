// Chooses what makes the system calls of overmount/archive: the addon, or else node:fs. It is the same for the whole process.
import { type WarningOptions, warn } from '../common/warnings.js';
import { addonProblem, expectAddon } from './addon.js';
import type { Directory } from './files/directory.js';
import { Handle, type Resolver } from './files/handle.js';
import { NativeDirectory, readPieces as readPiecesInAddon } from './files/native-directory.js';
import { Batch, type Operations, type Replace } from './io/batch.js';
import { DirectBatch } from './portable/direct-batch.js';
import { PortableDirectory, readPieces as readPiecesByPath } from './portable/portable-directory.js';

/**
 * What reads and writes files. `native` is the addon, on Linux. `portable` is `node:fs`, anywhere else: it is as safe
 * against an archive, but not against another process that changes a directory while it is in use.
 */
export type Executor = 'native' | 'portable';

/** The executor that this process uses. */
export function currentExecutor(): Executor {
  return addonProblem ? 'portable' : 'native';
}

/** Throws `UNSUPPORTED`, with the reason, unless this process uses the native executor. */
export function requireNativeExecutor(): void {
  expectAddon();
}

const expectsAddon = process.platform === 'linux';
/** Each `onWarning` is told once, and so is the process. */
const warned = new WeakSet<object>();

/** Before a call touches a directory: where the addon should be there and is not, warns or refuses. */
export function checkExecutor(options: WarningOptions): void {
  if (!addonProblem) return;
  const wanted = process.env.OVERMOUNT_EXECUTOR;
  if (wanted === 'native') expectAddon();
  const listener = typeof options.onWarning === 'function' ? options.onWarning : process;
  if (!expectsAddon || wanted === 'portable' || warned.has(listener)) return;
  warned.add(listener);
  const loss = 'which has no xattrs, devices, xz or bzip2, and is not safe against other processes';
  warn(options, `using the portable executor, ${loss}: ${addonProblem.message}`);
}

/** `path` is trusted, and symlinks in it are followed. */
export function openDirectory(path: string, resolver?: Resolver): Directory {
  return addonProblem ? PortableDirectory.open(path) : new NativeDirectory(Handle.directory(path, resolver));
}

export function createBatch(replace?: Replace): Operations {
  return addonProblem ? new DirectBatch(replace) : new Batch(replace);
}

export const readPieces = addonProblem ? readPiecesByPath : readPiecesInAddon;
