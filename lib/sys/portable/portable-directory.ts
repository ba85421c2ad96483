// A directory that is known by its path, and read through node:fs. Most calls are synchronous, since a trip to libuv's
// pool costs more than they do. Other callbacks are let in every few milliseconds.
import { type BigIntStats, closeSync, openSync, readdirSync, readSync, statSync } from 'node:fs';
import { lstat, open, stat } from 'node:fs/promises';
import { isAbsolute, resolve } from 'node:path';
import { normalizeError, OvermountError, systemCode } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { Pacer } from '../../common/pacer.js';
import { readRange } from '../../common/source.js';
import { decodeName, quote } from '../../common/text.js';
import {
  type Directory,
  joinPath,
  type NewName,
  type Place,
  type PlannedRead,
  type ResolvedFile,
} from '../files/directory.js';
import { type Extent, type FileInfo, NO_XATTRS, typeOfMode } from '../files/file-metadata.js';
import { O_DIRECTORY } from '../files/handle.js';
import { type FsPath, IS_LINUX, IS_WINDOWS, lookAt, systemError, withSlashes } from './host.js';
import { makeHardLink, makeSymlink } from './links.js';
import { beneath, isSingleName, PathResolver, readTarget, realPath, resolverOf } from './path-resolver.js';

const ZEROS = Buffer.alloc(4096);

/** Shared, since a walk reads several directories at once and awaits nothing else that would let callbacks in. */
const pacer = new Pacer();

export const locate = ({ root, path }: Place): string => resolverOf(root).locate(path);

function deviceNumbers(device: bigint): [major: number, minor: number] {
  const bits = (from: bigint, mask: bigint): number => Number((device >> from) & mask);
  return IS_LINUX ? [bits(8n, 0xfffn), bits(0n, 0xffn) | bits(12n, 0xfff00n)] : [bits(24n, 0xffn), bits(0n, 0xffffffn)];
}

/** Windows knows only whether a file is read-only, and macOS gives symlinks modes of their own. */
function modeOf(type: FileInfo['type'], mode: number): number {
  if (type === 'symlink') return 0o777;
  if (!IS_WINDOWS) return mode & 0o7777;
  return type === 'directory' ? 0o755 : mode & 0o200 ? 0o644 : 0o444;
}

function describe(name: string, location: string, stats: BigIntStats): FileInfo {
  const type = typeOfMode(Number(stats.mode));
  const [major, minor] = type.endsWith('-device') ? deviceNumbers(stats.rdev) : [0, 0];
  // Some network and virtual filesystems give every file the same number.
  const hasNumber = stats.ino !== 0n && BigInt.asIntN(64, stats.ino) !== -1n;
  return {
    name,
    type,
    mode: modeOf(type, Number(stats.mode)),
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    nlink: Number(stats.nlink),
    major,
    minor,
    size: type === 'file' ? Number(stats.size) : 0,
    allocated: Number(stats.blocks) * 512,
    inode: hasNumber ? `${stats.dev}:${stats.ino}` : location,
    mtimeNs: stats.mtimeNs,
    ctimeMs: Number(stats.ctimeNs) / 1e6,
    linkTarget: type === 'symlink' ? readTarget(fsPath(location)) : '',
    xattrs: NO_XATTRS,
  };
}

/** The names in a directory of this machine, as the filesystem spells them. */
export function namesAt(location: string): string[] {
  const names = readdirSync(fsPath(location));
  if (!names.some((name) => name.includes('\ufffd'))) return names;
  return readdirSync(fsPath(location), 'buffer').map((name) => decodeName(name));
}

export function namesIn(place: Place): string[] {
  try {
    return namesAt(locate(place));
  } catch (error) {
    throw normalizeError(error, place.path || '.');
  }
}

function changed(path: string, how: string): OvermountError {
  return new OvermountError('FILE_CHANGED', `cannot read ${quote(path)}: ${how}`, { operation: 'read', path });
}

/** Looks before anything is opened, since a device or a symlink may have taken the name since it was listed. */
function regularFile(place: Place, name: string): [location: FsPath, stats: BigIntStats] {
  const location = fsPath(beneath(locate(place), name));
  const stats = lookAt(location);
  if (!stats) throw systemError('open', 'ENOENT', joinPath(place.path, name));
  if (!stats.isFile()) throw changed(joinPath(place.path, name), 'not a regular file');
  return [location, stats];
}

