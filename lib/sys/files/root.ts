import { constants, type Stats } from 'node:fs';
import * as fs from 'node:fs/promises';
import { isUint8Array } from 'node:util/types';
import { failureOf, isNotExist, normalizeError, OvermountError, systemCode } from '../../common/errors.js';
import { expectInteger, expectOneOf, expectPath, expectString, fsPath, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { compareNames, decodeName, quote } from '../../common/text.js';
import type { WarningOptions } from '../../common/warnings.js';
import { checkExecutor, createBatch, openDirectory } from '../executor.js';
import { expectHostPath, type FsPath, IS_WINDOWS, lookAt, systemError, withSlashes } from '../portable/host.js';
import { beneath, checkNewName, forgetDirectories, isSingleName } from '../portable/path-resolver.js';
import type { Directory, NewName, ResolvedFile } from './directory.js';
import { O_NOFOLLOW, O_PATH, type Resolver } from './handle.js';

const { O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;

const OPEN_FLAGS = {
  r: O_RDONLY,
  'r+': O_RDWR,
  w: O_WRONLY | O_CREAT | O_TRUNC,
  'w+': O_RDWR | O_CREAT | O_TRUNC,
  wx: O_WRONLY | O_CREAT | O_EXCL,
  'wx+': O_RDWR | O_CREAT | O_EXCL,
  a: O_WRONLY | O_CREAT | O_APPEND,
  'a+': O_RDWR | O_CREAT | O_APPEND,
};

/** The options of `Root.open`. */
export interface RootOptions extends WarningOptions {
  /**
   * `walk` resolves a path one component at a time, even where openat2 works. The results are the same. Default:
   * `auto`.
   */
  resolver?: Resolver;
}

/** The options for opening a file in a `Root`. */
export interface OpenFileOptions {
  /** How to open the file, as in `node:fs`. Default: `r` for `open`, and `w` for `writeFile`. */
  flag?: 'r' | 'r+' | 'w' | 'w+' | 'wx' | 'wx+' | 'a' | 'a+';
  /** The permission bits of a new file, which the umask reduces. Default: 0o666. */
  mode?: number;
}

/** One name in a directory that has been resolved and is held open. */
class Name implements Disposable {
  readonly parent: Directory;
  readonly name: string;
  readonly #unsafePath: string;

  constructor(root: Directory, unsafePath: string) {
    this.#unsafePath = withSlashes(unsafePath);
    const [, directory = '', name = ''] = /^(.*\/)?([^/]+)\/*$/s.exec(this.#unsafePath) ?? [];
    if (name === '' || name === '.' || name === '..') {
      throw new OvermountError('UNSAFE_PATH', `${quote(unsafePath)} does not end in a name`, { path: unsafePath });
    }
    this.parent = root.subdirectory(directory);
    this.name = name;
  }

  /** Only for calls that do not follow a symlink in last place. */
  get path(): FsPath {
    if (!isSingleName(this.name)) throw systemError('open', 'ENOENT', this.name);
    return fsPath(beneath(this.parent.location, this.name));
  }

  /** The same, for a name that is about to be created. */
  get fresh(): NewName {
    checkNewName(this.name, this.#unsafePath);
    // On Windows, even an exclusive creation follows a dangling symlink.
    if (IS_WINDOWS && lookAt(this.path)) throw systemError('make', 'EEXIST', this.#unsafePath);
    return { path: this.#unsafePath, location: this.path };
  }

  /** Closes it. */
  [Symbol.dispose](): void {
    this.parent[Symbol.dispose]();
  }
}

/**
 * A directory that nothing escapes. Paths are resolved as if it were `/`: absolute paths, absolute symlinks and `..`
 * all stay inside. With the native executor that holds also while another process changes the tree. Mounts beneath it
 * are entered.
 */
export class Root implements Disposable {
  /** @internal */
  readonly directory: Directory;

  private constructor(directory: Directory) {
    this.directory = directory;
  }

  /** Opens a directory. `path` itself is trusted, and symlinks in it are followed. */
  static async open(path: string | URL, options: RootOptions = {}): Promise<Root> {
    checkOptions('Root.open', options);
    const { resolver } = options;
    if (resolver !== undefined) expectOneOf('options.resolver', resolver, ['auto', 'walk']);
    checkExecutor(options);
    return new Root(openDirectory(expectHostPath('path', path), resolver));
  }

  /** The path that this was opened with. */
  get path(): string {
    return this.directory.path;
  }

  /** Opens a regular file. A device, FIFO or socket is refused without being opened. */
  open(unsafePath: string, options: OpenFileOptions = {}): Promise<fs.FileHandle> {
    checkOptions('root.open', options);
    return this.#open(unsafePath, options);
  }

  /** Reads a regular file. */
  readFile(unsafePath: string): Promise<Buffer>;
  /** With `encoding`, the result is text. */
  readFile(unsafePath: string, encoding: BufferEncoding): Promise<string>;
  readFile(unsafePath: string, encoding?: BufferEncoding): Promise<Buffer | string> {
    return this.#run('readFile', unsafePath, async () => {
      await using file = await this.#open(unsafePath, {});
      return await file.readFile(encoding);
    });
  }

  /** Makes or replaces a regular file. Its directory must exist. */
  writeFile(
    unsafePath: string,
    data: string | Uint8Array | AsyncIterable<Uint8Array>,
    options: OpenFileOptions = {},
  ): Promise<void> {
    checkOptions('root.writeFile', options);
    return this.#run('writeFile', unsafePath, async () => {
      const isData = typeof data === 'string' || isUint8Array(data) || Symbol.asyncIterator in Object(data);
      if (!isData) throw wrongArgument('data', 'a string, a Uint8Array or an async iterable', data);
      await using file = await this.#open(unsafePath, { flag: 'w', ...options });
      await fs.writeFile(file, data);
    });
  }

  /** Lists the names in a directory, sorted. */
  readdir(unsafePath = '.'): Promise<string[]> {
    return this.#run('readdir', unsafePath, async () => {
      using directory = this.directory.subdirectory(unsafePath);
      return (await fs.readdir(fsPath(directory.location), 'buffer'))
        .map((name) => decodeName(name))
        .sort(compareNames);
    });
  }

  /** Describes what a path leads to. */
  stat(unsafePath: string): Promise<Stats> {
    return this.#stat(unsafePath, 0);
  }

  /** Like `stat`, but if the last component is a symlink, it describes the link itself. */
  lstat(unsafePath: string): Promise<Stats> {
    return this.#stat(unsafePath, O_NOFOLLOW);
  }

  /** Gives a symlink's target, as it is stored. */
  readlink(unsafePath: string): Promise<string> {
    return this.#run('readlink', unsafePath, async () => {
      using link = this.directory.resolve(unsafePath, O_PATH | O_NOFOLLOW);
      if (!(await link.stat()).isSymbolicLink()) {
        throw new OvermountError('TYPE_CONFLICT', `${quote(unsafePath)} is not a symlink`, { path: unsafePath });
      }
      return link.readlink();
    });
  }

  /** Makes a directory. */
  mkdir(
    unsafePath: string,
    options: {
      /** Make missing parents too, and accept a directory that already exists. Default: false. */
      recursive?: boolean;
      /** The permission bits, which the umask reduces. Default: 0o777. */
      mode?: number;
    } = {},
  ): Promise<void> {
    checkOptions('root.mkdir', options);
    return this.#run('mkdir', unsafePath, async () => {
      const mode = expectInteger('options.mode', options.mode ?? 0o777, 0o7777);
      const make = async (path: string): Promise<void> => {
        using name = new Name(this.directory, path);
        await fs.mkdir(name.fresh.location, mode);
      };
      if (!options.recursive) return make(unsafePath);
      let path = '';
      for (const component of withSlashes(unsafePath).split('/')) {
        path += `${component}/`;
        if (component === '' || component === '.' || component === '..') continue;
        await make(path).catch((error) => {
          if (systemCode(error) !== 'EEXIST') throw error;
        });
      }
      using _isDirectory = this.directory.subdirectory(path);
    });
  }

  /** Makes a symlink. `target` is stored as it is. */
  symlink(target: string, unsafePath: string): Promise<void> {
    return this.#run('symlink', unsafePath, async () => {
      using name = new Name(this.directory, unsafePath);
      expectPath('target', target);
      await this.directory.symlink(target, name.fresh);
    });
  }

  /** Makes a hard link. A symlink is linked, not followed. */
  link(unsafeExisting: string, unsafePath: string): Promise<void> {
    return this.#transfer('link', unsafeExisting, unsafePath);
  }

  /** Moves a file or a directory, replacing what rename(2) would. */
  rename(unsafeFrom: string, unsafeTo: string): Promise<void> {
    return this.#transfer('rename', unsafeFrom, unsafeTo);
  }

  /** Removes a file, a symlink or an empty directory. */
  remove(
    unsafePath: string,
    options: {
      /** Remove a directory with its contents. A mount point beneath it is an error. Default: false. */
      recursive?: boolean;
      /** Accept a path that does not exist. Default: false. */
      force?: boolean;
    } = {},
  ): Promise<void> {
    checkOptions('root.remove', options);
    return this.#run('remove', unsafePath, async () => {
      try {
        using name = new Name(this.directory, unsafePath);
        if (!(await fs.lstat(name.path)).isDirectory()) await fs.unlink(name.path);
        else if (!options.recursive) await fs.rmdir(name.path).finally(forgetDirectories);
        else {
          await using operations = createBatch();
          operations.remove({ root: name.parent, path: '' }, name.name);
          await operations.settle();
        }
      } catch (error) {
        if (!options.force || !isNotExist(error)) throw error;
      }
    });
  }

  /** Closes the directory. Closing twice is harmless. */
  close(): void {
    this.directory[Symbol.dispose]();
  }

  /** Calls `close`. */
  [Symbol.dispose](): void {
    this.close();
  }

  async #run<T>(name: string, unsafePath: string, body: () => Promise<T>): Promise<T> {
    expectString('unsafePath', unsafePath);
    try {
      return await body();
    } catch (error) {
      throw failureOf(name, normalizeError(error, unsafePath));
    }
  }

  #open(unsafePath: string, options: OpenFileOptions): Promise<fs.FileHandle> {
    return this.#run('open', unsafePath, async () => {
      const choices = Object.keys(OPEN_FLAGS) as (keyof typeof OPEN_FLAGS)[];
      const flags = OPEN_FLAGS[expectOneOf('options.flag', options.flag ?? 'r', choices)];
      const mode = expectInteger('options.mode', options.mode ?? 0o666, 0o7777);
      const [pinned, created] = await this.#pinOrCreate(unsafePath, flags, mode);
      using file = pinned;
      const [stats, path] = [await file.stat(), fsPath(file.location)];
      if (!stats.isFile()) {
        throw new OvermountError('TYPE_CONFLICT', `${quote(unsafePath)} is not a regular file`, { path: unsafePath });
      }
      const reopen = (): Promise<fs.FileHandle> => fs.open(path, flags & ~(O_CREAT | O_EXCL));
      if (!created || (stats.mode & 0o600) === 0o600) return await reopen();
      // open(2) lets the creator of a read-only file write to it. Reopening would be refused, so lift the mode briefly.
      await fs.chmod(path, 0o600);
      return await reopen().finally(() => fs.chmod(path, stats.mode & 0o7777));
    });
  }

  #stat(unsafePath: string, flags: number): Promise<Stats> {
    return this.#run('stat', unsafePath, async () => {
      using file = this.directory.resolve(unsafePath, O_PATH | flags);
      return await file.stat();
    });
  }

  #transfer(verb: 'link' | 'rename', unsafeFrom: string, unsafeTo: string): Promise<void> {
    return this.#run(verb, unsafeTo, async () => {
      using from = new Name(this.directory, expectString('the first path', unsafeFrom));
      await fs.lstat(from.path).catch((error) => Promise.reject(normalizeError(error, unsafeFrom)));
      using to = new Name(this.directory, unsafeTo);
      checkNewName(to.name, unsafeTo);
      if (verb === 'rename') await fs.rename(from.path, to.path).finally(forgetDirectories);
      else await this.directory.link(from.path, to.fresh);
    });
  }

  /** Creation is always exclusive, so that nothing which is already there gets opened before it is checked. */
  async #pinOrCreate(unsafePath: string, flags: number, mode: number): Promise<[ResolvedFile, created: boolean]> {
    const MAX_ATTEMPTS = 40;
    for (let path = withSlashes(unsafePath), attempt = 1; ; attempt++) {
      try {
        if (flags & O_CREAT) return [this.directory.resolve(path, O_WRONLY | O_CREAT | O_EXCL, mode), true];
      } catch (error) {
        if (systemCode(error) !== 'EEXIST' || flags & O_EXCL) throw error;
      }
      try {
        return [this.directory.resolve(path, O_PATH), false];
      } catch (error) {
        if (systemCode(error) !== 'ENOENT' || !(flags & O_CREAT) || attempt === MAX_ATTEMPTS) throw error;
      }
      // The name is taken but leads nowhere: it is a dangling symlink, or it has just been removed.
      const target = await this.readlink(path).catch(() => undefined);
      if (target !== undefined) path = target.startsWith('/') ? target : path.replace(/[^/]*$/, () => target);
    }
  }
}
