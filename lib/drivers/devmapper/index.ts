// Each tree is a filesystem on a device of a thin pool, and a copy is a thin snapshot.
import { OvermountError } from '../../common/errors.js';
import type { Driver, DriverContext } from '../driver.js';
import type { DriverOptions } from '../options.js';
import { claimOf, findClaim } from '../volumes/claims.js';
import { poolNameOf } from '../volumes/options.js';
import { newOwner, type PoolRecord, refuseChange, requireHostRoot } from '../volumes/pool.js';
import { findProgram } from '../volumes/programs.js';
import { volumeDriver } from '../volumes/volume-driver.js';
import { rootfsOf } from '../whole-trees.js';
import { poolOnDevice } from './direct-lvm.js';
import { ThinDevices } from './thin-devices.js';
import { requirePool } from './thin-pool.js';

export async function choosePool(root: string, { devmapper = {} }: DriverOptions): Promise<PoolRecord> {
  const { pool, directlvmDevice, filesystem = 'xfs' } = devmapper;
  requireHostRoot('devmapper');
  for (const program of ['dmsetup', `mkfs.${filesystem}`] as const) findProgram(program);
  const name =
    directlvmDevice === undefined ? pool && poolNameOf(pool) : await poolOnDevice(directlvmDevice, devmapper);
  if (name === undefined) {
    const advice = 'name one with thinpooldev (the option pool), or a blank device with directlvm_device';
    throw new OvermountError('UNSUPPORTED', `the devmapper driver needs a thin pool; ${advice}`);
  }
  await requirePool(name);
  return { owner: newOwner(), name, filesystem, root };
}

export function createDriver(context: DriverContext, record: PoolRecord): Driver {
  const { devmapper = {} } = context.options;
  refuseChange('thin pool', record.name, devmapper.pool && poolNameOf(devmapper.pool));
  refuseChange('filesystem', record.filesystem, devmapper.filesystem);
  const devices = new ThinDevices(context.root, record, devmapper);
  const driver = volumeDriver('devmapper', context, devmapper, devices);
  return {
    ...driver,

    mounter: {
      ...driver.mounter,
      async isBeingWritten(directory) {
        const id = await findClaim(rootfsOf(directory));
        return id !== undefined && devices.isOpen(id);
      },
    },

    devices: {
      async pathOf({ directory }) {
        requireHostRoot('devmapper');
        return devices.handOut(await claimOf(rootfsOf(directory)));
      },
      deactivateIdle: () => devices.deactivateIdle(),
    },
  };
}
