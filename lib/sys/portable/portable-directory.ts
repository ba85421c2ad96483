// A directory that is known by its path, and read through node:fs.
import { statSync } from 'node:fs';
import { lstat, stat } from 'node:fs/promises';
import { isAbsolute, resolve } from 'node:path';
import { normalizeError } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import type { Directory, NewName, ResolvedFile } from '../files/directory.js';
import type { Extent, FileInfo } from '../files/file-metadata.js';
import { O_DIRECTORY } from '../files/handle.js';
import { type FsPath, IS_WINDOWS, lookAt, systemError, withSlashes } from './host.js';
import { makeHardLink, makeSymlink } from './links.js';
import { beneath, checkNewName, isSingleName, PathResolver, readTarget, realPath } from './path-resolver.js';
import { extentsByPath, inspectByPath, scanByPath } from './reading.js';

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
    return {
      location,
      // The directory itself is trusted, and may be a link such as /proc/PID/root.
      stat: () => (location === this.location ? stat : lstat)(fsPath(location)),
      readlink: () => readTarget(fsPath(location)),
      // No descriptor holds the file, so there is nothing to compare.
      matches: () => true,
      [Symbol.dispose]() {},
    };
  }

  subdirectory(unsafePath: string): Directory {
    return new PortableDirectory(this.resolve(unsafePath, O_DIRECTORY).location, unsafePath);
  }

  locationOf(name: string): FsPath {
    if (!isSingleName(name)) throw systemError('open', 'ENOENT', name);
    return fsPath(beneath(this.location, name));
  }

  newLocationOf(name: string, unsafePath: string): FsPath {
    checkNewName(name, unsafePath);
    const location = this.locationOf(name);
    // On Windows, even an exclusive creation follows a dangling symlink.
    if (IS_WINDOWS && lookAt(location)) throw systemError('make', 'EEXIST', unsafePath);
    return location;
  }

  async symlink(target: string, name: NewName): Promise<void> {
    makeSymlink(withSlashes(target), { root: this, ...name });
  }

  async link(existing: FsPath, name: NewName): Promise<void> {
    makeHardLink(existing, { root: this, ...name });
  }

  inspect(path: string, name: string): FileInfo | undefined {
    return inspectByPath({ root: this, path }, name);
  }

  scan(path: string): Promise<FileInfo[]> {
    return scanByPath({ root: this, path });
  }

  dataExtents(path: string, name: string): Promise<Extent[]> {
    return extentsByPath({ root: this, path }, name);
  }
}
