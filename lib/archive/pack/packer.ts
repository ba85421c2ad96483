// The one writer of tars from trees.
import { constants } from 'node:os';
import { OvermountError } from '../../common/errors.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { DENIED_XATTR } from '../../sys/files/directory.js';
import { gather, type Piece } from '../../sys/io/gather.js';
import { encodeEntry, padding, TRAILER } from '../../tar/encode.js';
import { type Entry, storedSize } from '../../tar/entry.js';
import { extentsOf, looksSparse, piecesOf } from '../view/file-content.js';
import type { Node } from '../view/view.js';
import type { Found } from '../view/walk.js';

/** A file of a view, or an entry that exists nowhere else. Paths are clean; the root is `''`. */
export type Item = Found | OpenedFile | Literal;

/** A file of a view whose body no longer depends on its name. */
export interface OpenedFile extends Found {
  extents: Entry['extents'];
  body: Iterable<Piece> | Chunks;
}

/** Written as it is, without the packer's edits. */
export interface Literal {
  entry: Entry;
  body?: Iterable<Piece> | Chunks;
}

export interface PackerOptions {
  /** May change the entry of a view's file before it is written. */
  edit?: ((entry: Entry) => void) | undefined;
  /** With false, files are written as if they were empty. */
  data?: boolean | undefined;
}

type Groups = AsyncGenerator<Iterable<Piece>>;

const GROUP = 256;

export function entryOf({ path, node }: Found): Entry {
  const { mode, uid, gid, mtimeNs, size, linkTarget, major, minor, xattrs } = node;
  const type = node.type as Entry['type'];
  return { path, type, mode, uid, gid, mtimeNs, size, linkTarget, major, minor, xattrs, uname: '', gname: '' };
}

function header(entry: Entry): Buffer {
  return encodeEntry(entry.type === 'directory' ? { ...entry, path: (entry.path || '.').replace(/\/?$/, '/') } : entry);
}

async function* withBody(entry: Entry, body: Iterable<Piece> | Chunks): Groups {
  yield [header(entry)];
  if (Symbol.iterator in body) yield body;
  else for await (const chunk of body) yield [chunk];
  yield [padding(storedSize(entry))];
}

async function* withExtents(entry: Entry, node: Node): Groups {
  entry.extents = await extentsOf(node);
  yield* withBody(entry, piecesOf(node, entry.extents));
}

/** Lays out one item after another. */
class Layout {
  readonly #options: PackerOptions;
  readonly #firstNames = new Map<string, string>();

  constructor(options: PackerOptions) {
    this.#options = options;
  }

  /** Adds the pieces of an ordinary item to `pieces`. Those of one that has to be waited for, it gives instead. */
  add(item: Item, pieces: Piece[]): Groups | undefined {
    if ('entry' in item) return withBody(item.entry, item.body ?? []);
    const { node } = item;
    const entry = entryOf(item);
    this.#options.edit?.(entry);
    if (entry.xattrs.has(DENIED_XATTR)) {
      const details = { path: item.path, errno: -constants.errno.EACCES, systemCode: 'EACCES' };
      throw new OvermountError('SYSTEM', `cannot read ${quote(item.path)}: permission denied`, details);
    }
    const first = node.nlink > 1 && !node.folder ? this.#firstNames.get(node.inode) : undefined;
    if (first !== undefined) {
      // The attributes are repeated because some extractors apply a link's to the file.
      pieces.push(header({ ...entry, type: 'hardlink', linkTarget: first, size: 0, major: 0, minor: 0 }));
      return undefined;
    }
    if (node.nlink > 1 && !node.folder) this.#firstNames.set(node.inode, entry.path);
    if (this.#options.data === false) entry.size = 0;
    if (entry.size > 0 && 'body' in item) return withBody({ ...entry, extents: item.extents }, item.body);
    if (entry.size > 0 && looksSparse(node)) return withExtents(entry, node);
    pieces.push(header(entry));
    if (entry.size > 0) pieces.push(piecesOf(node, undefined)[0] as Piece, padding(entry.size));
    return undefined;
  }
}

async function* piecesFor(items: AsyncIterable<Item> | Iterable<Item>, options: PackerOptions): Groups {
  const [layout, pacer] = [new Layout(options), new Pacer()];
  const pieces: Piece[] = [];
  if (Symbol.iterator in items) {
    // Each turn of an async generator costs as much as a header, so items that are at hand go in groups.
    for (const item of items) {
      const rest = layout.add(item, pieces);
      if (!rest && pieces.length < GROUP) continue;
      yield pieces.splice(0);
      if (rest) yield* rest;
      if (pacer.due) await pacer.pause();
    }
  } else {
    for await (const item of items) {
      const rest = layout.add(item, pieces);
      if (rest) yield* rest;
      else yield pieces.splice(0);
    }
  }
  yield [...pieces, TRAILER];
}

/** The same items always give the same bytes. */
export function packItems(items: AsyncIterable<Item> | Iterable<Item>, options: PackerOptions = {}): Chunks {
  return gather(piecesFor(items, options));
}
