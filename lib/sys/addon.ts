// The addon's exports. Names are bytes here; everything else in the library goes through the rest of this folder.
import { createRequire } from 'node:module';
import { basename, join } from 'node:path';
import { describeErrno, OvermountError } from '../common/errors.js';
import { decodeName, quote } from '../common/text.js';

declare const kind: unique symbol;
export interface Box<Kind> {
  readonly [kind]: Kind;
}
type File = Box<'file'>;
type Pipeline = Box<'pipeline'>;

export interface NativePlan {
  /** Whether the stream is worth huge pages. */
  large: boolean;
  format?: Buffer | undefined;
  decoderMemory?: number;
  inputHashes: Buffer[];
  outputHashes: Buffer[];
  file?: File | undefined;
  direct: boolean;
}

export interface NativeError extends Error {
  errno: number;
  syscall: string;
  rawPath: Buffer;
  detail: string;
}

interface Addon {
  O_PATH: number;
  release(box: Box<unknown>): void;
  hasOpenat2(): boolean;

  open(path: Buffer, flags: number, walk: boolean): File;
  openInRoot(root: File, path: Buffer, flags: number, mode: number): File;
  descriptor(file: File): number;
  readlink(link: File): Buffer;
  tryLock(file: File, exclusive: boolean): boolean;
  tryReadLock(file: File): boolean;
  unlock(file: File): void;
  attachLoop(file: File): Promise<File>;
  /** For a process that serves FUSE on `channel`. */
  attachServedLoop(channel: File, path: Buffer): Promise<File>;
  changeLoop(channel: File, path: Buffer, device: File): Promise<void>;
  watchOpens(path: Buffer): File;
  /** Returns the paths of some files that were opened, or undefined if no event is queued. */
  takeOpens(watch: File): Buffer[] | undefined;
  mknod(path: Buffer, mode: number, major: number, minor: number): void;

  /** Gives the child's ID. `files` become its descriptors from 0 on, and it leads a session of its own. */
  spawn(path: Buffer, argv: Buffer[], environment: Buffer[], files: File[]): number;
  awaitExit(pid: number): Promise<void>;
  /** After `awaitExit`: the status, or the negative number of the signal. */
  reap(pid: number): number;
  createPipe(): [reader: File, writer: File];
  createTerminal(): [master: File, slave: File];
  resizeTerminal(terminal: File, columns: number, rows: number): void;
  /** Returns a new descriptor, which the caller must close. */
  duplicate(file: File): number;

  syncfs(file: File): Promise<void>;
  /** Counts what is in `trees`, beneath `root`. Regular files and directories are ordinary. Stops after `most` of those. */
  countTrees(root: File, trees: Buffer[], most: number): Promise<{ ordinary: number; special: number }>;
  /** Syncs the regular files and directories. With `dataOnly`, their metadata is left for `commitMetadata`. */
  syncTrees(root: File, trees: Buffer[], dataOnly: boolean): Promise<void>;
  commitMetadata(directory: File): Promise<void>;

  listXattrs(path: Buffer): Buffer[];
  getXattr(path: Buffer, name: Buffer): Buffer | undefined;
  setXattr(path: Buffer, name: Buffer, value: Uint8Array): void;
  removeXattr(path: Buffer, name: Buffer): void;

  mount(source: Buffer, target: Buffer, type: Buffer, flags: number, data: Buffer, cwd: Buffer): Promise<void>;
  /** With an empty target, gives a detached mount. */
  mountFilesystem(
    type: Buffer,
    options: [Buffer, Buffer?][],
    attributes: number,
    target: Buffer,
  ): Promise<File | undefined>;
  unmount(target: Buffer, flags: number): Promise<void>;
  createUserNamespace(uidMap: Buffer, gidMap: Buffer): Promise<File>;
  bind(source: Buffer, target: Buffer, attributes: number, namespace: File | undefined): Promise<void>;

  createSubvolume(parent: File, name: Buffer, source: File | undefined): Promise<void>;
  destroySubvolume(parent: File, name: Buffer): Promise<void>;
  enableSubvolumeQuotas(file: File): Promise<void>;
  limitSubvolume(subvolume: File, bytes: number): Promise<void>;
  getProject(directory: File): number;
  setProject(directory: File, project: number): void;
  countProjectInodes(file: File, project: number): number;
  limitProject(file: File, project: number, bytes: number, inodes: number): void;

  inspect(root: File, directory: Buffer, name: Buffer): Buffer;
  scan(root: File, directory: Buffer): Promise<Buffer>;
  extents(root: File, directory: Buffer, name: Buffer): Promise<Buffer>;
  gather(roots: File[], plan: Buffer, output: Buffer): Promise<void>;

  createExecutor(threads: number): Box<'executor'>;
  /** `batch` must not change until the promise settles. Returns an error for each xattr that was refused. */
  submit(executor: Box<'executor'>, roots: File[], batch: Buffer): Promise<NativeError[]>;
  cancel(executor: Box<'executor'>): void;

