// What a finished tree needs, to be a layer that overlayfs stacks rightly, whether it is unpacked or indexed.
import type { FileMetadata } from '../../../sys/files/file-metadata.js';
import { splitPath } from '../../path.js';
import type { Folder, Node } from '../../view/view.js';
import { walk } from '../../view/walk.js';
import { OPAQUE_XATTRS } from '../../whiteout.js';
import { deletedNames, type FinishedDirectory, TreeDirectory } from '../tree.js';
import { layerMetadata, type TreeWriter } from './tree-writer.js';

/** overlayfs ignores the mark on a layer's root, so there each name gets a whiteout instead. */
export function isOpaque({ directory, hidden }: FinishedDirectory): boolean {
  if (!directory.parent) return false;
  return directory.replaced || (directory.lower !== undefined && (hidden || directory.opaque));
}

export function overlayMetadata(finished: FinishedDirectory, opaque = OPAQUE_XATTRS.trusted): FileMetadata {
  const metadata = layerMetadata(finished);
  return isOpaque(finished)
    ? { ...metadata, xattrs: new Map(metadata.xattrs).set(opaque, Buffer.from('y')) }
    : metadata;
}

/** Only names that exist below: in a directory that merges with nothing, a whiteout would show in listings. */
export function whiteoutsOf(finished: FinishedDirectory): Promise<string[]> | string[] {
  return isOpaque(finished) ? [] : deletedNames(finished);
}

export interface LinkedLowerFile {
  node: Node;
  names: { place: TreeDirectory; name: string }[];
}

/** Adds a lower file's path to the tree, unless this layer has deleted or replaced it. */
function addLowerName(writer: TreeWriter, path: string, node: Node): LinkedLowerFile['names'][number] | undefined {
  const [parentPath, name] = splitPath(path);
  const location = writer.tree.locateLiterally(parentPath);
  if (!location) return undefined;
  let { directory } = location;
  const next = location.missing[0] ?? name;
  if (directory.children.has(next) || directory.hides(next) || !directory.lower) return undefined;
  for (let step = directory; step.parent; step = step.parent) if (step.parent.hides(step.name)) return undefined;
  for (const missing of location.missing) {
    directory = writer.tree.addDirectory(directory, missing, false);
    writer.makeDirectory(directory);
  }
  writer.tree.add(directory, name, { linkTarget: undefined, body: undefined, node });
  return { place: directory, name };
}

/**
 * The lower files that this layer's hard links point to. A link to such a file itself would change a sealed layer's
 * link count under every image that shares it. So the writer copies it, under its new names and each old one that shows.
 */
export async function linkedLowerFiles(writer: TreeWriter): Promise<LinkedLowerFile[]> {
  const groups = new Map<string, LinkedLowerFile>();
  for (const { directory } of writer.tree.directories()) {
    for (const [name, child] of directory.children) {
      if (child instanceof TreeDirectory || !child.node) continue;
      const group = groups.get(child.node.inode) ?? { node: child.node, names: [] };
      groups.set(child.node.inode, group);
      group.names.push({ place: directory, name });
    }
  }
  for await (const { path, node } of walk(writer.tree.root.lower?.folder as Folder)) {
    const group = groups.get(node.inode);
    const spot = group && addLowerName(writer, path, node);
    if (spot) group.names.push(spot);
  }
  return [...groups.values()];
}
