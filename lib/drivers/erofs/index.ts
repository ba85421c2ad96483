// A sealed layer is its uncompressed tar and an EROFS index that points into it. An open one is as on overlay.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { drain } from '../../common/source.js';
import type { Driver, DriverContext } from '../driver.js';
import { erofsFilesOf, readTar, storeTar, tarOf } from '../layer/tar-file.js';
import { rootfsOf } from '../layer/whole-trees.js';
import { LowerDirs } from '../stacking/lower-dirs.js';
import { isUpperInUse, mountOverlay } from '../stacking/overlay-mount.js';
import { Stack } from '../stacking/stack.js';
import { checkHoldsUpper } from '../stacking/upper-filesystem.js';
import { fingerprintIndex, probeErofs, writeIndex } from './write-index.js';

export const sumOf = (directory: string): string => join(directory, 'index.sum');

export function createDriver(context: DriverContext): Driver {
  const stack = new Stack('erofs', context, new LowerDirs(context, 'trusted', true), mountOverlay).methods;
  return {
    ...stack,
    // Only open layers are particular about the filesystem.
    checkFilesystem: async () => {},
    probe: probeErofs,
    content: ({ directory, sealed }) => ({ path: sealed ? tarOf(directory) : rootfsOf(directory), packed: sealed }),
    read: ({ directory, sealed }) => (sealed ? readTar(directory) : undefined),
    isBeingWritten: (directory) => isUpperInUse(rootfsOf(directory)),

    async seal(directory, tar, lower, task) {
      const files = erofsFilesOf(directory);
      await storeTar(directory, tar, task, (chunks) => writeIndex(files, 0, chunks, lower, task));
      await writeFile(sumOf(directory), await fingerprintIndex(files.index));
    },

    async verify({ directory }, tar) {
      await drain(tar);
      const [stated, actual] = [
        await ifExists(readFile(sumOf(directory), 'latin1')),
        await ifExists(fingerprintIndex(erofsFilesOf(directory).index)),
      ];
      if (actual && stated === actual) return undefined;
      throw new OvermountError('DAMAGED', 'its index has changed since it was stored');
    },

    async create(layer, quota, task, origin) {
      await checkHoldsUpper(context.root);
      await stack.create(layer, quota, task, origin);
    },
  };
}
