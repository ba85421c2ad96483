// Packing a tree while files are deleted from it. A header cannot be taken back once it is written, so each file is
// made safe from deletion first: a small one is read, and a large one is held open.
import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { ifExists, isNotExist, OvermountError, systemCode } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { CHUNK_SIZE, type Chunks, readRange } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { inspect, joinPath } from '../../sys/files/directory.js';
import type { Extent } from '../../sys/files/file-metadata.js';
import { O_NOFOLLOW, O_PATH } from '../../sys/files/handle.js';
import { gather } from '../../sys/io/gather.js';
import { extentsOf, piecesOf } from '../view/file-content.js';
import type { Node } from '../view/view.js';
import type { Found } from '../view/walk.js';
import type { OpenedFile } from './packer.js';

/** Called with a path relative to the directory that is packed. */
export type OnVanished = (path: string) => void;

const MAX_BATCH_FILES = 512;

const pathOf = ({ spot }: Node): string => joinPath(spot.place.path, spot.name);

function changed(node: Node, how: string): OvermountError {
  const path = pathOf(node);
  return new OvermountError('FILE_CHANGED', `cannot read ${quote(path)}: ${how}`, { path });
}

/** Looks before it opens, since a device or a symlink may have taken the place of the file or of a parent. */
async function openFile(node: Node): Promise<FileHandle | undefined> {
  const { place, name } = node.spot;
  using pinned = place.root.resolve(pathOf(node), O_PATH | O_NOFOLLOW);
  const now = inspect(place, name);
  if (!now) return undefined;
  if (now.type !== 'file' || !pinned.matches(now)) throw changed(node, 'it was replaced');
  const path = fsPath(pinned.location);
  return await open(path, constants.O_RDONLY | constants.O_NOATIME).catch((error) => {
    if (systemCode(error) === 'EPERM') return open(path);
    throw error;
  });
}

async function* bodyOf(node: Node, file: FileHandle, extents: readonly Extent[]): Chunks {
  for (const { offset, length } of extents) {
    let left = length;
    for await (const chunk of readRange(file, offset, length)) {
      left -= chunk.length;
      yield chunk;
    }
    if (left > 0) throw changed(node, 'it is shorter than it was');
  }
}

/** Gives the file unless it has vanished, and holds it open until the next item is asked for. */
async function* openWhileRead(found: Found, onVanished: OnVanished): AsyncGenerator<Found | OpenedFile> {
  const { node } = found;
  if (node.size === 0) return yield found;
  const layout = await ifExists(extentsOf(node).then((extents) => ({ extents })));
  await using file = layout && (await ifExists(openFile(node)));
  if (!layout || !file) return onVanished(pathOf(node));
  const { extents } = layout;
  yield { ...found, extents, body: bodyOf(node, file, extents ?? [{ offset: 0, length: node.size }]) };
}

/** Reads small files in one job. Only if one of them is gone are they taken one by one. */
async function* readTogether(batch: readonly Found[], onVanished: OnVanished): AsyncGenerator<Found | OpenedFile> {
  const pieces = batch.map(({ node }) => piecesOf(node, undefined));
  const parts: Buffer[] = [];
  try {
    for await (const chunk of gather(pieces)) parts.push(Buffer.from(chunk));
  } catch (error) {
    if (!isNotExist(error)) throw error;
    for (const found of batch) yield* openWhileRead(found, onVanished);
    return;
  }
  const bytes = Buffer.concat(parts);
  let at = 0;
  for (const found of batch) {
    yield { ...found, extents: undefined, body: [bytes.subarray(at, at + found.node.size)] };
    at += found.node.size;
  }
}

/** The same files in the same order, less those that are gone. Use each body before asking for the next item. */
export async function* withoutVanished(
  all: AsyncIterable<Found>,
  onVanished: OnVanished,
): AsyncGenerator<Found | OpenedFile> {
  const batch: Found[] = [];
  let bytes = 0;
  for await (const found of all) {
    const { size } = found.node;
    if (batch.length === MAX_BATCH_FILES || (bytes + size > CHUNK_SIZE && batch.length > 0)) {
      yield* readTogether(batch.splice(0), onVanished);
      bytes = 0;
    }
    if (size > CHUNK_SIZE) {
      yield* openWhileRead(found, onVanished);
    } else {
      batch.push(found);
      bytes += size;
    }
  }
  yield* readTogether(batch, onVanished);
}
