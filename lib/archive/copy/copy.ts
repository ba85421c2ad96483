// Copies by the rules of `docker cp`.

import { existsSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { basename, dirname, join, parse, posix, resolve } from 'node:path';
import type { Readable } from 'node:stream';
import { type ErrorCode, OvermountError, operation } from '../../common/errors.js';
import { expectBoolean, expectPath, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { track } from '../../common/progress.js';
import type { Chunks } from '../../common/source.js';
import { decodeName, quote } from '../../common/text.js';
import type { WarningOptions } from '../../common/warnings.js';
import { openDirectory } from '../../sys/executor.js';
import { type Directory, inspect, joinPath } from '../../sys/files/directory.js';
import { O_PATH } from '../../sys/files/handle.js';
import { expectHostPath, IS_WINDOWS, withSlashes } from '../../sys/portable/host.js';
import { realPath } from '../../sys/portable/path-resolver.js';
import type { ExtractResult } from '../extract/applier.js';
import { applyTar, type ExtractOptions } from '../extract/extract.js';
import { type OutputOptions, output } from '../pack/output.js';
import { packItems } from '../pack/packer.js';
import { splitPath } from '../path.js';
import type { SelectOptions } from '../select/select.js';
import { type Dir, nodeAt, noSuchPath, openDir, realPathIn } from '../view/dir.js';
import { type Node, viewOf } from '../view/view.js';
import { type Found, walk } from '../view/walk.js';

/** A path or file URL on this machine, or a path inside a root that it cannot leave. */
export type CopyPath = string | URL | { root: Dir; path: string };

/** The options of `copy`. */
export interface CopyOptions extends Omit<ExtractOptions, 'into' | keyof SelectOptions> {
  /** If the source is a symlink, copy what it leads to. Default: false. */
  followLink?: boolean;
}

const assertsDirectory = (path: string): boolean => /(\/|(^|\/)\.\.?)$/.test(path);
const meansContents = (path: string): boolean => /(^|\/)\.\.?\/*$|^\/+$/.test(path);

/** On Windows a link may lead to another drive, so the system resolves all that exists of a path. */
function onItsDrive(path: string, follow: boolean): [drive: string, rest: string] {
  const real = (full: string, whole: boolean): string => {
    if (whole && existsSync(full)) return realPath(full);
    return dirname(full) === full ? full : join(real(dirname(full), true), basename(full));
  };
  const full = real(resolve(path), follow);
  const { root } = parse(full);
  return [root, `/${withSlashes(full.slice(root.length))}`];
}

/** One end of a copy. */
class End implements Disposable {
  /** The path as it was given. */
  readonly text: string;
  readonly root: Directory;
  readonly confined: boolean;
  readonly #path: string;
  /** Whether a symlink in last place is followed. */
  readonly #follow: boolean;

  constructor(name: string, end: CopyPath, follow: boolean, options: WarningOptions) {
    const isPlain = typeof end === 'string' || end instanceof URL;
    if (!isPlain && typeof end?.path !== 'string') throw wrongArgument(name, 'a path or { root, path }', end);
    const inside = isPlain ? undefined : end;
    this.confined = inside !== undefined;
    this.text = withSlashes(inside ? expectPath(name, inside.path) : expectHostPath(name, end));
    this.#follow = follow || assertsDirectory(this.text);
    const [top, path] = IS_WINDOWS && !inside ? onItsDrive(this.text, this.#follow) : ['/', this.text];
    this.#path = path;
    this.root = openDir(`${name}.root`, inside ? inside.root : top, options);
  }

  /** The path from `root`, free of symlinks, and what is there. */
  async resolve(): Promise<{ path: string; node: Node | undefined }> {
    const full = this.confined || this.#path.startsWith('/') ? this.#path : `${await workingDirectory()}/${this.#path}`;
    const parent = await realPathIn(this.root, this.#follow ? full : posix.dirname(full));
    const path = this.#follow ? parent : joinPath(parent, posix.basename(full));
    return { path, node: this.nodeAt(path) };
  }

  nodeAt(path: string): Node | undefined {
    return nodeAt(viewOf([this.root]), path);
  }

  [Symbol.dispose](): void {
    this.root[Symbol.dispose]();
  }
}

async function workingDirectory(): Promise<string> {
  return decodeName(await realpath('.', 'buffer'));
}

/** The directory to extract into, and the name to give the source there: `''` for its contents alone. */
async function plan(from: End, source: Node, to: End): Promise<[directory: string, name: string]> {
  const { path, node } = await to.resolve();
  const refuse = (code: ErrorCode, problem: string): OvermountError =>
    new OvermountError(code, `cannot copy ${quote(from.text)} to ${quote(to.text)}: ${problem}`, { path: to.text });
  if (node?.folder) return [path, nameOf(from)];
  if (node && source.folder) throw refuse('CANNOT_COPY_DIRECTORY', 'a directory cannot replace a file');
  if (node && node.type !== 'file')
    throw refuse('TYPE_CONFLICT', `the destination is a ${node.type}, and would be replaced`);
  if (node && assertsDirectory(to.text)) throw refuse('NOT_DIRECTORY', 'the destination is not a directory');
  if (!node && !source.folder && assertsDirectory(to.text))
    throw refuse('DIRECTORY_NOT_FOUND', 'there is no such directory');
  const [directory, name] = splitPath(path);
  if (!to.nodeAt(directory)?.folder)
    throw refuse('DIRECTORY_NOT_FOUND', "the destination's parent directory does not exist");
  return [directory, name];
}

/** A file would be deleted before it was read, and a directory would grow as fast as it is walked. */
function isOntoItself(source: Node, to: End, directory: string, name: string): boolean {
  const target = to.nodeAt(joinPath(directory, name));
  const parentOf = ({ spot }: Node): string | undefined => inspect(spot.place, '.')?.inode;
  // A file with one name may still have several spellings.
  const isSameName = target?.name === source.name || source.nlink === 1;
  if (!source.folder) return target?.inode === source.inode && isSameName && parentOf(target) === parentOf(source);
  if (target?.inode === source.inode) return true;
  // Upward through "..", which also leaves a root that lies inside the source.
  using start = to.root.resolve(directory, O_PATH);
  for (let path = start.location, last = ''; ; path += '/..') {
    using ancestor = openDirectory(path);
    const { inode } = inspect({ root: ancestor, path: '' }, '.') as Node;
    if (inode === source.inode || inode === last) return inode === source.inode;
    last = inode;
  }
}

const nameOf = ({ text }: End): string => (meansContents(text) ? '' : basename(text));

function refuseSource({ text }: End, code: ErrorCode, problem: string): OvermountError {
  return new OvermountError(code, `cannot copy ${quote(text)}: ${problem}`, { path: text });
}

function sourceEnd(source: CopyPath, options: Pick<CopyOptions, 'followLink' | 'onWarning'>): End {
  return new End('source', source, expectBoolean('options.followLink', options.followLink ?? false), options);
}

async function sourceNode(from: End): Promise<Node> {
  const { node } = await from.resolve();
  if (!node) throw noSuchPath(from.text);
  if (node.type === 'socket') throw refuseSource(from, 'INVALID_COPY_SOURCE', 'it is a socket');
  if (!node.folder && assertsDirectory(from.text)) throw refuseSource(from, 'NOT_DIRECTORY', 'it is not a directory');
  return node;
}

/**
 * Gives the tar that `copy` would extract into a directory: the source under its last name, or only its contents if it
 * ends in `/.`.
 */
export function packPath(source: CopyPath, options: OutputOptions & Pick<CopyOptions, 'followLink'> = {}): Readable {
  checkOptions('packPath', options);
  async function* tar(): Chunks {
    using from = sourceEnd(source, options);
    yield* packItems(filesOf(await sourceNode(from), nameOf(from)));
  }
  return output('packPath', tar(), options);
}

async function* filesOf(source: Node, name: string): AsyncGenerator<Found> {
  if (name !== '') yield { path: name, node: source };
  if (source.folder) yield* walk(source.folder, name);
}

/**
 * Copies a file or a directory as `docker cp` does. A directory is copied into one that exists, and otherwise becomes
 * the destination; a source that ends in `/.` stands for its contents. The defaults are those of `extract`, except
 * that a directory and a file never replace each other.
 */
export function copy(source: CopyPath, destination: CopyPath, options: CopyOptions = {}): Promise<ExtractResult> {
  return operation('copy', async () => {
    checkOptions('copy', options);
    using from = sourceEnd(source, options);
    using to = new End('destination', destination, true, options);
    const node = await sourceNode(from);
    const [directory, name] = await plan(from, node, to);
    if (isOntoItself(node, to, directory, name))
      throw refuseSource(from, 'INVALID_COPY_SOURCE', 'the destination is the same, or inside it');

    const tar = track(packItems(filesOf(node, name)), { phase: 'write', id: from.text }, options);
    // On this machine the destination itself is the root, so that no copied name can lead beyond it.
    const [root, into] = to.confined ? [to.root.location, directory] : [join(to.root.path, directory), ''];
    return await applyTar(tar, root, { overwrite: 'same-kind', ...options, into }, { layer: false, create: false });
  });
}
