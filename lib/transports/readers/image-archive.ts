// The files of an image archive, by name. The archive is a tar, or a directory with the same layout.
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';

export interface Member {
  size: number;
  /** Its offset in the tar. Undefined in a directory, and for a sparse member. */
  start?: number | undefined;
  chunks(): Chunks;
}

export interface ImageArchive extends AsyncDisposable {
  /**
   * Finds a regular file. Symlinks are followed inside the archive. One may lead out of a directory only to a blob whose
   * content matches its name. Passing the expected `size` avoids hashing an outside file of another size.
   */
  find(name: string, size?: number): Promise<Member | undefined>;
  /** Whether a name in a directory is a symlink. It is used to explain why the name was not found. */
  isLink?(name: string): Promise<boolean>;
  /** The names of a tar's members, other than directories. Empty for a directory. */
  names: readonly string[];
}

export async function missingMember(archive: ImageArchive, name: string): Promise<OvermountError> {
  const problem = (await archive.isLink?.(name))
    ? 'is a symlink that leads to no file in the directory, nor to a blob with the digest that it is named after'
    : 'is missing from the archive';
  return new OvermountError('MISSING_BLOB', `${quote(name)} ${problem}`, { entry: name });
}

export async function requireMember(archive: ImageArchive, name: string): Promise<Member> {
  return (await archive.find(name)) ?? Promise.reject(await missingMember(archive, name));
}
