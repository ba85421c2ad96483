// get, put, stat and mkdir: moving files in and out of a root filesystem, as if chrooted to it.

import type { Readable } from 'node:stream';
import { operation, throwIfAborted } from '../../common/errors.js';
import { expectBoolean, expectString } from '../../common/expect.js';
import { type Limits, resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions } from '../../common/progress.js';
import { type Chunks, Input, type Source } from '../../common/source.js';
import { joinPath } from '../../sys/files/directory.js';
import type { FileType } from '../../sys/files/file-metadata.js';
import { isRoot } from '../../sys/process/process.js';
import { readEntries } from '../../tar/entries.js';
import type { ExtractResult } from '../extract/applier.js';
import { applySource, applyTar, type ExtractOptions } from '../extract/extract.js';
import type { IdMapOptions } from '../ownership/id-map.js';
import type { Overrides } from '../ownership/overrides.js';
import { type EditOptions, editorFor, type OutputOptions, output } from '../pack/output.js';
import { type Item, packItems } from '../pack/packer.js';
import { isWithin, relativeTo } from '../path.js';
import { expectGlobs, Finder, type GlobOptions, type Match } from '../select/glob.js';
import { cleanEntry } from '../select/select.js';
import { isArchive, plainChunks } from '../streams.js';
import { type Dir, expectDir, noSuchPath, openDir } from '../view/dir.js';
import { contentOf } from '../view/file-content.js';
import type { Node } from '../view/view.js';
import { type Found, walk } from '../view/walk.js';

/** The options of `get`. */
export interface GetOptions extends GlobOptions, OutputOptions, EditOptions, ReadOptions {
  /** Store a matched directory under its own name, instead of only its contents. Default: false. */
  keepDirectoryNames?: boolean;
  /** If a matched file is a tar, compressed or not, store its entries unedited instead of the file. Default: false. */
  expandArchives?: boolean;
}

/** The options of `stat`. */
export interface StatOptions extends GlobOptions, Pick<ReadOptions, 'signal' | 'limits' | 'onWarning'> {
  /** Look inside regular files, to fill in `isArchive`. Default: false. */
  checkArchives?: boolean;
}

/**
 * A path that a pattern matched. If it is a symlink, every field except `linkTarget` describes what the link leads to,
 * or the link itself if it leads nowhere.
 */
export interface PathStat {
  /** The path that matched. */
  path: string;
  /** The kind of file. It is `symlink` only for a link that leads nowhere. */
  type: FileType;
  /** The length in bytes. */
  size: number;
  /** The permission bits, with setuid, setgid and sticky. */
  mode: number;
  /** The owner's user ID. */
  uid: number;
  /** The owner's group ID. */
  gid: number;
  /** The modification time, in nanoseconds since 1970. */
  mtimeNs: bigint;
  /** The link's target, if the path itself is a symlink. */
  linkTarget?: string;
  /** Whether the file is a tar, compressed or not. Present only with `checkArchives`. */
  isArchive?: boolean;
}

async function holdsArchive(node: Node, options: ReadOptions): Promise<boolean> {
  return node.type === 'file' && (await isArchive(contentOf(node), { signal: options.signal, limits: options.limits }));
}

async function* expand(node: Node, limits: Limits, signal?: AbortSignal): AsyncGenerator<Item> {
  await using input = new Input(contentOf(node), signal);
  for await (const item of readEntries(plainChunks(input, limits), limits)) {
    cleanEntry(item.entry);
    yield item;
  }
}

async function* filesOf(
  finder: Finder,
  { name, realPath, target }: Match & { target: Node },
  keepName: boolean,
): AsyncGenerator<Found> {
  if (!target.folder) return yield { path: name, node: target };
  const prefix = keepName ? name : '';
  if (prefix !== '') yield { path: prefix, node: target };
  for await (const { path, node } of walk(target.folder, realPath, (found) => finder.judge(found.path, found.node))) {
    yield { path: joinPath(prefix, relativeTo(realPath, path)), node };
  }
}

