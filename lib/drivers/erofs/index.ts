// A sealed layer is its uncompressed tar and an EROFS index that points into it. An open one is as on overlay.
import { open, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { drain } from '../../common/source.js';
import type { Driver, DriverContext, LazyLayers } from '../driver.js';
import { LowerDirs } from '../stacking/lower-dirs.js';
import { KERNEL_OVERLAY, stackingDriver } from '../stacking/stack.js';
import { checkHoldsUpper } from '../stacking/upper-filesystem.js';
import { erofsFilesOf, readTar, storeTar, tarOf } from '../tar-file.js';
import { rootfsOf } from '../whole-trees.js';
import { fingerprintIndex, isSameIndex, probeErofs, writeIndex } from './write-index.js';

export { mountErofs } from './mount.js';
export { erofsUnavailable, writeIndex } from './write-index.js';

const sumOf = (directory: string): string => join(directory, 'index.sum');

async function writeSum(directory: string): Promise<void> {
  await writeFile(sumOf(directory), await fingerprintIndex(erofsFilesOf(directory).index));
}

function lazyLayers(context: DriverContext): LazyLayers {
  return {
    async sealHeaders(directory, size, headers, lower, task) {
      const files = erofsFilesOf(directory);
      await using tar = await open(files.tar, 'wx', 0o600);
      await tar.truncate(size);
      await writeIndex(files, 0, headers, lower, task);
      await writeSum(directory);
    },

    async matches(directory, tarPath, tar, lower, task) {
      await using staging = await context.stage(task.signal);
      const index = join(staging.path, 'index');
      await writeIndex({ tar: tarPath, index }, 0, tar, lower, task);
      return await isSameIndex(index, erofsFilesOf(directory).index);
    },
  };
}

export function createDriver(context: DriverContext): Driver {
  const stack = stackingDriver('erofs', context, new LowerDirs(context, 'trusted', true), KERNEL_OVERLAY);
  return {
    ...stack,
    restrictions: undefined,
    // Only open layers are particular about the filesystem.
    checkFilesystem: async () => {},
    overlays: { format: 'erofs', isFuse: false, probe: probeErofs, sealUpper: async () => undefined },
    lazy: lazyLayers(context),
    content: ({ directory, sealed }) => ({ path: sealed ? tarOf(directory) : rootfsOf(directory), packed: sealed }),
    read: ({ directory, sealed }) => (sealed ? readTar(directory) : undefined),

    async seal(directory, tar, lower, task) {
      const files = erofsFilesOf(directory);
      await writeIndex(files, 0, storeTar(directory, tar, task), lower, task);
      await writeSum(directory);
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
