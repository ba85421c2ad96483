import { inContext } from '../common/errors.js';
import { quote } from '../common/text.js';
import type { Extent, FileMetadata, FileType } from '../sys/files/file-metadata.js';

/**
 * One member of a tar, in any tar dialect. IDs and device numbers are as the archive states them, even beyond what
 * Linux allows, and -1 if they cannot be read.
 */
export interface Entry extends FileMetadata {
  /** The entry's path, as the archive spells it. */
  path: string;
  /** The kind of entry. */
  type: FileType | 'hardlink';
  /** The owner's user name, often empty. Only `uid` decides who owns a file. */
  uname: string;
  /** The owner's group name, often empty. Only `gid` decides which group owns a file. */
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

/** The same failure, naming the entry that it concerns. */
export function inEntry(error: unknown, path: string): unknown {
  return inContext(error, `entry ${quote(path)}`, { entry: path });
}
