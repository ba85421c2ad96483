import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { printable, quote } from './text.js';

/** What went wrong. Codes are stable; messages are not. docs/errors.md explains each. */
export type ErrorCode =
  | 'ABORTED'
  | 'AMBIGUOUS'
  | 'BUILD_FAILED'
  | 'CANNOT_COPY_DIRECTORY'
  | 'CLOSED'
  | 'CODEC_MISSING'
  | 'DAMAGED'
  | 'DESTINATION_FAILED'
  | 'DIGEST_MISMATCH'
  | 'DIGEST_WOULD_CHANGE'
  | 'DIRECTORY_NOT_FOUND'
  | 'FILE_CHANGED'
  | 'IDS_EXHAUSTED'
  | 'IMAGE_CANNOT_BE_COMPOSED'
  | 'IN_USE'
  | 'INVALID_ARCHIVE'
  | 'INVALID_ASSET'
  | 'INVALID_CONFIG'
  | 'INVALID_CONTAINERFILE'
  | 'INVALID_COPY_SOURCE'
  | 'INVALID_CREDENTIALS'
  | 'INVALID_DELTA'
  | 'INVALID_FILTER'
  | 'INVALID_IMAGE'
  | 'INVALID_LAYER'
  | 'INVALID_NAME'
  | 'INVALID_REPOSITORY'
  | 'LAYER_EXISTS'
  | 'LIMIT_EXCEEDED'
  | 'MISSING_BLOB'
  | 'MOUNT_CANNOT_PROCEED'
  | 'MOUNT_EXISTS'
  | 'MOUNT_FAILED'
  | 'NAME_IN_USE'
  | 'NETWORK_FAILED'
  | 'NOT_AN_IMAGE'
  | 'NOT_DIRECTORY'
  | 'NOT_FOUND'
  | 'PARENT_NOT_MOUNTED'
  | 'PLATFORM_NOT_FOUND'
  | 'POLICY_REFUSED'
  | 'PRIVILEGE_REQUIRED'
  | 'READ_ONLY'
  | 'REGISTRY_BLOCKED'
  | 'REGISTRY_REFUSED'
  | 'SIGNING_FAILED'
  | 'SOURCE_FAILED'
  | 'START_FAILED'
  | 'SYSTEM'
  | 'TAG_DOES_NOT_EXIST'
  | 'TYPE_CONFLICT'
  | 'UNMAPPED_ID'
  | 'UNMOUNT_FAILED'
  | 'UNSAFE_PATH'
  | 'UNSUPPORTED';

/** What an error knows beyond its code. Each field is set where it applies. */
export interface ErrorDetails {
  /** The call that failed: a function of this library, such as `load`, or a system call. */
  operation?: string;
  /** The file concerned. */
  path?: string;
  /** The system's error number. It is negative, as in Node's own errors. */
  errno?: number;
  /** The name of `errno`, such as `ENOSPC`. */
  systemCode?: string;
  /** The layer concerned, by digest or by its name in the archive. */
  layer?: string;
  /** The archive entry concerned. */
  entry?: string;
  /** A mount's source. */
  source?: string;
  /** A mount's target. */
  target?: string;
  /** A mount's flags. */
  flags?: number;
  /** The kernel's own words about a failed mount. */
  kernelMessage?: string;
  /** The HTTP status of a registry's answer. */
  status?: number;
  /** The registry's own code, such as `MANIFEST_UNKNOWN`. */
  registryCode?: string;
  /** How many seconds the registry asked clients to wait. */
  retryAfter?: number;
  /** The line of a Containerfile. */
  line?: number;
  /** The status with which a RUN ended. */
  exitCode?: number;
  /** The error that led to this one, or the reason of an abort. */
  cause?: unknown;
}

/** Its details are its own fields. */
export interface OvermountError extends ErrorDetails {}

/**
 * The error of every failure except a wrong argument, which is a `TypeError`. Its message is one line, and is safe to
 * print.
 */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: every detail is optional, and the constructor copies them.
export class OvermountError extends Error {
  /** Always `OvermountError`. */
  override readonly name = 'OvermountError';
  /** What went wrong. Codes stay the same from one release to the next. */
  readonly code: ErrorCode;

  /** Makes an error. Control characters in the message are spelled out. */
  constructor(code: ErrorCode, message: string, { cause, ...details }: ErrorDetails = {}) {
    super(printable(message), cause === undefined ? undefined : { cause });
    this.code = code;
    Object.assign(this, Object.fromEntries(Object.entries(details).filter(([, value]) => value !== undefined)));
  }
}

/** By Linux's numbers: what Node's table lacks, in some versions or in all, or words as if only a socket could cause it. */
const ERRNOS = new Map<number, [name: string, description: string]>([
  [-8, ['ENOEXEC', 'not a program that this machine can run']],
  [-15, ['ENOTBLK', 'not a block device']],
  [-35, ['EDEADLK', 'waiting would deadlock']],
  [-37, ['ENOLCK', 'no locks available']],
  [-74, ['EBADMSG', 'bad message or checksum']],
  [-95, ['ENOTSUP', 'operation not supported']],
  [-116, ['ESTALE', 'the file changed']],
  [-117, ['EUCLEAN', 'the filesystem is corrupt']],
  [-122, ['EDQUOT', 'disk quota exceeded']],
  [-123, ['ENOMEDIUM', 'no medium found']],
  [-126, ['ENOKEY', 'the encryption key is not available']],
]);

