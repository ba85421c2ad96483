// What can be set for the drivers that keep trees in a pool. Each value that may reach a program is checked here.
import { OvermountError } from '../../common/errors.js';
import { expectString, expectStrings, wrongArgument } from '../../common/expect.js';
import { quote } from '../../common/text.js';

/** The options that the `zfs` and `devmapper` drivers share. */
export interface VolumeOptions {
  /** Options as in mount(8), such as `['nodev']`. Default: none. */
  mountOptions?: readonly string[] | undefined;
  /**
   * The most bytes that a container may hold, counting its image's files, unless it has a `size` of its own. Default:
   * no bound on zfs, and `baseSize` on devmapper.
   */
  size?: number | undefined;
}

/** The options of the `zfs` driver. */
export interface ZfsOptions extends VolumeOptions {
  /** The dataset under which a new repository makes its datasets. Default: the dataset that the repository lies on. */
  fsname?: string | undefined;
  /** Keep this repository's mounts from propagating to other mount namespaces. Default: false. */
  privateMounts?: boolean | undefined;
}

/** The options of the `devmapper` driver. A new repository needs `pool` or `directlvmDevice`. */
export interface DevmapperOptions extends VolumeOptions {
  /** An existing thin pool, by its name in /dev/mapper. Default: the pool that the repository was made with. */
  pool?: string | undefined;
  /** A blank block device on which to make a thin pool with LVM. Default: no pool is made. */
  directlvmDevice?: string | undefined;
  /** Wipe `directlvmDevice` if it holds data. Default: false. */
  directlvmDeviceForce?: boolean | undefined;
  /** With `directlvmDevice`: the pool's unit of allocation, in bytes. Default: 64 KiB. */
  blockSize?: number | undefined;
  /** With `directlvmDevice`: the bytes for LVM's own records. Default: 128 KiB. */
  metadataSize?: number | undefined;
  /** With `directlvmDevice`: LVM grows the pool when it is this many percent full. 100 means never. Default: 80. */
  autoextendThreshold?: number | undefined;
  /** With `directlvmDevice`: by how many percent LVM grows the pool. Default: 20. */
  autoextendPercent?: number | undefined;
  /** The size in bytes of an image's device, and of a container's device if it has no `size`. Default: 10 GiB. */
  baseSize?: number | undefined;
  /** The filesystem of each device. Default: `xfs`. */
  filesystem?: 'ext4' | 'xfs' | undefined;
  /** More arguments for mkfs. Default: none. */
  mkfsArgs?: readonly string[] | undefined;
  /** Make no device while less than this percentage of the pool is free. Default: 10. */
  minFreeSpace?: number | undefined;
  /**
   * If a device is open when it is removed, have the kernel remove it once it is closed. With false, the removal fails.
   * Default: true.
   */
  deferredRemoval?: boolean | undefined;
  /** Free the blocks of such a device later. With false, the removal fails. Default: the same as `deferredRemoval`. */
  deferredDeletion?: boolean | undefined;
  /** How often XFS retries a write to a full pool. Default: 0, which means without end. */
  xfsNospaceMaxRetries?: number | undefined;
}

/** It leaves room for a volume's name and a snapshot's in the 255 bytes that ZFS allows. */
export const isDatasetName = (text: string): boolean =>
  text.length <= 160 && /^[A-Za-z][\w.: -]*(\/[\w.: -]+)*$/.test(text);

export const isDeviceName = (text: string): boolean => /^[\w+][\w.+-]{0,119}$/.test(text);

export const poolNameOf = (text: string): string => text.replace(/^\/dev\/mapper\//, '');

const matching = (expectation: string, isValid: (text: string) => boolean) => (name: string, value: unknown) => {
  if (!isValid(expectString(name, value))) throw wrongArgument(name, expectation, value);
};

export const expectFsname = matching('the name of a dataset, such as "tank/containers"', isDatasetName);
export const expectPoolName = matching('a name in /dev/mapper', (text) => isDeviceName(poolNameOf(text)));
export const expectDevicePath = matching('an absolute path', (text) => /^\/[^\n]+$/.test(text));

export function expectBlockSize(name: string, value: unknown): void {
  if (typeof value === 'number' && value > 0 && value <= 2 ** 30 && value % 2 ** 16 === 0) return;
  throw wrongArgument(name, 'a multiple of 64 KiB, up to 1 GiB', value);
}

/** With these, mkfs or a mount would write to some other file or device. */
const ELSEWHERE = /\/|(^|,|^-\w)(device|logdev|rtdev|name|file|journal_dev|journal_path)(=|,|$)/;

export function expectOwnDevice(name: string, value: unknown): void {
  const word = expectStrings(name, value).find((each) => ELSEWHERE.test(each));
  if (word === undefined) return;
  throw new OvermountError(
    'INVALID_CONFIG',
    `${quote(word)} names another file or device, and each tree has only its own`,
  );
}

/** Read-only and writable mounts of one filesystem cannot overlap, and a commit reads beside the user's mount. */
export function expectVolumeMountOptions(name: string, value: unknown): void {
  expectOwnDevice(name, value);
  if (!(value as string[]).includes('ro')) return;
  throw new OvermountError('INVALID_CONFIG', 'the mount option "ro" is set by the driver alone');
}

export function checkTogether({ pool, directlvmDevice, deferredRemoval, deferredDeletion }: DevmapperOptions): void {
  if (pool !== undefined && directlvmDevice !== undefined)
    throw new OvermountError('INVALID_CONFIG', 'give an existing thin pool or a device to make one on, not both');
  if (deferredDeletion && deferredRemoval === false)
    throw new OvermountError('INVALID_CONFIG', 'deferred deletion needs deferred removal');
}
