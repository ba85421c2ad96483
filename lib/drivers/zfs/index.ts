// Each tree is a ZFS dataset, and a copy is a clone.
import { stat } from 'node:fs/promises';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { readMountTable } from '../../sys/mounts/mount-table.js';
import type { Driver, DriverContext } from '../driver.js';
import type { DriverOptions } from '../options.js';
import { isDatasetName } from '../volumes/options.js';
import { deviceNumberOf, newOwner, type PoolRecord, refuseChange, requireHostRoot } from '../volumes/pool.js';
import { findProgram } from '../volumes/programs.js';
import { volumeDriver } from '../volumes/volume-driver.js';
import { Datasets, requireDataset } from './datasets.js';

async function datasetUnder(root: string): Promise<string> {
  const device = deviceNumberOf((await stat(root, { bigint: true })).dev);
  const entry = (await readMountTable()).find((each) => each.device === device && each.type === 'zfs');
  if (entry && isDatasetName(entry.source)) return entry.source;
  const problem = `${quote(root)} does not lie on ZFS; move it there, or name a dataset with fsname`;
  throw new OvermountError('UNSUPPORTED', problem, { path: root });
}

export async function choosePool(root: string, { zfs = {} }: DriverOptions): Promise<PoolRecord> {
  requireHostRoot('zfs');
  findProgram('zfs');
  const name = zfs.fsname ?? (await datasetUnder(root));
  await requireDataset(name);
  return { owner: newOwner(), name, root };
}

export function createDriver(context: DriverContext, record: PoolRecord): Driver {
  const { zfs = {} } = context.options;
  refuseChange('fsname', record.name, zfs.fsname);
  return volumeDriver('zfs', context, zfs, new Datasets(context.root, record));
}
