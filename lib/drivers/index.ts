// The drivers, by name.
import { OvermountError } from '../common/errors.js';
import { expectOneOf } from '../common/expect.js';
import type { Driver, DriverContext } from './driver.js';

/** How a repository keeps layers. docs/drivers.md compares them. */
export type DriverName = 'overlay' | 'fuse-overlayfs' | 'erofs' | 'btrfs' | 'vfs' | 'virtual';

/** Only the one that a repository uses is loaded. */
const DRIVERS: Record<DriverName, () => Promise<{ createDriver(context: DriverContext): Driver }>> = {
  overlay: () => import('./overlay/index.js'),
  'fuse-overlayfs': () => import('./fuse-overlayfs/index.js'),
  erofs: () => import('./erofs/index.js'),
  btrfs: () => import('./btrfs/index.js'),
  vfs: () => import('./vfs/index.js'),
  virtual: () => import('./virtual/index.js'),
};

export const DRIVER_NAMES = Object.keys(DRIVERS) as DriverName[];
export const DEFAULT_DRIVERS: readonly DriverName[] = ['overlay', 'fuse-overlayfs', 'vfs'];

/** containers/storage has these too. */
export const ABSENT_DRIVERS = ['aufs', 'devmapper', 'devicemapper', 'zfs'];

export function expectDriver(name: string, value: unknown): DriverName {
  if (!ABSENT_DRIVERS.includes(value as string)) return expectOneOf(name, value, DRIVER_NAMES);
  throw new OvermountError(
    'UNSUPPORTED',
    `overmount has no ${value} driver; the drivers are ${DRIVER_NAMES.join(', ')}`,
  );
}

export async function loadDriver(name: DriverName): Promise<(context: DriverContext) => Driver> {
  return (await DRIVERS[name]()).createDriver;
}