/** Where matches overlap, the last wins, as it would when extracting them in turn. No path is written twice. */
function overlay(files: Map<string, Found>, found: Found): void {
  if (files.get(found.path)?.node.folder && !found.node.folder) {
    for (const path of files.keys()) if (isWithin(path, found.path)) files.delete(path);
  }
  files.set(found.path, found);
}

/**
 * Packs what patterns match inside a root. A matched file is stored under its last name, and a matched directory as
 * its contents. A symlink that is matched is followed; those beneath a directory are stored. No match is an error.
 */
export function get(root: Dir, globs: string | readonly string[], options: GetOptions = {}): Readable {
  checkOptions('get', options);
  expectDir('root', root);
  const [patterns, edit, limits] = [expectGlobs(globs), editorFor(options), resolveLimits(options.limits)];
  const keepNames = expectBoolean('options.keepDirectoryNames', options.keepDirectoryNames ?? false);
  const expands = expectBoolean('options.expandArchives', options.expandArchives ?? false);

  async function* items(finder: Finder): AsyncGenerator<Item> {
    const files = new Map<string, Found>();
    for (const glob of patterns) {
      const matches = await finder.find(glob);
      if (matches.length === 0) throw noSuchPath(glob);
      for (const match of matches) {
        const { target } = match;
        if (!target) throw noSuchPath(match.path);
        if (!expands || !(await holdsArchive(target, options))) {
          for await (const found of filesOf(finder, { ...match, target }, keepNames)) overlay(files, found);
          continue;
        }
        yield* files.values();
        files.clear();
        yield* expand(target, limits, options.signal);
      }
    }
    yield* files.values();
  }
  async function* tar(): Chunks {
    using handle = openDir('root', root, options);
    yield* packItems(items(await Finder.open(handle, options)), { edit });
  }
  return output('get', tar(), options);
}

/**
 * Extracts a tar into a directory inside a root, making the directory if need be. It is `extract` with `into`, except
 * that the root must exist and `preserve` defaults to true for root.
 */
export function put(
  source: Source,
  root: Dir,
  directory = '/',
  options: Omit<ExtractOptions, 'into'> = {},
): Promise<ExtractResult> {
  return operation('put', async () => {
    checkOptions('put', options);
    const settings = { ...options, preserve: options.preserve ?? isRoot(), into: directory };
    return applySource(source, root, settings, { layer: false, create: false });
  });
}

/**
 * Describes what each pattern matches inside a root, in the order of the patterns. A pattern that matches nothing gives
 * an empty list.
 */
export function stat(root: Dir, globs: string | readonly string[], options: StatOptions = {}): Promise<PathStat[][]> {
  return operation('stat', async () => {
    checkOptions('stat', options);
    using handle = openDir('root', root, options);
    const finder = await Finder.open(handle, options);
    const results: PathStat[][] = [];
    for (const glob of expectGlobs(globs)) {
      const stats: PathStat[] = [];
      for (const { path, node, target = node } of await finder.find(glob)) {
        throwIfAborted(options.signal);
        const { size, mode, uid, gid, mtimeNs } = target;
        const link = node.type === 'symlink' && { linkTarget: node.linkTarget };
        const archive = options.checkArchives && { isArchive: await holdsArchive(target, options) };
        stats.push({
          path: path || '.',
          type: target.type as FileType,
          size,
          mode,
          uid,
          gid,
          mtimeNs,
          ...link,
          ...archive,
        });
      }
      results.push(stats);
    }
    return results;
  });
}

/**
 * Makes a directory inside a root, with its parents. Only new directories get the owner and the mode, which is 0755
 * unless one is given.
 */
export function mkdir(root: Dir, directory: string, options: Overrides & IdMapOptions = {}): Promise<void> {
  return operation('mkdir', async () => {
    checkOptions('mkdir', options);
    const { owner, mode = 0o755, uidMap, gidMap } = options;
    const settings = { into: expectString('directory', directory), implied: { owner, mode }, uidMap, gidMap };
    await applyTar(packItems([]), root, settings, { layer: false, create: false });
  });
}
