// As overlay, but mounted by a program, and with `.wh.` files as markers, which any filesystem can hold.
import { join } from 'node:path';
import type { Driver, DriverContext } from '../driver.js';
import { unpackingDriver } from '../stacking/unpacking-driver.js';
import { isServed, mountFuse } from './fuse-mount.js';

export function createDriver(context: DriverContext): Driver {
  return unpackingDriver('fuse-overlayfs', context, 'files', {
    isFuse: true,
    mount: (overlay) => mountFuse(context, overlay),
    isBeingWritten: (directory) => isServed(join(directory, 'work')),
  });
}
