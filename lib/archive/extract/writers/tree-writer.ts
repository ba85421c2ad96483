import { type FileMetadata, NO_XATTRS } from '../../../sys/files/file-metadata.js';
import type { Spot } from '../../../sys/io/batch.js';
import type { Entry } from '../../../tar/entry.js';
import type { Node } from '../../view/view.js';
import type { FinishedDirectory, Leaf, Tree, TreeDirectory } from '../tree.js';

/**
 * Writes a tar's tree: over a directory, as an overlayfs layer, as an EROFS index, or in memory. The
 * `Applier` makes every decision about names, so all writers come to the same tree. A name is free when it is given.
 */
export interface TreeWriter {
  readonly tree: Tree;
  /** Attaches the tree to what is beneath, waiting for that if need be. */
  attach(): Promise<void>;

  makeDirectory(directory: TreeDirectory): void;
  /** A regular file's body starts at `position` in the tar, and follows through `write` and `endFile`. */
  makeLeaf(directory: TreeDirectory, name: string, leaf: Leaf, entry: Entry, position: number): void;
  write?(data: Buffer, offset: number): void;
  endFile?(): void;
  /** A hard link to a file of this tar or, where `source` is a node, to one beneath. */
  link(source: Spot | Node, to: Spot, leaf: Leaf): void;
  /** Takes back what an earlier entry made. */
  discard(directory: TreeDirectory, name: string, child: TreeDirectory | Leaf): void;
  /** Bytes of the tar that belong to no file's body. */
  raw?(bytes: Buffer): void;

  /** Whether `relieve` should be awaited before more is given. */
  readonly congested: boolean;
  relieve(): Promise<void>;
  /** Acts on whiteouts and gives directories their attributes, both of which must wait for the last entry. */
  finish(tarSize: number): Promise<void>;
}

/** A layer's directory that has no entry and nothing to inherit from. A fixed time keeps all writers equal. */
export const IMPLIED_DIRECTORY: FileMetadata = {
  mode: 0o755,
  uid: 0,
  gid: 0,
  mtimeNs: 0n,
  size: 0,
  linkTarget: '',
  major: 0,
  minor: 0,
  xattrs: NO_XATTRS,
};

export function layerMetadata({ directory, hidden }: FinishedDirectory): FileMetadata {
  return directory.metadata ?? (hidden ? undefined : directory.lower) ?? IMPLIED_DIRECTORY;
}
