// Copies a view into an empty directory, without a tar in between. The kernel shares the blocks where it can.
import { throwIfAborted } from '../../common/errors.js';
import { type Directory, inspect, type Place } from '../../sys/files/directory.js';
import type { FileMetadata, FileType } from '../../sys/files/file-metadata.js';
import { Batch, type Spot } from '../../sys/io/batch.js';
import { DEFAULT_ACL } from '../ownership/acl.js';
import { splitPath } from '../path.js';
import type { Folder, Node } from '../view/view.js';
import { walk } from '../view/walk.js';

/** Gives the attributes that a file's copy is to have. */
export type MapMetadata = (file: FileMetadata, path: string) => FileMetadata;

/** `source` must lie on disk, not in a tar. Holes and hard links are kept. */
export async function cloneTree(
  source: Node,
  root: Directory,
  mapMetadata: MapMetadata,
  signal?: AbortSignal,
): Promise<void> {
  await using batch = new Batch();
  const top = { root, path: '' };
  const clearXattrs = inspect(top, '.')?.xattrs.has(DEFAULT_ACL) ?? false;
  const attributesOf = (node: Node, path: string) => ({ ...mapMetadata(node, path), clearXattrs });
  const directories = new Map([['', { place: top as Place, attributes: attributesOf(source, '') }]]);
  const firstNames = new Map<string, Spot>();
  for await (const { path, node } of walk(source.folder as Folder)) {
    throwIfAborted(signal);
    const [parent, name] = splitPath(path);
    const spot = { place: directories.get(parent)?.place as Place, name };
    const [attributes, first] = [attributesOf(node, path), firstNames.get(node.inode)];
    if (node.folder) {
      // Private until the end, when it gets its owner and its mode.
      batch.mkdir(spot.place, name, 0o700);
      directories.set(path, { place: { root, path }, attributes });
    } else if (first) batch.transfer('link', first, spot);
    else if (node.type === 'file') batch.transfer('copy', node.spot, spot, attributes);
    else if (node.type === 'symlink') batch.symlink(spot.place, name, attributes, node.linkTarget);
    else batch.node(spot.place, name, attributes, node.type as FileType, node.major, node.minor);
    if (!node.folder && !first && node.nlink > 1) firstNames.set(node.inode, spot);
    if (batch.congested) await batch.relieve();
  }
  await batch.settle();
  for (const { place, attributes } of [...directories.values()].reverse()) {
    batch.adjust(place, attributes);
    if (batch.congested) await batch.relieve();
  }
  await batch.settle();
}
