// force_mask: every file of a sealed layer has one mode on disk, and its own owner and mode in an xattr, which
// fuse-overlayfs shows. Open layers are not masked: asked to do that, it adds 0755 to every mode before version 1.14.
import type { Decode } from '../archive/view.js';
import type { Metadata } from '../sys/metadata.js';

export const OVERRIDE_XATTR = 'user.containers.override_stat';

/** Whether a mask lets others in. */
export const isShared = (mask: number | undefined): boolean => ((mask ?? 0) & 0o077) !== 0;

/** Other kinds of file can have no `user.` xattr. What has no type is a directory. */
export const isMaskable = ({ type = 'directory' }: { type?: string }): boolean =>
  type === 'file' || type === 'directory';

export function disguise(file: Metadata & { type?: string }, mask: number): Metadata {
  if (file.type === 'symlink') return file;
  if (!isMaskable(file)) return isShared(mask) ? { ...file, mode: file.mode & 0o777 & mask } : file;
  const value = Buffer.from(`${file.uid}:${file.gid}:0${file.mode.toString(8)}`);
  const xattrs = new Map(file.xattrs).set(OVERRIDE_XATTR, value);
  return { ...file, uid: 0, gid: 0, mode: mask, xattrs };
}

export const undisguise: Decode = (info) => {
  const value = info.xattrs.get(OVERRIDE_XATTR);
  const [, uid, gid, mode] = /^(\d+):(\d+):([0-7]+)/.exec(`${value}`) ?? [];
  if (mode) Object.assign(info, { uid: Number(uid), gid: Number(gid), mode: Number.parseInt(mode, 8) & 0o7777 });
};
