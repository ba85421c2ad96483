// overmount/sys: the system calls beneath the library, with types and checked arguments.
export { type ErrorCode, type ErrorDetails, isNotExist, OvermountError } from '../errors.js';
export { decodeName, encodeName } from '../text.js';
export type { Resolver } from './handle.js';
export { type MknodOptions, mknod } from './mknod.js';
export {
  isMountPoint,
  type MountFilesystemOptions,
  MountFlags,
  type MountSyscallOptions,
  mount,
  mountFilesystem,
  type UnmountOptions,
  unmount,
} from './mount.js';
export { type OpenFileOptions, Root, type RootOptions } from './root.js';
export { type LinkReader, secureJoin } from './secure-join.js';
export { type UnshareOptions, unshare } from './unshare.js';
export { getXattr, listXattrs, removeXattr, setXattr } from './xattr.js';
