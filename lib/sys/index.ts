// overmount/sys: the system calls beneath the library, with types and checked arguments.
import './process/dispose-symbols.js';

export { type ErrorCode, type ErrorDetails, isNotExist, OvermountError } from '../common/errors.js';
export { decodeName, encodeName } from '../common/text.js';
export type { WarningOptions } from '../common/warnings.js';
export type { Resolver } from './files/handle.js';
export { type MknodOptions, mknod } from './files/mknod.js';
export { type OpenFileOptions, Root, type RootOptions } from './files/root.js';
export { type LinkReader, secureJoin } from './files/secure-join.js';
export { getXattr, listXattrs, removeXattr, setXattr } from './files/xattr.js';
export {
  isMountPoint,
  type MountFilesystemOptions,
  MountFlags,
  type MountSyscallOptions,
  mount,
  mountFilesystem,
  type UnmountOptions,
  unmount,
} from './mounts/mount-calls.js';
export { type UnshareOptions, unshare } from './process/unshare.js';
