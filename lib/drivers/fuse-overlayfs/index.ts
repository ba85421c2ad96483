// As overlay, but mounted by a program, and with `.wh.` files as markers, which any filesystem can hold.
import { join } from 'node:path';
import type { Driver, Host } from '../driver.js';
import { unpackingDriver } from '../stacking/unpacking-driver.js';
import { isServed, mountFuse } from './fuse-mount.js';

export function createDriver(host: Host): Driver {
  return {
    ...unpackingDriver('fuse-overlayfs', host, 'files', (overlay) => mountFuse(host, overlay)),
    isBeingWritten: (directory) => isServed(join(directory, 'work')),
  };
}
