// The drivers by name, and all that the rest of lib/ may import from this folder.
import { OvermountError } from '../common/errors.js';
import { expectOneOf } from '../common/expect.js';
import type { Driver, DriverContext } from './driver.js';
import type { DriverOptions } from './options.js';
import type { PoolRecord } from './volumes/pool.js';

export { cachedCopy, copiesOf, snapshotsOf } from './copies.js';
export {
  chainOf,
  type Driver,
  type DriverContext,
  type Foreign,
  type LayerFiles,
  type LowerDir,
  type LowerView,
  requireMounter,
  type TaskContext,
  type Viewer,
} from './driver.js';
export { type Feature, probeFeatures } from './features.js';
export { attempt, detach, GUARD_SOURCE, isAttached, isMounted, linkedPath, removeGuard } from './mount-path.js';
export {
  type BtrfsOptions,
  type DriverOptions,
  expectDriverOptions,
  expectQuota,
  type OverlayOptions,
  parseMountOptions,
  type Quota,
  type VfsOptions,
} from './options.js';
export { expectMapping, isMapping, keyOf, type Mapping, toHost, usableIds } from './ownership/mapping.js';
export { OVERRIDE_XATTR } from './ownership/mask.js';
export { isRootless, requirePrivilege } from './ownership/privilege.js';
export { applyMapped, idsOfProcess, lacksOfProcess } from './ownership/restrictions.js';
export { checkStackDepth, isUpperInUse, mountOverlay } from './stacking/overlay-mount.js';
export { unfitFilesystemOf } from './stacking/upper-filesystem.js';
export { checkedTar, removedByOwner, tarOf } from './tar-file.js';
export type { DevmapperOptions, VolumeOptions, ZfsOptions } from './volumes/options.js';
export { isPoolRecord, type PoolRecord } from './volumes/pool.js';
export { viewTree } from './whole-trees.js';

/** How a repository keeps layers. docs/drivers.md compares them. */
export type DriverName = 'overlay' | 'fuse-overlayfs' | 'erofs' | 'btrfs' | 'zfs' | 'devmapper' | 'vfs' | 'virtual';

interface DriverModule {
  /** For a driver that keeps trees in a pool: finds or makes that, for a new repository. */
  choosePool?(root: string, options: DriverOptions): Promise<PoolRecord>;
  /** Such a driver is given what it chose. */
  createDriver(context: DriverContext, pool?: PoolRecord): Driver;
}

/** Only the one that a repository uses is loaded. */
const DRIVERS: Record<DriverName, () => Promise<DriverModule>> = {
  overlay: () => import('./overlay/index.js'),
  'fuse-overlayfs': () => import('./fuse-overlayfs/index.js'),
  erofs: () => import('./erofs/index.js'),
  btrfs: () => import('./btrfs/index.js'),
  zfs: () => import('./zfs/index.js'),
  devmapper: () => import('./devmapper/index.js'),
  vfs: () => import('./vfs/index.js'),
  virtual: () => import('./virtual/index.js'),
};

export const DRIVER_NAMES = Object.keys(DRIVERS) as DriverName[];
export const DEFAULT_DRIVERS: readonly DriverName[] = ['overlay', 'fuse-overlayfs', 'vfs'];

/** These keep their trees in a pool, which only the host's root can use. */
export const POOL_DRIVERS: readonly DriverName[] = ['zfs', 'devmapper'];

/** containers/storage has this too. */
export const ABSENT_DRIVERS = ['aufs'];

export function expectDriver(name: string, value: unknown): DriverName {
  if (value === 'devicemapper') return 'devmapper';
  if (!ABSENT_DRIVERS.includes(value as string)) return expectOneOf(name, value, DRIVER_NAMES);
  throw new OvermountError(
    'UNSUPPORTED',
    `overmount has no ${value} driver; the drivers are ${DRIVER_NAMES.join(', ')}`,
  );
}

export const loadDriver = (name: DriverName): Promise<DriverModule> => DRIVERS[name]();

/** For mounting an archive in place, which needs no repository. */
export const loadErofs = () => import('./erofs/index.js');
