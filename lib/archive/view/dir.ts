import { mkdir, stat } from 'node:fs/promises';
import { constants as osConstants } from 'node:os';
import { ifExists, isNotExist, OvermountError } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { quote } from '../../common/text.js';
import type { WarningOptions } from '../../common/warnings.js';
import { checkExecutor, openDirectory } from '../../sys/executor.js';
import { type Directory, inspect } from '../../sys/files/directory.js';
import { Root } from '../../sys/files/root.js';
import { resolveLinks } from '../../sys/files/secure-join.js';
import { expectHostPath, IS_WINDOWS, withSlashes } from '../../sys/portable/host.js';
import { splitPath } from '../path.js';
import { descend } from './descend.js';
import type { Node } from './view.js';

/** A directory's path or file URL, or a `Root` that the caller goes on owning. */
export type Dir = string | URL | Root;

/** Opens a directory for the caller to close. A `Root` is opened again, so that its owner keeps it. */
export function openDir(name: string, dir: Dir, options: WarningOptions): Directory {
  checkExecutor(options);
  if (dir instanceof Root) return dir.directory.subdirectory('');
  return openDirectory(expectHostPath(name, dir));
}

export async function createDir(name: string, dir: Dir, options: WarningOptions): Promise<Directory> {
  checkExecutor(options);
  const path = dir instanceof Root ? undefined : fsPath(expectHostPath(name, dir));
  // Windows refuses to make the root of a drive, even though it is there.
  if (path && !(IS_WINDOWS && (await ifExists(stat(path))))) await mkdir(path, { recursive: true });
  return openDir(name, dir, options);
}

/** Where `unsafePath` leads inside a root, as a clean path without symlinks. It need not exist. */
export function realPathIn(root: Directory, unsafePath: string): Promise<string> {
  return resolveLinks(withSlashes(unsafePath), (path) => {
    const [directory, name] = splitPath(path);
    try {
      const info = inspect({ root, path: directory }, name);
      return info ? info.linkTarget || undefined : null;
    } catch (error) {
      if (isNotExist(error)) return null;
      throw error;
    }
  });
}

export function expectDir(name: string, dir: Dir): void {
  if (!(dir instanceof Root)) expectHostPath(name, dir);
}

/** The file at a clean path beneath a view's root, following no symlink. */
export function nodeAt(root: Node, path: string): Node | undefined {
  const [directory, name] = splitPath(path);
  return path === '' ? root : descend(root.folder, directory === '' ? [] : directory.split('/'))?.lookup(name);
}

export function noSuchPath(path: string): OvermountError {
  const details = { path, errno: -osConstants.errno.ENOENT, systemCode: 'ENOENT' };
  return new OvermountError('NOT_FOUND', `${quote(path)} does not exist`, details);
}
