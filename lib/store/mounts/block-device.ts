// Hands out a container's block device, for a virtual machine to mount in our place.
import { OvermountError } from '../../common/errors.js';
import type { Store } from '../store.js';
import { Lease } from '../transactions/lease.js';
import { isMountedAnywhere } from './hold-files.js';

export async function deviceOf(store: Store, id: string): Promise<string> {
  const { driver } = store;
  if (!driver.devices) {
    const problem = `the ${driver.name} driver has no block devices; use a repository with the devmapper driver`;
    throw new OvermountError('UNSUPPORTED', problem);
  }
  using lease = await Lease.take(store, id, undefined);
  if (await isMountedAnywhere(store, id)) {
    const problem = 'the container is mounted, and a second user of its device would ruin the filesystem';
    throw new OvermountError('IN_USE', `${problem}; unmount it first`, { layer: id });
  }
  return await driver.devices.pathOf(lease.layer);
}
