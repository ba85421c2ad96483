import { lstat, readlink } from 'node:fs/promises';
import { constants } from 'node:os';
import { join, sep } from 'node:path';
import { ifExists, OvermountError, operation } from '../../common/errors.js';
import { expectPath, expectString, fsPath } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { decodeName, quote } from '../../common/text.js';
import { IS_WINDOWS, withSlashes } from '../portable/host.js';
import { nameProblem } from '../portable/windows-names.js';

/** The two calls that `secureJoin` makes. For a path that is absent, `lstat` fails with ENOENT or ENOTDIR. */
export interface LinkReader {
  /** Describes a path without following a symlink in its last component. */
  lstat(path: string): { isSymbolicLink(): boolean } | Promise<{ isSymbolicLink(): boolean }>;
  /** Gives a symlink's target. */
  readlink(path: string): string | Promise<string>;
}

/** The kernel's own bound on the symlinks in one lookup. */
export const MAX_SYMLINKS = 40;

export function loopError(path: string): OvermountError {
  const details = { path, errno: -constants.errno.ELOOP, systemCode: 'ELOOP' };
  return new OvermountError('SYSTEM', `cannot resolve ${quote(path)}: too many levels of symlinks`, details);
}

const disk: LinkReader = {
  lstat: (path) => lstat(fsPath(path)),
  readlink: async (path) => decodeName(await readlink(fsPath(path), 'buffer')),
};

/**
 * The path beneath a root that `unsafePath` leads to, free of symlinks and `..`. `targetOf` gives the target of a
 * symlink, and undefined for anything else. If it gives null, the path is absent and nothing beneath it is looked up:
 * symlinks can add tens of thousands of such names, and each lookup costs the length of its path.
 */
export async function resolveLinks(
  unsafePath: string,
  targetOf: (path: string) => Promise<string | undefined> | string | undefined | null,
): Promise<string> {
  const resolved: string[] = [];
  const absent: string[] = [];
  const pending = unsafePath.split('/').reverse();
  let followed = 0;
  for (let name = pending.pop(); name !== undefined; name = pending.pop()) {
    if (name === '..' && !absent.pop()) resolved.pop();
    if (name === '' || name === '.' || name === '..') continue;
    const target = absent.length > 0 ? null : await targetOf([...resolved, name].join('/'));
    if (typeof target !== 'string') {
      (target === null ? absent : resolved).push(name);
      continue;
    }
    if (++followed > MAX_SYMLINKS) throw loopError(unsafePath);
    if (target.startsWith('/')) resolved.length = 0;
    pending.push(...target.split('/').reverse());
  }
  return [...resolved, ...absent].join('/');
}

/**
 * Joins `unsafePath` to `root`, resolving symlinks and `..` as if `root` were `/`. Components that do not exist are
 * kept as they are.
 *
 * The result is only a string: whoever can write beneath `root` can put a symlink into it before it is used. `Root`
 * has no such race.
 */
export function secureJoin(
  root: string,
  unsafePath: string,
  options: {
    /** What to look paths up with. Default: the real filesystem. */
    fs?: LinkReader;
  } = {},
): Promise<string> {
  return operation('secureJoin', async () => {
    checkOptions('secureJoin', options);
    const { fs = disk } = options;
    // Not normalized: after a symlink, a ".." in the root means something else to the kernel than to `join`.
    const base = withSlashes(expectPath('root', root)).split('/').includes('..') ? root : join(root, '.');
    const prefix = base === '.' ? '' : base.replace(IS_WINDOWS ? /[\\/]*$/ : /\/*$/, sep);
    const lower = (path: string): string => prefix + path.replaceAll('/', sep);
    const resolved = await resolveLinks(withSlashes(expectString('unsafePath', unsafePath)), async (path) => {
      const problem = IS_WINDOWS && nameProblem(path.slice(path.lastIndexOf('/') + 1));
      if (problem) throw new OvermountError('UNSAFE_PATH', `cannot resolve ${quote(path)}: ${problem}`, { path });
      const stats = await ifExists((async () => fs.lstat(lower(path)))());
      return stats?.isSymbolicLink() ? withSlashes(await fs.readlink(lower(path))) : undefined;
    });
    return resolved === '' ? base : lower(resolved);
  });
}
