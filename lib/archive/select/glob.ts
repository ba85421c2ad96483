// Finds paths inside a root by shell patterns.
import { OvermountError } from '../../common/errors.js';
import { expectString, expectStrings } from '../../common/expect.js';
import { quote } from '../../common/text.js';
import { type Directory, joinPath } from '../../sys/files/directory.js';
import { resolveLinks } from '../../sys/files/secure-join.js';
import { isWithin, relativeTo } from '../path.js';
import { nodeAt, realPathIn } from '../view/dir.js';
import { type Node, viewOf } from '../view/view.js';
import type { Verdict } from '../view/walk.js';
import { Exclusions } from './ignore.js';
import { hasWildcards, Pattern } from './pattern.js';

/** The options for matching patterns inside a root. */
export interface GlobOptions {
  /** The directory inside the root that relative patterns and `exclude` start from. Default: the root. */
  directory?: string;
  /**
   * Patterns as in .dockerignore. What they match is treated as if it did not exist, even as a symlink's target.
   * Default: none.
   */
  exclude?: readonly string[];
}

export interface Match {
  /** As the pattern spells it. */
  path: string;
  /** The last name in it, and the file that has that name. */
  name: string;
  node: Node;
  /** Where it leads once every symlink is followed, and what is there, if anything. */
  realPath: string;
  target: Node | undefined;
}

/** Through symlinks or `..`, a pattern can come to one directory by more ways than memory holds. */
const MAX_REPEATS = 100_000;

export class Finder {
  readonly #root: Node;
  readonly #exclusions: Exclusions;
  /** Where relative patterns and the exclusions start. It holds no symlink. */
  #directory = '';

  /** `root` may be any view, such as that of layers which are not mounted. */
  constructor(root: Node, exclude?: readonly string[]) {
    this.#root = root;
    this.#exclusions = new Exclusions(exclude);
  }

  static async open(root: Directory, { directory = '', exclude }: GlobOptions): Promise<Finder> {
    const finder = new Finder(viewOf([root]), exclude);
    finder.#directory = await realPathIn(root, expectString('options.directory', directory));
    return finder;
  }

  /** What the exclusions say of a path that holds no symlink. */
  judge(realPath: string, node: Node): Verdict {
    if (!isWithin(realPath, this.#directory)) return 'take';
    return this.#exclusions.judge(relativeTo(this.#directory, realPath), node.folder !== undefined);
  }

  /** Sorted. A wildcard matches names that begin with a dot too. A trailing slash matches directories only. */
  async find(glob: string): Promise<Match[]> {
    const base = glob.startsWith('/') ? '' : this.#directory;
    const start = this.#visible(base);
    let matches: Match[] = start
      ? [{ path: glob.startsWith('/') ? '/' : '', name: '', node: start, realPath: base, target: start }]
      : [];
    let repeats = 0;
    for (const component of glob.split('/').filter(Boolean)) {
      const next: Match[] = [];
      const found = new Map<string, Match[]>();
      for (const parent of matches.filter(({ target }) => target?.folder)) {
        const known = found.get(parent.realPath);
        repeats += known?.length ?? 0;
        if (repeats > MAX_REPEATS) {
          const problem = `finds the same files again more than ${MAX_REPEATS} times, through symlinks or ".."`;
          throw new OvermountError('LIMIT_EXCEEDED', `the pattern ${quote(glob)} ${problem}`);
        }
        const children = known ?? (await this.#childrenOf(parent, component));
        found.set(parent.realPath, children);
        for (const child of children)
          next.push({ ...child, path: parent.path === '/' ? `/${child.path}` : joinPath(parent.path, child.path) });
      }
      matches = next;
    }
    return glob.endsWith('/') ? matches.filter(({ target }) => target?.folder) : matches;
  }

  /** Where `unsafePath` leads, as a clean path without symlinks. It need not exist. */
  #resolve(unsafePath: string): Promise<string> {
    return resolveLinks(unsafePath, (path) => {
      const node = nodeAt(this.#root, path);
      return node ? node.linkTarget || undefined : null;
    });
  }

  #visible(realPath: string): Node | undefined {
    const node = nodeAt(this.#root, realPath);
    return node && node.type !== 'socket' && this.judge(realPath, node) !== 'skip' ? node : undefined;
  }

  /** What one component of a pattern matches in a directory. The paths are relative to `parent`. */
  async #childrenOf(parent: Match, component: string): Promise<Match[]> {
    if (!hasWildcards(component)) return this.#enter(parent, component);
    const pattern = new Pattern(component);
    const children: Match[] = [];
    for (const { name } of (await parent.target?.folder?.list()) ?? []) {
      if (pattern.covers(name)) children.push(...(await this.#enter(parent, name)));
    }
    return children;
  }

  async #enter(parent: Match, name: string): Promise<Match[]> {
    const isDots = name === '.' || name === '..';
    const own = isDots ? await this.#resolve(`${parent.realPath}/${name}`) : joinPath(parent.realPath, name);
    const node = this.#visible(own);
    if (!node) return [];
    // A symlink loop is treated as a dangling link.
    const nowhere = (error: { systemCode?: string }) =>
      error.systemCode === 'ELOOP' ? undefined : Promise.reject(error);
    const realPath = node.type === 'symlink' ? await this.#resolve(own).catch(nowhere) : own;
    const target = realPath === undefined ? undefined : this.#visible(realPath);
    return [{ path: name, name: isDots ? '' : name, node, realPath: realPath ?? own, target }];
  }
}

export function expectGlobs(globs: string | readonly string[]): string[] {
  return expectStrings('globs', typeof globs === 'string' ? [globs] : globs);
}
