// The bodies of a view's files.

import { createHash } from 'node:crypto';
import { throwIfAborted } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import type { Extent } from '../../sys/files/file-metadata.js';
import { type FilePiece, gather } from '../../sys/io/gather.js';
import { storedSize } from '../../tar/entry.js';
import type { Node } from './view.js';

/**
 * Files with fewer bytes of holes are read as if they had none. Sparse entries are readable everywhere, but the OCI
 * spec advises against them, so they are kept for where the zeros would hurt.
 */
const SPARSE_THRESHOLD = 16 * 2 ** 20;

/** The block count is no guide: EROFS counts holes as blocks, and a compressing filesystem has few blocks without holes. */
export function looksSparse({ size, packed }: Node): boolean {
  return packed ? packed.extents !== undefined : size >= SPARSE_THRESHOLD;
}

/** The runs of data of a file that is worth treating as sparse. */
export async function extentsOf(node: Node): Promise<readonly Extent[] | undefined> {
  if (node.packed || !looksSparse(node)) return node.packed?.extents;
  // A file that is growing may have data past the size that was seen.
  const { place, name } = node.spot;
  const extents = (await place.root.dataExtents(place.path, name))
    .filter(({ offset }) => offset < node.size)
    .map(({ offset, length }) => ({ offset, length: Math.min(length, node.size - offset) }));
  return node.size - storedSize({ size: node.size, extents }) >= SPARSE_THRESHOLD ? extents : undefined;
}

export function piecesOf({ spot, size, packed }: Node, extents: readonly Extent[] | undefined): FilePiece[] {
  let next = packed?.start ?? 0;
  return (extents ?? [{ offset: 0, length: size }]).map(({ offset, length }) => {
    next += length;
    return { place: spot.place, name: spot.name, offset: packed ? next - length : offset, length };
  });
}

/** One string for each file. Files with equal strings have equal content. */
export async function fingerprints(nodes: readonly Node[], signal?: AbortSignal): Promise<string[]> {
  const layouts: (readonly Extent[] | undefined)[] = [];
  for (const node of nodes) layouts.push(looksSparse(node) ? await extentsOf(node) : undefined);
  async function* groups(): AsyncGenerator<FilePiece[]> {
    for (const [index, node] of nodes.entries()) yield piecesOf(node, layouts[index]);
  }
  const chunks = gather(groups());
  const prints: string[] = [];
  try {
    let chunk: Buffer = Buffer.alloc(0);
    for (const [index, node] of nodes.entries()) {
      const hash = createHash('sha256').update(JSON.stringify(layouts[index] ?? null));
      for (let left = piecesOf(node, layouts[index]).reduce((sum, { length }) => sum + length, 0); left > 0; ) {
        throwIfAborted(signal);
        if (chunk.length === 0) chunk = (await chunks.next()).value;
        const part = chunk.subarray(0, Math.min(left, chunk.length));
        hash.update(part);
        left -= part.length;
        chunk = chunk.subarray(part.length);
      }
      prints.push(hash.digest('base64'));
    }
  } finally {
    await chunks.return(undefined);
  }
  return prints;
}

/** A regular file's bytes, holes included. */
export function contentOf(node: Node): Chunks {
  return gather([piecesOf(node, undefined)]);
}
