// Mounts an index with its tar: straight from the files where the kernel can (Linux 6.12, and not on overlayfs or
// tmpfs), else through loop devices that clear themselves.

import { constants } from 'node:fs';
import { OvermountError } from '../../common/errors.js';
import { Handle } from '../../sys/files/handle.js';
import { NativeDirectory } from '../../sys/files/native-directory.js';
import { MountFlags, mount, mountDetached, mountFilesystem } from '../../sys/mounts/mount-calls.js';

export interface ErofsFiles {
  index: string;
  tar: string;
  /** Gives a block device to use in place of the tar, if there is one. */
  device?: (() => Promise<Handle | undefined>) | undefined;
}

async function withSources<T>(
  files: ErofsFiles,
  attach: (options: Parameters<typeof mountDetached>[0]) => Promise<T>,
): Promise<T> {
  // By descriptor, because an option has room for only 255 bytes of path.
  const from = (index: Handle, tar: Handle): Promise<T> =>
    attach({ type: 'erofs', source: index.procPath, flags: MountFlags.RDONLY, parameters: [['device', tar.procPath]] });
  using index = Handle.open(files.index, constants.O_RDONLY);
  using served = await files.device?.();
  if (served) {
    // The kernel takes either two files or two devices.
    using indexDevice = await index.attachLoop();
    return await from(indexDevice, served);
  }
  using tar = Handle.open(files.tar, constants.O_RDONLY);
  try {
    return await from(index, tar);
  } catch (error) {
    // Without EROFS, or without leave to mount, devices would be no help.
    if (!(error instanceof OvermountError) || ['ENODEV', 'EPERM', 'ENOSYS'].includes(error.systemCode ?? ''))
      throw error;
  }
  using indexDevice = await index.attachLoop();
  using tarDevice = await tar.attachLoop();
  return await from(indexDevice, tarDevice);
}

export function mountErofs(files: ErofsFiles, target: string): Promise<void> {
  return withSources(files, ({ source, type, flags, parameters = [] }) =>
    mountFilesystem({ source, type, flags, parameters, target }).catch((error) => {
      // seccomp may refuse the new mount API. The only option is a descriptor's path, which is safe in a string.
      if (!['ENOSYS', 'EPERM'].includes(error.systemCode)) throw error;
      return mount({ source, type, flags, target, data: parameters.map((pair) => pair.join('=')).join() });
    }),
  );
}

/** A mount that is in no mount table, and goes when the handle is closed. */
export async function openErofs(files: ErofsFiles): Promise<NativeDirectory> {
  return new NativeDirectory(await withSources(files, mountDetached));
}