export class PortableDirectory extends PathResolver implements Directory {
  static open(path: string): PortableDirectory {
    try {
      const absolute = IS_WINDOWS ? resolve(path) : isAbsolute(path) ? path : beneath(realPath('.'), path);
      if (!statSync(fsPath(absolute)).isDirectory()) throw systemError('open', 'ENOTDIR', path);
      // The given path could pass through a name inside the directory, which an archive may replace.
      return new PortableDirectory(realPath(absolute), path);
    } catch (error) {
      throw normalizeError(error, path);
    }
  }

  resolve(unsafePath: string, flags: number, mode = 0): ResolvedFile {
    let location: string;
    try {
      location = this.walk(unsafePath, flags, mode);
    } catch (error) {
      throw normalizeError(error, unsafePath);
    }
    // The directory itself is trusted, and may be a link such as /proc/PID/root.
    const isItself = location === this.location;
    return {
      location,
      stat: () => (isItself ? stat : lstat)(fsPath(location)),
      readlink: () => readTarget(fsPath(location)),
      // No descriptor holds the file, so there is nothing to compare.
      matches: () => true,
      [Symbol.dispose]() {},
    };
  }

  subdirectory(unsafePath: string): Directory {
    return new PortableDirectory(this.resolve(unsafePath, O_DIRECTORY).location, unsafePath);
  }

  async symlink(target: string, name: NewName): Promise<void> {
    makeSymlink(withSlashes(target), { root: this, ...name });
  }

  async link(existing: FsPath, name: NewName): Promise<void> {
    makeHardLink(existing, { root: this, ...name });
  }

  inspect(path: string, name: string): FileInfo | undefined {
    try {
      const directory = this.locate(path);
      if (name === '.') return describe(name, directory, statSync(fsPath(directory), { bigint: true }));
      const location = beneath(directory, name);
      const stats = isSingleName(name) ? lookAt(fsPath(location)) : undefined;
      return stats && describe(name, location, stats);
    } catch (error) {
      // The first is a symlink that has just gone. With the others a filesystem says that it has no such names.
      const isAbsent = ['ENOENT', 'EILSEQ', 'EINVAL'].includes(systemCode(error) ?? '');
      if (isAbsent && !(error instanceof OvermountError) && name !== '.') return undefined;
      throw normalizeError(error, joinPath(path, name));
    }
  }

  async scan(path: string): Promise<FileInfo[]> {
    const found: FileInfo[] = [];
    for (const name of namesIn({ root: this, path })) {
      // Another system wrote it to the disk. It cannot be read from here, and must not go missing unnoticed.
      if (!isSingleName(name)) throw systemError('stat', 'EINVAL', joinPath(path, name));
      const info = this.inspect(path, name);
      if (info) found.push(info);
      if (pacer.due) await pacer.pause();
    }
    return found;
  }

  /** Node cannot ask where the holes are, so a file that has too few blocks for its size is searched for zeros. */
  async dataExtents(path: string, name: string): Promise<Extent[]> {
    try {
      const [location, { size, blocks }] = regularFile({ root: this, path }, name);
      if (blocks * 512n >= size) return [{ offset: 0, length: Number(size) }];
      await using file = await open(location);
      const extents: Extent[] = [];
      let offset = 0;
      for await (const chunk of readRange(file, 0, Number(size))) {
        for (let at = 0; at < chunk.length; at += ZEROS.length) {
          const [length, last] = [Math.min(ZEROS.length, chunk.length - at), extents.at(-1)];
          if (chunk.compare(ZEROS, 0, length, at, at + length) === 0) continue;
          if (last && last.offset + last.length === offset + at) last.length += length;
          else extents.push({ offset: offset + at, length });
        }
        offset += chunk.length;
      }
      return extents;
    } catch (error) {
      throw normalizeError(error, joinPath(path, name));
    }
  }
}

function readPiece({ place, name, offset, length, at }: PlannedRead, output: Buffer): void {
  const fd = openSync(regularFile(place, name)[0], 'r');
  try {
    for (let done = 0; done < length; ) {
      const count = readSync(fd, output, at + done, length - done, offset + done);
      if (count === 0) throw changed(joinPath(place.path, name), 'the file is shorter than it was');
      done += count;
    }
  } finally {
    closeSync(fd);
  }
}

export async function readPieces(pieces: readonly PlannedRead[], output: Buffer): Promise<void> {
  for (const piece of pieces) {
    try {
      readPiece(piece, output);
    } catch (error) {
      throw normalizeError(error, joinPath(piece.place.path, piece.name));
    }
    if (pacer.due) await pacer.pause();
  }
}
