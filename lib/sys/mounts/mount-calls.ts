import { constants, readFileSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describeErrno, isNotExist, OvermountError, operation, systemCode } from '../../common/errors.js';
import { expectBoolean, expectInteger, expectPath, expectString, fsPath, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { decodeName, encodeName, quote } from '../../common/text.js';
import { addon, type Box, expectAddon, isNativeError, type NativeError } from '../addon.js';
import { Handle, O_PATH } from '../files/handle.js';
import { hasCapability } from '../process/process.js';

/** The flags of mount(2), to be joined with `|`. */
export const MountFlags = Object.freeze({
  RDONLY: 0x1,
  NOSUID: 0x2,
  NODEV: 0x4,
  NOEXEC: 0x8,
  SYNCHRONOUS: 0x10,
  REMOUNT: 0x20,
  DIRSYNC: 0x80,
  NOSYMFOLLOW: 0x100,
  NOATIME: 0x400,
  NODIRATIME: 0x800,
  BIND: 0x1000,
  MOVE: 0x2000,
  REC: 0x4000,
  SILENT: 0x8000,
  UNBINDABLE: 0x20000,
  PRIVATE: 0x40000,
  SLAVE: 0x80000,
  SHARED: 0x100000,
  RELATIME: 0x200000,
  STRICTATIME: 0x1000000,
  LAZYTIME: 0x2000000,
});

/** The arguments of mount(2). */
export interface MountSyscallOptions {
  /** The device or directory to mount. Default: none. */
  source?: string;
  /** The mount point. */
  target: string;
  /** The filesystem's type. Default: none, as for a bind mount. */
  type?: string;
  /** `MountFlags`, combined with a bitwise or. Default: 0. */
  flags?: number;
  /** The filesystem's own options, separated by commas and passed as they are. At most 4095 bytes. Default: none. */
  data?: string;
  /**
   * The directory against which the kernel resolves relative paths, including `target`. Default: this process's working
   * directory.
   */
  cwd?: string;
}

/** The arguments of the descriptor-based mount API. */
export interface MountFilesystemOptions {
  /** The device or file to mount. Default: none. */
  source?: string;
  /** The mount point. */
  target: string;
  /** The filesystem's type. */
  type: string;
  /** `MountFlags`, of which RDONLY, NOSUID, NODEV, NOEXEC, NOSYMFOLLOW and those of access times apply. Default: 0. */
  flags?: number;
  /** The filesystem's own options, in order. A value may hold commas, and has at most 255 bytes. Default: none. */
  parameters?: readonly (readonly [key: string, value?: string])[];
}

/** The options for undoing a mount. */
export interface UnmountOptions {
  /** Detach the mount now, and let the kernel free it when its last user leaves. Default: false. */
  lazy?: boolean;
}

/** mount(2) silently cuts its options at a page, which on the smallest pages leaves this many bytes. */
export const MAX_MOUNT_DATA = 4095;
const BUSY_DELAYS_MS = [5, 20, 50, 100, 200];

function explain(error: NativeError): { reason: string; errno: number; systemCode: string } {
  const [systemCode, description] = describeErrno(error.errno);
  const lacking = systemCode === 'EPERM' && !hasCapability('SYS_ADMIN');
  const advice = lacking ? '; this needs CAP_SYS_ADMIN: run as root, or give the container --cap-add SYS_ADMIN' : '';
  return { reason: `${description}${error.detail && ` (${error.detail})`}${advice}`, errno: error.errno, systemCode };
}

function mountError(error: unknown, { source, target, type, flags = 0 }: MountSyscallOptions): unknown {
  if (!isNativeError(error)) return error;
  const { reason, ...details } = explain(error);
  const message = `cannot mount ${quote(source ?? type ?? 'none')} on ${quote(target)} with flags 0x${flags.toString(16)}`;
  return new OvermountError('MOUNT_FAILED', `${message}: ${reason}`, {
    ...details,
    operation: error.syscall,
    path: target,
    source,
    target,
    flags,
    kernelMessage: error.detail || undefined,
  });
}

const optional = (name: string, value: string | undefined): Buffer => encodeName(expectString(name, value ?? ''));

/** Calls mount(2). */
export async function mount(options: MountSyscallOptions): Promise<void> {
  checkOptions('mount', options);
  const target = encodeName(expectPath('options.target', options?.target));
  const flags = expectInteger('options.flags', options.flags ?? 0, 2 ** 32 - 1);
  const data = optional('options.data', options.data);
  if (data.length > MAX_MOUNT_DATA)
    throw wrongArgument('options.data', `at most ${MAX_MOUNT_DATA} bytes`, options.data);
  const [source, type] = [optional('options.source', options.source), optional('options.type', options.type)];
  await addon.mount(source, target, type, flags, data, optional('options.cwd', options.cwd)).catch((error) => {
    throw mountError(error, options);
  });
}

/** Mounts with fsopen, fsconfig, fsmount and move_mount (Linux 5.2). Failures carry the kernel's own message. */
export async function mountFilesystem(options: MountFilesystemOptions): Promise<void> {
  checkOptions('mountFilesystem', options);
  expectPath('options.target', options?.target);
  await configure(options);
}

/** The root of a mount that is attached nowhere, and goes when its handle is closed. */
export async function mountDetached(options: Omit<MountFilesystemOptions, 'target'>): Promise<Handle> {
  return new Handle((await configure({ ...options, target: '' })) as Box<'file'>, options.source ?? options.type);
}

/** The new mount API numbers most flags differently. */
function attributesOf(flags: number): number {
  const ATTRIBUTES = {
    RDONLY: 1,
    NOSUID: 2,
    NODEV: 4,
    NOEXEC: 8,
    RELATIME: 0,
    NOATIME: 0x10,
    STRICTATIME: 0x20,
    NODIRATIME: 0x80,
    NOSYMFOLLOW: 0x200000,
  };
  const given = (Object.keys(ATTRIBUTES) as (keyof typeof ATTRIBUTES)[]).filter((name) => flags & MountFlags[name]);
  if (given.reduce((sum, name) => sum | MountFlags[name], 0) !== flags) {
    throw wrongArgument('options.flags', `made of ${Object.keys(ATTRIBUTES).join(', ')}`, flags);
  }
  return given.reduce((sum, name) => sum | ATTRIBUTES[name], 0);
}

function configure(options: MountFilesystemOptions): Promise<Box<'file'> | undefined> {
  const target = encodeName(options.target);
  const type = encodeName(expectPath('options.type', options.type));
  const flags = expectInteger('options.flags', options.flags ?? 0, 2 ** 32 - 1);
  const given = options.parameters ?? [];
  if (!Array.isArray(given) || !given.every(Array.isArray)) {
    throw wrongArgument('options.parameters', 'an array of [key, value] pairs', given);
  }
  const parameters = [
    ...(options.source === undefined ? [] : [['source', options.source]]),
    ...(flags & MountFlags.RDONLY ? [['ro']] : []),
    ...given,
  ].map(([key, value]): [Buffer, Buffer?] => [
    encodeName(expectPath('each key', key)),
    value === undefined ? undefined : optional('each value', value),
  ]);
  return addon.mountFilesystem(type, parameters, attributesOf(flags), target).catch((error) => {
    throw mountError(error, options);
  });
}

/**
 * Calls umount2, and retries briefly if the mount is busy. It is not an error if the target is not a mount point. A
 * symlink in the last component is not followed.
 */
export async function unmount(target: string, options: UnmountOptions = {}): Promise<void> {
  checkOptions('unmount', options);
  const [MNT_DETACH, UMOUNT_NOFOLLOW] = [2, 8];
  const path = encodeName(expectPath('target', target));
  const flags = UMOUNT_NOFOLLOW | (expectBoolean('options.lazy', options.lazy ?? false) ? MNT_DETACH : 0);
  for (let attempt = 0; ; attempt++) {
    try {
      return await addon.unmount(path, flags);
    } catch (error) {
      if (!isNativeError(error)) throw error;
      const { reason, ...details } = explain(error);
      const busy = details.systemCode === 'EBUSY';
      if (!busy && !(await isMountPoint(target))) return;
      if (!busy || attempt === BUSY_DELAYS_MS.length) {
        const advice = busy ? '; stop what uses it, or unmount lazily (--lazy, or the option lazy)' : '';
        const known = { ...details, operation: 'umount2', path: target, target, flags };
        throw new OvermountError('UNMOUNT_FAILED', `cannot unmount ${quote(target)}: ${reason}${advice}`, known);
      }
      await setTimeout(BUSY_DELAYS_MS[attempt]);
    }
  }
}

function mountId(handle: Handle): string | undefined {
  return readFileSync(`/proc/self/fdinfo/${handle.fd}`, 'latin1').match(/^mnt_id:\s*(\d+)/m)?.[1];
}

/** Whether something is mounted on `path` in this mount namespace, a bind mount included. */
export function isMountPoint(path: string): Promise<boolean> {
  return operation('isMountPoint', async () => {
    expectAddon();
    try {
      const given = expectPath('path', path);
      // One that ends in a slash or a dot stands for the directory that it leads to.
      const named = /(^|\/)\.{0,2}$/.test(given) ? decodeName(await realpath(fsPath(given), 'buffer')) : given;
      // The parent first: by "..", a mount made on it meanwhile would be taken for one on its child.
      using parent = Handle.directory(dirname(named));
      using self = Handle.open(`${parent.procPath}/${basename(named)}`, O_PATH | constants.O_NOFOLLOW);
      return named === '/' || mountId(self) !== mountId(parent);
    } catch (error) {
      if (isNotExist(error)) return false;
      // A FUSE mount whose program has died.
      if (systemCode(error) === 'ENOTCONN') return true;
      throw error;
    }
  });
}
