// The one writer of tars from trees.
import { constants } from 'node:os';
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { DENIED_XATTR } from '../../sys/files/inspect.js';
import { gather, type Piece } from '../../sys/io/gather.js';
import { encodeEntry, padding, TRAILER } from '../../tar/encode.js';
import { type Entry, storedSize } from '../../tar/entry.js';
import { extentsOf, looksSparse, piecesOf } from '../view/file-content.js';
import type { Found } from '../view/walk.js';

/** A file of a view, or an entry that exists nowhere else. Paths are clean; the root is `''`. */
export type Item = Found | Secured | Literal;

/** A file of a view whose body no longer depends on its name. */
export interface Secured extends Found {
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

export function entryOf({ path, node }: Found): Entry {
  const { mode, uid, gid, mtimeNs, size, linkTarget, major, minor, xattrs } = node;
  const type = node.type as Entry['type'];
  return { path, type, mode, uid, gid, mtimeNs, size, linkTarget, major, minor, xattrs, uname: '', gname: '' };
}

function header(entry: Entry): Buffer {
  return encodeEntry(entry.type === 'directory' ? { ...entry, path: (entry.path || '.').replace(/\/?$/, '/') } : entry);
}

async function* withBody(entry: Entry, body: Iterable<Piece> | Chunks): AsyncGenerator<Iterable<Piece>> {
  yield [header(entry)];
  if (Symbol.iterator in body) yield body;
  else for await (const chunk of body) yield [chunk];
  yield [padding(storedSize(entry))];
}

async function* piecesFor(
  items: AsyncIterable<Item> | Iterable<Item>,
  { edit, data = true }: PackerOptions,
): AsyncGenerator<Iterable<Piece>> {
  const firstNames = new Map<string, string>();
  for await (const item of items) {
    if ('entry' in item) {
      const { entry, body = [] } = item;
      yield* withBody(entry, body);
      continue;
    }
    const { node } = item;
    const entry = entryOf(item);
    edit?.(entry);
    if (entry.xattrs.has(DENIED_XATTR)) {
      const details = { path: item.path, errno: -constants.errno.EACCES, systemCode: 'EACCES' };
      throw new OvermountError('SYSTEM', `cannot read ${quote(item.path)}: permission denied`, details);
    }
    const first = node.nlink > 1 && !node.folder ? firstNames.get(node.inode) : undefined;
    if (first !== undefined) {
      // The attributes are repeated because some extractors apply a link's to the file.
      yield [header({ ...entry, type: 'hardlink', linkTarget: first, size: 0, major: 0, minor: 0 })];
      continue;
    }
    if (node.nlink > 1 && !node.folder) firstNames.set(node.inode, entry.path);
    if (!data) entry.size = 0;
    if (entry.size > 0 && 'body' in item) {
      yield* withBody({ ...entry, extents: item.extents }, item.body);
      continue;
    }
    if (entry.size > 0 && looksSparse(node)) entry.extents = await extentsOf(node);
    const body = entry.size > 0 ? piecesOf(node, entry.extents) : [];
    yield [header(entry), ...body, padding(storedSize(entry))];
  }
  yield [TRAILER];
}

/** The same items always give the same bytes. */
export function packItems(items: AsyncIterable<Item> | Iterable<Item>, options: PackerOptions = {}): Chunks {
  return gather(piecesFor(items, options), false);
}
