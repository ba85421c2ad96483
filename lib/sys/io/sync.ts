// Makes trees survive a power cut, and leaves other programs' unwritten data alone.
//
// syncfs is the quickest way to sync many files, but it also writes, and waits for, all else that is dirty on the
// filesystem. So it is used only when there is little else. Otherwise each file is synced by itself.
import { constants, readFileSync, readlinkSync, statfsSync, statSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { decodeName, encodeName } from '../../common/text.js';
import { addon, awaitNative, fromNative, isNativeError } from '../addon.js';
import { Handle } from '../files/handle.js';

const KiB = 2 ** 10;

/** Up to this many files and directories are always synced one by one. */
const FEW = 256;

/** While a tar is being unpacked, writeback is started after this many bytes. */
const STRIDE = 16 * KiB * KiB;

/** By default, the kernel writes a dirty page of its own accord after this long. */
const EXPIRY_MS = 30_000;

const [EXT4, XFS, BTRFS, TMPFS] = [0xef53, 0x58465342, 0x9123683e, 0x01021994];

interface Filesystem {
  /** All metadata so far can be committed in one step, without anyone's data. Symlinks and devices have no fsync. */
  commits: boolean;
  /** That step also covers the blocks of a file whose data has been written, so that no file needs an fsync. */
  dataOnly: boolean;
  /** Syncing one file by itself takes about as long as writing this many bytes more. */
  fileCost: number;
}

function readOr<T>(read: () => T, fallback: T): T {
  try {
    return read();
  } catch {
    return fallback; // /proc and /sys may be absent or masked.
  }
}

function hasJournal(dev: bigint): boolean {
  const [major, minor] = [(dev >> 8n) & 0xfffn, (dev & 0xffn) | ((dev >> 12n) & 0xfff00n)];
  const device = basename(readlinkSync(`/sys/dev/block/${major}:${minor}`));
  return /^\d/.test(readFileSync(`/sys/fs/ext4/${device}/journal_task`, 'latin1'));
}

function describe(device: bigint, type: number): Filesystem {
  const logged = type === XFS || (type === EXT4 && readOr(() => hasJournal(device), false));
  return { commits: logged || type === BTRFS, dataOnly: logged, fileCost: (logged ? 16 : 128) * KiB };
}

/** The most that a syncfs could have to write. The kernel shows no figure for one device outside debugfs. */
function dirtyBytes(): number {
  const text = readOr(() => readFileSync('/proc/meminfo', 'latin1'), '');
  const field = (name: string): number => Number(text.match(`\\n${name}: +(\\d+)`)?.[1] ?? Number.POSITIVE_INFINITY);
  return (field('Dirty') + field('Writeback')) * KiB;
}

/** About how much a piece of a tar dirties: its own size, and a page for each header. `offset` is where it begins. */
function estimateDirtyBytes(chunk: Buffer, offset: number): number {
  const [BLOCK, MAGIC_AT, USTA] = [512, 257, 0x75737461];
  let bytes = chunk.length;
  for (let at = (MAGIC_AT + BLOCK - (offset % BLOCK)) % BLOCK; at + 4 <= chunk.length; at += BLOCK) {
    if (chunk.readUInt32BE(at) === USTA) bytes += 4 * KiB;
  }
  return bytes;
}

/** A file could not be reached, or the call is not offered. Any other failure may mean that data was lost. */
function isObstacle(error: unknown): boolean {
  if (!(error instanceof OvermountError) || error.systemCode === 'EIO') return false;
  return error.operation !== 'fsync' || ['EINVAL', 'ENOSYS', 'ENOTTY'].includes(error.systemCode ?? '');
}

/**
 * Syncs what is written beneath a directory. Make it before the writing starts: syncfs tells a descriptor only of the
 * write errors that come after it was opened.
 */
export class TreeSync implements AsyncDisposable {
  /** A pull writes several layers side by side, and their dirty pages all count as ours. */
  static readonly #all = new Set<TreeSync>();
  readonly #handle: Handle;
  readonly #device: bigint;
  /** What we have written that is probably still dirty, and since when. */
  #own = { bytes: 0, since: performance.now() };
  #running: Promise<void> | undefined;
  #failure: unknown;

  constructor(directory: string) {
    this.#handle = Handle.open(directory, constants.O_RDONLY);
    this.#device = statSync(this.#handle.procPath, { bigint: true }).dev;
    TreeSync.#all.add(this);
  }

  /** Passes on a tar that is being unpacked. Writeback runs meanwhile, so that little is left for the final sync. */
  async *tap(tar: Chunks): Chunks {
    let [offset, unchecked] = [0, 0];
    for await (const chunk of tar) {
      const bytes = estimateDirtyBytes(chunk, offset);
      offset += chunk.length;
      yield chunk;
      this.#ownDirty().bytes += bytes;
      unchecked += bytes;
      if (unchecked < STRIDE / 8) continue;
      unchecked = 0;
      this.#startWriteback();
    }
  }

  /** Returns once these directories, with all that they hold, are on the disk. They lie beneath this one. */
  async finish(trees: readonly string[]): Promise<void> {
    await this.#running;
    if (this.#failure !== undefined) throw this.#failure;
    const paths = trees.map((tree) => encodeName(relative(this.#handle.path, tree)));
    const isDone = await this.#syncEach(paths).catch((error) => (isObstacle(error) ? false : Promise.reject(error)));
    if (!isDone) await this.#syncFilesystem();
    this.#own.bytes = 0;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    TreeSync.#all.delete(this);
    await this.#running;
    this.#handle[Symbol.dispose]();
  }

  #ownDirty(): { bytes: number } {
    if (performance.now() - this.#own.since > EXPIRY_MS) this.#own = { bytes: 0, since: performance.now() };
    return this.#own;
  }

  #peers(): TreeSync[] {
    return [...TreeSync.#all].filter((each) => each.#device === this.#device);
  }

  #ours(): number {
    return this.#peers().reduce((sum, each) => sum + each.#ownDirty().bytes, 0);
  }

  /** Starts a syncfs in the background, if at least four fifths of the dirty data is ours. */
  #startWriteback(): void {
    const ours = this.#ours();
    if (ours < STRIDE || this.#peers().some((each) => each.#running) || dirtyBytes() > ours * 1.25) return;
    this.#running = this.#syncFilesystem()
      .catch((error) => {
        this.#failure ??= error;
      })
      .finally(() => {
        this.#running = undefined;
      });
  }

  #syncFilesystem(): Promise<void> {
    for (const each of this.#peers()) each.#own = { bytes: 0, since: performance.now() };
    return awaitNative(() => addon.syncfs(this.#handle.box), this.#handle.path);
  }

  /** Syncs the files one by one. Returns false, having synced nothing, if syncfs is cheaper or is the only way. */
  async #syncEach(paths: Buffer[]): Promise<boolean> {
    const { box, path } = this.#handle;
    const type = statfsSync(path).type >>> 0;
    if (type === TMPFS) return false;
    const { commits, dataOnly, fileCost } = describe(this.#device, type);
    try {
      // With more files than this, writing what others have left dirty is cheaper.
      const most = Math.min(Math.max(FEW, (dirtyBytes() - this.#ours()) / fileCost), Number.MAX_SAFE_INTEGER);
      const { ordinary, special } = await addon.countTrees(box, paths, Math.floor(most));
      if (ordinary > most || (special > 0 && !commits)) return false;
      await addon.syncTrees(box, paths, dataOnly);
      await addon.commitMetadata(box);
      return true;
    } catch (error) {
      throw fromNative(error, isNativeError(error) ? join(path, decodeName(error.rawPath)) : path);
    }
  }
}

/** Commits the metadata of the filesystem that has this directory, where it keeps a log, and syncs the directory. */
export async function commitMetadata(directory: string): Promise<void> {
  using handle = Handle.open(directory, constants.O_RDONLY);
  await awaitNative(() => addon.commitMetadata(handle.box), directory);
}
