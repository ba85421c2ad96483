// Plain copies, which share blocks where the filesystem has reflinks. It needs no privilege.

import { flatDriver } from '../copying/copying-driver.js';
import type { Driver, Host } from '../driver.js';
import { refuseQuota } from '../options.js';

export function createDriver(host: Host): Driver {
  const flat = flatDriver('vfs', host, host.options.vfs ?? {});
  return {
    ...flat,
    async create(layer, quota, work) {
      refuseQuota('vfs', quota);
      await flat.create(layer, quota, work);
    },
  };
}
