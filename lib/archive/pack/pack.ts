import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import type { Readable } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { ifExists, OvermountError } from '../../common/errors.js';
import { expectBoolean, expectPath, expectStrings, fsPath, wrongArgument } from '../../common/expect.js';
import { isObject } from '../../common/json.js';
import { checkOptions } from '../../common/options/check-options.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { Root } from '../../sys/files/root.js';
import { expectHostPath, withSlashes } from '../../sys/portable/host.js';
import { makeEntry } from '../../tar/encode.js';
import { ancestorsOf, cleanPath, outermost } from '../path.js';
import { Exclusions } from '../select/ignore.js';
import { Selection, type SelectOptions } from '../select/select.js';
import { type Dir, expectDir, nodeAt, noSuchPath, openDir } from '../view/dir.js';
import { type Node, viewOf } from '../view/view.js';
import { type Found, type Verdict, walk } from '../view/walk.js';
import { type OnVanished, withoutVanished } from './deleted-files.js';
import { type EditOptions, editorFor, latestTime, type OutputOptions, output } from './output.js';
import { entryOf, type Literal, packItems } from './packer.js';

/** The options of `pack`. */
export interface PackOptions extends OutputOptions, SelectOptions, EditOptions {
  /** Pack only these paths, relative to the directory. A path that does not exist is an error. Default: everything. */
  include?: readonly string[];
  /** Patterns to leave out, as in .dockerignore. A path that `include` names exactly is still packed. Default: none. */
  exclude?: readonly string[];
  /** Also write a `./` entry for the directory itself. Default: false. */
  includeRoot?: boolean;
  /**
   * If a file or directory is deleted while the tree is being packed, leave it out instead of failing. Default: false.
   */
  ignoreVanished?: boolean;
  /** Called with each path that `ignoreVanished` leaves out, relative to the directory. */
  onVanished?: (path: string) => void;
}

async function* find(
  root: Node,
  include: readonly string[],
  exclusions: Exclusions,
  { spec }: Selection,
  onVanished: OnVanished | undefined,
) {
  const named = new Set(include);
  const [toNamed, toIncluded] = [include, spec?.include ?? []].map((paths) => new Set(paths.flatMap(ancestorsOf)));
  const judge = ({ path, node }: Found): Verdict => {
    // A directory that nothing is wanted from is not even read.
    if (spec?.excludes(path) && !toIncluded?.has(path)) return 'skip';
    const verdict = named.has(path) ? 'take' : exclusions.judge(path, node.folder !== undefined);
    return verdict === 'skip' && toNamed?.has(path) ? 'search' : verdict;
  };
  for (const path of outermost(include)) {
    const node = nodeAt(root, path);
    const listing = node?.folder?.list();
    if (listing && !(await (onVanished && path !== '' ? ifExists(listing) : listing))) {
      onVanished?.(path);
      continue;
    }
    if (node?.type !== 'socket' && path !== '') yield { path, node: node as Node };
    if (listing) yield* walk({ list: () => listing }, path, judge, onVanished);
  }
}

/** Applies a selection, and refuses one that would write a path twice. */
export async function* select(all: AsyncIterable<Found>, selection: Selection): AsyncGenerator<Found> {
  if (selection.isEmpty) return yield* all;
  const taken = new Map<string, boolean>();
  for await (const found of all) {
    const isDirectory = found.node.folder !== undefined;
    const path = selection.wants(entryOf(found)) ? selection.move(found.path) : undefined;
    if (path === undefined || (taken.get(path) && isDirectory)) continue;
    if (taken.has(path) || (path === '' && !isDirectory)) {
      const message = `${quote(found.path)} would be packed as ${quote(path || '.')}, which is taken`;
      throw new OvermountError('INVALID_FILTER', message, { path: found.path });
    }
    taken.set(path, isDirectory);
    yield { path, node: found.node };
  }
}

/** Undefined if a file that vanishes is an error. */
function vanishedHandler({ ignoreVanished = false, onVanished = () => {} }: PackOptions): OnVanished | undefined {
  if (typeof onVanished !== 'function') throw wrongArgument('options.onVanished', 'a function', onVanished);
  return expectBoolean('options.ignoreVanished', ignoreVanished) ? onVanished : undefined;
}

/**
 * Packs what a directory holds, or one file. Symlinks are stored, not followed; hard links are kept; sockets are left
 * out. The same files always give the same bytes.
 */
export function pack(dir: Dir, options: PackOptions = {}): Readable {
  checkOptions('pack', options);
  expectDir('dir', dir);
  const wanted = options.include && expectStrings('options.include', options.include).map(withSlashes).map(cleanPath);
  const includeRoot = expectBoolean('options.includeRoot', options.includeRoot ?? false);
  const [exclusions, selection, edit] = [new Exclusions(options.exclude), new Selection(options), editorFor(options)];
  const onVanished = vanishedHandler(options);

  async function* tar(): Chunks {
    const path = dir instanceof Root ? undefined : expectHostPath('dir', dir);
    const lone = path !== undefined && !(await stat(fsPath(path))).isDirectory() ? path : undefined;
    using handle = openDir('dir', lone === undefined ? dir : dirname(lone), options);
    const root = viewOf([handle]);
    const include = lone === undefined ? (wanted ?? ['']) : [basename(lone)];
    const pacer = new Pacer();
    for (const path of include) {
      if (!nodeAt(root, path)) throw noSuchPath(path);
      if (pacer.due) await pacer.pause();
    }
    async function* all(): AsyncGenerator<Found> {
      if (includeRoot) yield { path: '', node: root };
      yield* find(root, include, exclusions, selection, onVanished);
    }
    const selected = select(all(), selection);
    yield* packItems(onVanished ? withoutVanished(selected, onVanished) : selected, { edit });
  }
  return output('pack', tar(), options);
}

/**
 * Makes a tar from names and contents. A name that ends in a slash is a directory. Entries are root's, with mode 0644
 * or 0755, and dated 1970 or `SOURCE_DATE_EPOCH`.
 */
export function generate(
  files: Readonly<Record<string, string | Uint8Array>>,
  options: OutputOptions & EditOptions = {},
): Readable {
  checkOptions('generate', options);
  if (!isObject(files)) throw wrongArgument('files', 'an object of names and contents', files);
  const [edit, mtimeNs] = [editorFor(options), latestTime(options) ?? 0n];
  const items = new Map<string, Literal>();
  for (const [name, content] of Object.entries(files)) {
    if (typeof content !== 'string' && !isUint8Array(content)) {
      throw wrongArgument(`the content of ${quote(name)}`, 'a string or a Uint8Array', content);
    }
    const [path, body] = [cleanPath(expectPath('each name', name)), Buffer.from(content)];
    const type = name.endsWith('/') || path === '' ? 'directory' : 'file';
    if (type === 'directory' && body.length > 0) throw wrongArgument(`the directory ${quote(name)}`, "''", content);
    const entry = makeEntry({ path, type, mtimeNs, size: body.length });
    edit(entry);
    items.set(path, { entry, body: [body] });
  }
  return output('generate', packItems(items.values()), options);
}