/** Node builds it anew for each call, and a missing file is often an expected answer. */
let nodeErrnos: typeof ERRNOS | undefined;

/** The name and the description of a negative errno. */
export function describeErrno(errno: number): [name: string, description: string] {
  nodeErrnos ??= getSystemErrorMap();
  const known = (process.platform === 'linux' && ERRNOS.get(errno)) || nodeErrnos.get(errno);
  if (known) return known;
  const name = Object.entries(constants.errno).find(([, number]) => number === -errno)?.[0] ?? `E${-errno}`;
  return [name, `system error ${name}`];
}

/** `instanceof Error` misses Node's and the addon's errors where this code runs in a realm of its own, as under Jest. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || /^\[object (Error|DOMException)]$/.test(Object.prototype.toString.call(value));
}

/** The errno name of one of our errors or of Node's, if it has one. */
export function systemCode(error: unknown): string | undefined {
  if (error instanceof OvermountError) return error.systemCode;
  const { code } = (error ?? {}) as NodeJS.ErrnoException;
  return typeof code === 'string' ? code : undefined;
}

/** Whether an error says that a path, or a directory on the way to it, does not exist. */
export function isNotExist(error: unknown): boolean {
  const code = systemCode(error);
  return code === 'ENOENT' || code === 'ENOTDIR';
}

/** The promise's value, or undefined if it fails because a path does not exist. */
export async function ifExists<T>(promise: Promise<T>): Promise<T | undefined> {
  try {
    return await promise;
  } catch (error) {
    if (isNotExist(error)) return undefined;
    throw error;
  }
}

/** For `catch`: turns a failure with one of these errno names into undefined, and throws any other. */
export function tolerate(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!codes.includes(systemCode(error) ?? '')) throw error;
  };
}

/** Turns Node's system errors into ours. Any other, such as one from a caller's callback, is returned as it is. */
export function normalizeError(error: unknown, knownPath?: string): unknown {
  if (error instanceof OvermountError || !isError(error)) return error;
  // `using` wraps a failure when its clean-up fails too. The first failure is the one to act on.
  if (error.name === 'SuppressedError') return normalizeError((error as SuppressedError).suppressed, knownPath);
  const { errno, syscall, path = knownPath } = error as NodeJS.ErrnoException;
  if (typeof errno !== 'number' || syscall === undefined) return error;
  const [name, description] = describeErrno(errno);
  const where = knownPath ?? path;
  const message = `cannot ${syscall === 'realpath' ? 'find' : syscall}${where === undefined ? '' : ` ${quote(where)}`}: ${description}`;
  return new OvermountError('SYSTEM', message, {
    operation: syscall,
    path: where,
    errno,
    systemCode: name,
    cause: error,
  });
}

/** The same failure, with words before it that say where it happened. */
export function inContext(error: unknown, context: string, details: ErrorDetails = {}): unknown {
  const failure = normalizeError(error);
  if (!(failure instanceof OvermountError) || failure.code === 'ABORTED') return failure;
  if (failure.message.startsWith(`${context}: `)) return failure;
  const { code, name: _, ...known } = failure;
  return new OvermountError(code, `${context}: ${failure.message}`, { ...details, ...known, cause: failure.cause });
}

export function abortError(signal: AbortSignal): OvermountError {
  return new OvermountError('ABORTED', 'the operation was aborted', { cause: signal.reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}

const abortListeners = new WeakMap<AbortSignal, Set<() => void>>();

function tellListeners(this: AbortSignal): void {
  for (const listener of abortListeners.get(this) ?? []) listener();
}

/**
 * Use this in place of `addEventListener`. Node 20 warns of a leak when a signal has over ten listeners, which one call
 * with many requests can reach, and the limit of a caller's signal is not ours to raise. So all of ours count as one.
 */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): void {
  if (!signal) return;
  abortListeners.set(signal, (abortListeners.get(signal) ?? new Set<() => void>()).add(listener));
  signal.addEventListener('abort', tellListeners);
}

export function offAbort(signal: AbortSignal | undefined, listener: () => void): void {
  const listeners = signal && abortListeners.get(signal);
  if (listeners?.delete(listener) && listeners.size === 0) signal?.removeEventListener('abort', tellListeners);
}

/** Stops waiting when the signal fires. The work itself goes on. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(abortError(signal));
    onAbort(signal, giveUp);
    if (signal.aborted) giveUp();
    promise.then(resolve, reject).finally(() => offAbort(signal, giveUp));
  });
}

/** The error that a public call named `name` reports for `error`. */
export function failureOf(name: string, error: unknown): unknown {
  const failure = normalizeError(error);
  if (failure instanceof OvermountError) failure.operation ??= name;
  return failure;
}

/** Runs the body of a public call, so that what leaves it is an `OvermountError` that names its operation. */
export async function operation<T>(name: string, body: () => Promise<T>): Promise<T> {
  try {
    return await body();
  } catch (error) {
    throw failureOf(name, error);
  }
}
