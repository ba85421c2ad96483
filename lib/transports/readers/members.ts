// What an image archive and an image directory both offer.
import type { Chunks } from '../../common/source.js';

export interface Member {
  size: number;
  /** Its offset, in an archive that has it in one piece. */
  start?: number | undefined;
  chunks(): Chunks;
}

export interface Bundle extends AsyncDisposable {
  /**
   * A regular file. Symlinks are followed inside the bundle, and out of a directory to a blob that has its digest.
   * `size`, where it is known, saves hashing a file out there that cannot be the blob.
   */
  find(name: string, size?: number): Promise<Member | undefined>;
  /** In a directory, for saying why a name was not found. */
  isLink?(name: string): Promise<boolean>;
  /** The names of an archive's members, other than directories. A directory gives none. */
  names: readonly string[];
}
