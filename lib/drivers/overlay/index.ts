// Each layer is unpacked into a directory, and the kernel's overlayfs stacks them.

import type { Driver, DriverContext } from '../driver.js';
import { KERNEL_OVERLAY } from '../stacking/stack.js';
import { unpackingDriver } from '../stacking/unpacking-driver.js';
import { checkHoldsUpper } from '../stacking/upper-filesystem.js';

export function createDriver(context: DriverContext): Driver {
  return {
    ...unpackingDriver('overlay', context, context.rootless ? 'user' : 'trusted', KERNEL_OVERLAY),
    checkFilesystem: () => checkHoldsUpper(context.root),
  };
}
