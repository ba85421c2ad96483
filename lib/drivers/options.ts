// What can be set for each driver.
import { OvermountError } from '../common/errors.js';
import { expectBoolean, expectInteger, expectKeys, expectPath, expectStrings } from '../common/expect.js';
import { quote } from '../common/text.js';
import { MountFlags } from '../sys/mounts/mount-calls.js';

/** Bounds on one open layer or container. 0 is none. */
export interface Quota {
  /** In bytes. On btrfs it counts the image's files too. */
  size?: number | undefined;
  /** Files and directories. Not on btrfs. */
  inodes?: number | undefined;
}

/** For the `vfs` driver. */
export interface VfsOptions {
  /** Give root the files whose owner does not exist in this user namespace, instead of failing. */
  ignoreChownErrors?: boolean | undefined;
}

/** For the `btrfs` driver. */
export interface BtrfsOptions extends VfsOptions, Pick<Quota, 'size'> {
  /** The smallest `size` that a container may be given. */
  minSpace?: number | undefined;
}

/** For the drivers that mount overlays: `overlay`, `fuse-overlayfs` and `erofs`. A quota needs project quotas. */
export interface OverlayOptions extends VfsOptions, Quota {
  /** Mount with this program. It turns the driver `overlay` into `fuse-overlayfs`. */
  mountProgram?: string | undefined;
  /** As in mount(8), such as `['nodev']`. */
  mountOptions?: readonly string[] | undefined;
  /** Give every file of an image these permission bits, and keep its owner and mode in an xattr. Only for `fuse-overlayfs`. */
  forceMask?: number | undefined;
  /** Keep this repository's mounts from propagating to other mount namespaces. */
  privateMounts?: boolean | undefined;
}

/** Only the table of the driver in use counts. */
export interface DriverOptions {
  overlay?: OverlayOptions | undefined;
  vfs?: VfsOptions | undefined;
  btrfs?: BtrfsOptions | undefined;
}

const CHECKS: Record<string, (name: string, value: unknown) => unknown> = {
  size: expectInteger,
  inodes: expectInteger,
  minSpace: expectInteger,
  ignoreChownErrors: expectBoolean,
  privateMounts: expectBoolean,
  mountProgram: expectPath,
  mountOptions: (name, value) => parseMountOptions(expectStrings(name, value)),
  forceMask: (name, value) => expectInteger(name, value, 0o777),
};

const TABLES = {
  overlay: ['mountProgram', 'mountOptions', 'forceMask', 'privateMounts', 'ignoreChownErrors', 'size', 'inodes'],
  vfs: ['ignoreChownErrors'],
  btrfs: ['size', 'minSpace', 'ignoreChownErrors'],
};

export function expectDriverOptions({ overlay = {}, vfs = {}, btrfs = {} }: DriverOptions): DriverOptions {
  for (const [name, table] of Object.entries({ overlay, vfs, btrfs })) {
    expectKeys(`options.${name}`, table, TABLES[name as keyof typeof TABLES]);
    for (const [key, value] of Object.entries(table))
      if (value !== undefined) CHECKS[key]?.(`options.${name}.${key}`, value);
  }
  return { overlay: { ...overlay }, vfs: { ...vfs }, btrfs: { ...btrfs } };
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
  const able = name === 'size' ? 'btrfs can, and overlay on XFS' : 'overlay on XFS can';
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
