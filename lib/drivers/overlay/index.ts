// Each layer is unpacked into a directory, and the kernel's overlayfs stacks them.

import type { Driver, DriverContext } from '../driver.js';
import { isUpperInUse, mountOverlay } from '../stacking/overlay-mount.js';
import { unpackingDriver } from '../stacking/unpacking-driver.js';
import { checkHoldsUpper } from '../stacking/upper-filesystem.js';
import { rootfsOf } from '../whole-trees.js';

export function createDriver(context: DriverContext): Driver {
  return {
    ...unpackingDriver('overlay', context, context.rootless ? 'user' : 'trusted', mountOverlay),
    checkFilesystem: () => checkHoldsUpper(context.root),
    isBeingWritten: (directory) => isUpperInUse(rootfsOf(directory)),
  };
}
