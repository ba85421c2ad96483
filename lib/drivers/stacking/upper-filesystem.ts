// Which filesystems can hold an overlay's upper directory.
import { statfs } from 'node:fs/promises';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';

const UNFIT_FILESYSTEMS = new Map([
  [0x794c7630, 'overlayfs'],
  [0x6969, 'NFS'],
  [0xf15f, 'eCryptfs'],
  [0x61756673, 'aufs'],
]);

/** Returns the name of the directory's filesystem if it cannot hold an upper directory. */
export async function unfitFilesystemOf(directory: string): Promise<string | undefined> {
  return UNFIT_FILESYSTEMS.get((await statfs(directory)).type);
}

export async function checkHoldsUpper(directory: string): Promise<void> {
  const filesystem = await unfitFilesystemOf(directory);
  if (!filesystem) return;
  const problem = `${quote(directory)} lies on ${filesystem}, which cannot hold overlay layers`;
  const ways = 'put the repository on a volume, or choose the fuse-overlayfs or vfs driver';
  throw new OvermountError('UNSUPPORTED', `${problem}; ${ways}`, { path: directory });
}
