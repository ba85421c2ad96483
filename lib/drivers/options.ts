// What can be set for each driver.
import { OvermountError } from '../common/errors.js';
import { expectBoolean, expectInteger, expectKeys, expectOneOf, expectPath, expectStrings } from '../common/expect.js';
import { quote } from '../common/text.js';
import { MountFlags } from '../sys/mounts/mount-calls.js';
import {
  checkTogether,
  type DevmapperOptions,
  expectBlockSize,
  expectDevicePath,
  expectFsname,
  expectOwnDevice,
  expectPoolName,
  expectVolumeMountOptions,
  type ZfsOptions,
} from './volumes/options.js';

/** Bounds on one container or open layer. 0 means no bound. */
export interface Quota {
  /**
   * The most bytes that a container may hold. On btrfs, zfs and devmapper this counts the image's files too. Default:
   * the `size` in the driver's options, or else no bound.
   */
  size?: number | undefined;
  /**
   * The most files and directories that a container may hold. Only the drivers that mount overlays take this. Default:
   * the `inodes` in the driver's options, or else no bound.
   */
  inodes?: number | undefined;
}

/** The options of the `vfs` driver. */
export interface VfsOptions {
  /**
   * If a file's owner does not exist in this user namespace, give the file to root instead of failing. Default: false.
   */
  ignoreChownErrors?: boolean | undefined;
}

/** The options of the `btrfs` driver. */
export interface BtrfsOptions extends VfsOptions, Pick<Quota, 'size'> {
  /** The smallest `size` that a container may be given, in bytes. Default: no minimum. */
  minSpace?: number | undefined;
}

/**
 * The options of the drivers that mount overlays: `overlay`, `fuse-overlayfs` and `erofs`. `size` and `inodes` need a
 * filesystem with project quotas.
 */
export interface OverlayOptions extends VfsOptions, Quota {
  /**
   * A program to mount with. It turns the driver `overlay` into `fuse-overlayfs`. Default: the driver's usual way of
   * mounting.
   */
  mountProgram?: string | undefined;
  /** Options as in mount(8), such as `['nodev']`. Default: none. */
  mountOptions?: readonly string[] | undefined;
  /**
   * Give every file of an image these permission bits, and keep its real owner and mode in an xattr. Only
   * `fuse-overlayfs` takes this. Default: files keep their modes.
   */
  forceMask?: number | undefined;
  /** Keep this repository's mounts from propagating to other mount namespaces. Default: false. */
  privateMounts?: boolean | undefined;
}

/** Options for each driver. Only the options of the driver in use have an effect. */
export interface DriverOptions {
  /** For the `overlay`, `fuse-overlayfs` and `erofs` drivers. Default: none. */
  overlay?: OverlayOptions | undefined;
  /** For the `vfs` driver. Default: none. */
  vfs?: VfsOptions | undefined;
  /** For the `btrfs` driver. Default: none. */
  btrfs?: BtrfsOptions | undefined;
  /** For the `zfs` driver. Default: none. */
  zfs?: ZfsOptions | undefined;
  /** For the `devmapper` driver. Default: none. */
  devmapper?: DevmapperOptions | undefined;
}

type Check = (name: string, value: unknown) => unknown;

const between =
  (min: number, max: number): Check =>
  (name, value) =>
    expectInteger(name, value, max, min);
const mountOptions: Check = (name, value) => parseMountOptions(expectStrings(name, value));

const VOLUMES: Record<string, Check> = {
  size: expectInteger,
  mountOptions: (name, value) => [mountOptions(name, value), expectVolumeMountOptions(name, value)],
};

const TABLES: { [Name in keyof DriverOptions]-?: Record<string, Check> } = {
  overlay: {
    mountProgram: expectPath,
    mountOptions,
    forceMask: between(0, 0o777),
    privateMounts: expectBoolean,
    ignoreChownErrors: expectBoolean,
    size: expectInteger,
    inodes: expectInteger,
  },
  vfs: { ignoreChownErrors: expectBoolean },
  btrfs: { size: expectInteger, minSpace: expectInteger, ignoreChownErrors: expectBoolean },
  zfs: { ...VOLUMES, fsname: expectFsname, privateMounts: expectBoolean },
  devmapper: {
    ...VOLUMES,
    pool: expectPoolName,
    directlvmDevice: expectDevicePath,
    directlvmDeviceForce: expectBoolean,
    blockSize: expectBlockSize,
    metadataSize: expectInteger,
    // LVM takes a lower threshold for 50.
    autoextendThreshold: between(50, 100),
    autoextendPercent: between(0, 100),
    baseSize: expectInteger,
    filesystem: (name, value) => expectOneOf(name, value, ['ext4', 'xfs']),
    mkfsArgs: expectOwnDevice,
    minFreeSpace: between(0, 99),
    deferredRemoval: expectBoolean,
    deferredDeletion: expectBoolean,
    xfsNospaceMaxRetries: between(0, 2 ** 31 - 1),
  },
};

