// An open directory, through which the files beneath it are reached. `NativeDirectory` and `PortableDirectory` implement
// it, and `openDirectory` in executor.ts chooses between them.
import type { Stats } from 'node:fs';
import type { FsPath } from '../portable/host.js';
import type { Extent, FileInfo } from './file-metadata.js';

/** A file of any type that a path was resolved to. It has not been opened for reading or writing. */
export interface ResolvedFile extends Disposable {
  /** A path to the file, for calls to node:fs. Valid until this is closed. */
  readonly location: string;
  /** Describes the file itself, even if it is a symlink. */
  stat(): Promise<Stats>;
  readlink(): string;
  /** False if `info` is known to describe another file. */
  matches(info: FileInfo): boolean;
}

/** A name that is about to be created: its `path` beneath the directory, and its `location` for calls to node:fs. */
export interface NewName {
  path: string;
  location: FsPath;
}

/** A `path` argument is relative, and must hold no symlink. An `unsafePath` is resolved as if this directory were `/`. */
export interface Directory extends Disposable {
  /** The path that it was opened with. For messages only. */
  readonly path: string;
  /** A path to the directory, for calls to node:fs. Valid until it is closed. */
  readonly location: string;
  /** `flags` are `O_PATH`, with `O_DIRECTORY` or `O_NOFOLLOW` if wanted, or else those of an exclusive creation. */
  resolve(unsafePath: string, flags: number, mode?: number): ResolvedFile;
  subdirectory(unsafePath: string): Directory;
  symlink(target: string, name: NewName): Promise<void>;
  link(existing: FsPath, name: NewName): Promise<void>;
  /** Describes a name, or returns undefined if there is none. The name `.` is the directory at `path` itself. */
  inspect(path: string, name: string): FileInfo | undefined;
  /** Describes every name in the directory at `path`. */
  scan(path: string): Promise<FileInfo[]>;
  /** The parts of a file that are not holes. */
  dataExtents(path: string, name: string): Promise<Extent[]>;
}

/** A directory beneath a root, by a path that holds no symlink. The root itself is `''`. */
export interface Place {
  readonly root: Directory;
  readonly path: string;
}

/** Part of a file, and the offset `at` which it goes in a buffer. */
export interface PlannedRead {
  place: Place;
  name: string;
  offset: number;
  length: number;
  at: number;
}

/** Stands among a file's xattrs for those that the caller may not read. */
export const DENIED_XATTR = '';

/** Either part may be `''`, which as a directory is the root. */
export function joinPath(directory: string, name: string): string {
  return directory && name ? `${directory}/${name}` : directory || name;
}

export const inspect = ({ root, path }: Place, name: string): FileInfo | undefined => root.inspect(path, name);
