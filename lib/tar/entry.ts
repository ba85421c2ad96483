import type { Extent, FileMetadata, FileType } from '../sys/files/file-metadata.js';

/**
 * One member of a tar, whichever dialect described it. IDs and device numbers are as the archive states them, even
 * beyond what Linux allows, and -1 where they cannot be read.
 */
export interface Entry extends FileMetadata {
  /** As the archive spells it. */
  path: string;
  type: FileType | 'hardlink';
  /** The owner's names, often empty. Only the numbers decide who owns a file. */
  uname: string;
  gname: string;
  /** For a sparse file, the runs of data that the archive holds, in order. */
  extents?: readonly Extent[] | undefined;
  /** The entry's PAX records that no other field stands for. */
  records?: ReadonlyMap<string, Buffer> | undefined;
}

/** The number of body bytes that the archive holds for an entry. */
export function storedSize({ size, extents }: Pick<Entry, 'size' | 'extents'>): number {
  return extents ? extents.reduce((sum, { length }) => sum + length, 0) : size;
}