export function expectDriverOptions(options: DriverOptions): DriverOptions {
  const checked: Record<string, object> = {};
  for (const [name, checks] of Object.entries(TABLES)) {
    const { [name as keyof DriverOptions]: table = {} } = options;
    expectKeys(`options.${name}`, table, Object.keys(checks));
    for (const [key, value] of Object.entries(table))
      if (value !== undefined) checks[key]?.(`options.${name}.${key}`, value);
    checked[name] = { ...table };
  }
  checkTogether(options.devmapper ?? {});
  return checked;
}

export function expectQuota({ size, inodes }: Quota): Quota {
  return {
    size: size === undefined ? size : expectInteger('options.size', size),
    inodes: inodes === undefined ? inodes : expectInteger('options.inodes', inodes),
  };
}

export function refuseQuota(driver: string, quota: Quota): void {
  const name = (['size', 'inodes'] as const).find((each) => quota[each]);
  if (!name) return;
  const able = name === 'size' ? 'btrfs, zfs and devmapper can, and overlay on XFS' : 'overlay on XFS can';
  throw new OvermountError('UNSUPPORTED', `the ${driver} driver cannot bound a layer's ${name}; ${able}`);
}

const { NOATIME, RELATIME, STRICTATIME } = MountFlags;
const ATIME = NOATIME | RELATIME | STRICTATIME;
/** The flags that each word sets, and those that it clears. */
const FLAG_WORDS = new Map<string, [set: number, clear: number]>([
  ...(['SUID', 'DEV', 'EXEC', 'DIRATIME', 'SYMFOLLOW'] as const).flatMap((name): [string, [number, number]][] => [
    [`no${name.toLowerCase()}`, [MountFlags[`NO${name}`], 0]],
    [name.toLowerCase(), [0, MountFlags[`NO${name}`]]],
  ]),
  ['ro', [MountFlags.RDONLY, 0]],
  ['rw', [0, MountFlags.RDONLY]],
  ['noatime', [NOATIME, ATIME]],
  ['relatime', [RELATIME, ATIME]],
  ['strictatime', [STRICTATIME, ATIME]],
  ['atime', [0, NOATIME]],
  ['defaults', [0, 0]],
]);

/** Common in distributions' files. They only save work, and a commit or a view would go wrong with them. */
const OVERRIDDEN = /^(metacopy|index|redirect_dir)=/;
const OURS =
  /^(lowerdir\+?|datadir\+|upperdir|workdir|userxattr|[ug]idmapping|xattr_permissions|squash_to_\w+|bind|remount)(=|$)/;

export interface ParsedMountOptions {
  flags: number;
  /** Those that are no flag, for the filesystem. */
  rest: string[];
  /** Both kinds, for a mount program. */
  words: string[];
}

export function parseMountOptions(options: readonly string[] = []): ParsedMountOptions {
  const parsed: ParsedMountOptions = { flags: 0, rest: [], words: options.filter((word) => !OVERRIDDEN.test(word)) };
  for (const word of parsed.words) {
    const refuse = (reason: string) =>
      new OvermountError('INVALID_CONFIG', `the mount option ${quote(word)} ${reason}`);
    if (!/^\w[\w+]*(=[\w.:/@+-]+)?$/.test(word)) throw refuse('is not NAME or NAME=VALUE');
    if (OURS.test(word)) throw refuse('is set by the driver alone');
    const [set, clear] = FLAG_WORDS.get(word) ?? [];
    if (set === undefined) parsed.rest.push(word);
    else parsed.flags = (parsed.flags & ~(clear as number)) | set;
  }
  return parsed;
}
