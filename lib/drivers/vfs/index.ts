// Plain copies, which share blocks where the filesystem has reflinks. It needs no privilege.

import { copyingDriver } from '../copying-driver.js';
import type { Driver, DriverContext } from '../driver.js';
import { refuseQuota } from '../options.js';

export function createDriver(context: DriverContext): Driver {
  const copying = copyingDriver('vfs', context, context.options.vfs ?? {});
  return {
    ...copying,
    async create(layer, quota, task, origin) {
      refuseQuota('vfs', quota);
      await copying.create(layer, quota, task, origin);
    },
  };
}
