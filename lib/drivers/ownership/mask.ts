// force_mask: every file of a sealed layer has one mode on disk, and its own owner and mode in an xattr, which
// fuse-overlayfs shows. Open layers are not masked: asked to do that, it adds 0755 to every mode before version 1.14.
import type { Decode } from '../../archive/view/view.js';
import type { FileMetadata } from '../../sys/files/file-metadata.js';

export const OVERRIDE_XATTR = 'user.containers.override_stat';

/** Whether a mask lets others in. */
export const isShared = (mask: number | undefined): boolean => ((mask ?? 0) & 0o077) !== 0;

/** Other kinds of file can have no `user.` xattr. What has no type is a directory. */
export const isMaskable = ({ type = 'directory' }: { type?: string }): boolean =>
  type === 'file' || type === 'directory';

export function applyMask(file: FileMetadata & { type?: string }, mask: number): FileMetadata {
  if (file.type === 'symlink') return file;
  if (!isMaskable(file)) return isShared(mask) ? { ...file, mode: file.mode & 0o777 & mask } : file;
  return { ...file, uid: 0, gid: 0, mode: mask, xattrs: withOverride(file) };
}

export function withOverride({ uid, gid, mode, xattrs }: FileMetadata): FileMetadata['xattrs'] {
  return new Map(xattrs).set(OVERRIDE_XATTR, Buffer.from(`${uid}:${gid}:0${mode.toString(8)}`));
}

export const removeMask: Decode = (info) => {
  const value = info.xattrs.get(OVERRIDE_XATTR);
  const [, uid, gid, mode] = /^(\d+):(\d+):([0-7]+)/.exec(`${value}`) ?? [];
  if (mode) Object.assign(info, { uid: Number(uid), gid: Number(gid), mode: Number.parseInt(mode, 8) & 0o7777 });
};

/** In an open layer, a directory whose owner this process could not give it is root's, and has the xattr. */
export const restoreOwner: Decode = (info, path) => {
  if (info.type !== 'directory' || info.uid !== 0 || info.gid !== 0) return;
  const { mode } = info;
  removeMask(info, path);
  info.mode = mode;
};