  createEncoder(format: Buffer, level: number, threads: number): Box<'codec'>;
  createDecoder(format: Buffer, memoryLimit: number): Box<'codec'>;
  transcode(
    codec: Box<'codec'>,
    input: Buffer,
    output: Buffer,
    last: boolean,
  ): Promise<{ read: number; written: number; whole: boolean }>;
  /** Compresses each piece of `input` as its own zstd frame. */
  compressFrames(input: Buffer, ends: number[], level: number): Promise<{ bytes: Buffer; ends: number[] }>;
  updateCrc64(sum: Buffer, bytes: Buffer): void;

  createPipeline(plan: NativePlan): Pipeline;
  /** The output ring buffer. `take` returns offsets into it. */
  viewOutput(pipeline: Pipeline): ArrayBuffer;
  /** Copies as much as fits, and returns the number of bytes. */
  feed(pipeline: Pipeline, bytes: Buffer): number;
  awaitRoom(pipeline: Pipeline): Promise<void>;
  endInput(pipeline: Pipeline): void;
  /**
   * Frees the previous piece of output, and returns the next, with the number of input bytes consumed so far. An empty piece
   * that is not the end means that the pipeline needs input.
   */
  take(pipeline: Pipeline): Promise<{ at: number; length: number; consumed: number; ended: boolean }>;
  /** After the end: the input's digests, then the output's. */
  digests(pipeline: Pipeline): Buffer[];
  /** Rejects the pending promises, and settles once all threads have stopped working. */
  stopPipeline(pipeline: Pipeline): Promise<void>;
  /** Frees the memory of a pipeline that has stopped. */
  discardPipeline(pipeline: Pipeline): void;
}

/** The package's own folder. dist/ is CommonJS, and the bundled command lies as deep in it as this file does. */
export const packageRoot = (): string => join(__filename, '../../..');

function requireAddon(): Addon {
  // Not the module's own `require`, which a user's bundler would follow.
  const require = createRequire(__filename);
  const path: string = require('node-gyp-build').path(packageRoot());
  // In a user's bundle that folder is another package's, and so is any addon in it.
  if (!basename(path).startsWith('overmount.')) throw new Error('it is not beside this code');
  return require(path);
}

function load(): Addon | OvermountError {
  if (process.platform !== 'linux') {
    const advice = 'run it in a Linux container or virtual machine, or use overmount/archive, which works anywhere';
    return new OvermountError('UNSUPPORTED', `this needs Linux, and the system is ${process.platform}; ${advice}`);
  }
  if (process.env.OVERMOUNT_EXECUTOR === 'portable')
    return new OvermountError('UNSUPPORTED', "this needs overmount's addon, and OVERMOUNT_EXECUTOR is portable");
  try {
    return requireAddon();
  } catch (cause) {
    const reason = (cause as Error).message.trim().split('\n')[0];
    const advice = 'install make, python3 and g++, then run "npm rebuild overmount"';
    return new OvermountError('UNSUPPORTED', `cannot load overmount's addon (${reason}); ${advice}`, { cause });
  }
}

const loaded = load();

/** Why there is no addon. Importing the library never fails for that; using the addon does. */
export const addonProblem = loaded instanceof OvermountError ? loaded : undefined;

/** For a call that would otherwise do part of its work before it came to need the addon. */
export function expectAddon(): void {
  if (addonProblem) throw new OvermountError('UNSUPPORTED', addonProblem.message, { cause: addonProblem.cause });
}

export const addon = loaded instanceof OvermountError ? new Proxy({} as Addon, { get: expectAddon }) : loaded;

/** Deno's `node:fs` refuses a descriptor that the addon has opened. Most files can be reached by `procPath` instead. */
export function expectSharedDescriptors(purpose: string): void {
  if ('deno' in process.versions) throw new OvermountError('UNSUPPORTED', `Deno cannot ${purpose}; use Node`);
}

export function isNativeError(error: unknown): error is NativeError {
  return typeof error === 'object' && error !== null && 'rawPath' in error;
}

/** Makes one of our errors from the addon's. `knownPath` stands in where the addon had only a descriptor. */
export function fromNative(error: unknown, knownPath?: string): unknown {
  if (!isNativeError(error)) return error;
  const { errno, syscall, detail } = error;
  const [systemCode, description] = describeErrno(errno);
  const path = knownPath ?? (decodeName(error.rawPath) || '.');
  const message = `cannot ${syscall} ${quote(path)}: ${description}${detail && ` (${detail})`}`;
  const code = systemCode === 'ESTALE' ? 'FILE_CHANGED' : syscall === 'use' ? 'CLOSED' : 'SYSTEM';
  return new OvermountError(code, message, { operation: syscall, path, errno, systemCode });
}

export function callNative<T>(call: () => T, knownPath?: string): T {
  try {
    return call();
  } catch (error) {
    throw fromNative(error, knownPath);
  }
}

export async function awaitNative<T>(call: () => Promise<T>, knownPath?: string): Promise<T> {
  try {
    return await call();
  } catch (error) {
    throw fromNative(error, knownPath);
  }
}
