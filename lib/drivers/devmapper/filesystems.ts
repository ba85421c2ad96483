// The filesystems on thin devices.
import { rmdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists } from '../../common/errors.js';
import type { Mountable } from '../volumes/pool.js';
import { mountDetachedVolume } from '../volumes/pooled-trees.js';
import { findProgram, runInOrder } from '../volumes/programs.js';

export type Filesystem = 'ext4' | 'xfs';

const MKFS_ARGS = {
  // What is left for the kernel to initialize would be written again by each clone.
  ext4: ['-q', '-F', '-b', '4096', '-I', '256', '-E', 'nodiscard,lazy_itable_init=0,lazy_journal_init=0'],
  xfs: ['-q', '-f', '-K'],
};

/** A clone has its origin's UUID, which XFS would refuse. */
export const mountableOf = (source: string, type: Filesystem): Mountable => ({
  source,
  type,
  words: type === 'xfs' ? ['nouuid'] : [],
});

/** The tree is the filesystem's root, so that a virtual machine can boot from the device. */
export async function formatDevice(root: string, path: string, type: Filesystem, args: readonly string[]) {
  await runInOrder(root, `make an ${type} filesystem`, `mkfs.${type}`, [...MKFS_ARGS[type], ...args, path]);
  if (type !== 'ext4') return;
  using top = await mountDetachedVolume(mountableOf(path, type), false);
  await ifExists(rmdir(join(top.procPath, 'lost+found')));
}

/** The programs look for the filesystem in the mount table. It is mounted in a namespace that ends with them. */
export async function growFilesystem(root: string, path: string, type: Filesystem): Promise<void> {
  const target = join(root, 'empty');
  const grow = type === 'xfs' ? [findProgram('xfs_growfs'), target] : [findProgram('resize2fs'), path];
  const options = ['rw', ...mountableOf(path, type).words].join(',');
  const script = '"$1" -n -t "$2" -o "$3" "$4" "$5" && "$6" "$7"';
  const words = [findProgram('mount'), type, options, path, target, ...grow];
  await runInOrder(root, 'grow a filesystem', 'unshare', ['-m', findProgram('sh'), '-c', script, 'sh', ...words]);
}

/** Limits how often XFS retries a write to a full pool. The setting lasts until it is unmounted. */
export function limitXfsRetries(kernelName: string, retries: number): Promise<void> {
  return writeFile(`/sys/fs/xfs/${kernelName}/error/metadata/ENOSPC/max_retries`, `${retries}`);
}
