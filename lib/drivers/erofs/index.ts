// A sealed layer is its uncompressed tar and an EROFS index that points into it. An open one is as on overlay.
import { readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { ifExists, OvermountError } from '../../errors.js';
import { drain } from '../../source.js';
import { Handle } from '../../sys/handle.js';
import type { Driver, LayerFiles } from '../driver.js';
import { checkHoldsUpper, createUpper, mountStack, requireSysAdmin, rootfsOf, stackViewer } from '../stack.js';
import { readTar, storeTar, tarOf } from '../tar-file.js';
import { fingerprintIndex, probeErofs, writeIndex } from './build.js';
import { type ErofsFiles, openErofs } from './mount.js';
import { SharedMounts } from './shared.js';

const filesOf = (directory: string): ErofsFiles => ({ tar: tarOf(directory), index: join(directory, 'index.erofs') });
const sumOf = (directory: string): string => join(directory, 'index.sum');

export function createDriver(root: string): Driver {
  const shared = new SharedMounts(root);
  const viewer = () =>
    stackViewer('erofs', async ({ directory, sealed }) =>
      sealed ? openErofs(filesOf(directory)) : Handle.directory(rootfsOf(directory)),
    );
  return {
    name: 'erofs',
    viewer,
    checkPrivilege: () => requireSysAdmin('erofs'),
    // Only open layers are particular about the filesystem.
    checkFilesystem: async () => {},
    probe: probeErofs,
    contentPath: ({ directory, sealed }) => (sealed ? tarOf(directory) : rootfsOf(directory)),
    read: ({ directory, sealed }) => (sealed ? readTar(directory) : undefined),
    release: (ids) => shared.release(ids),

    async seal(directory, tar, beneath, work) {
      const files = filesOf(directory);
      await storeTar(directory, tar, work, (chunks) => writeIndex(files, 0, chunks, beneath, work));
      await writeFile(sumOf(directory), await fingerprintIndex(files.index));
    },

    async verify({ directory }, tar) {
      await drain(tar);
      const [stated, actual] = [
        await ifExists(readFile(sumOf(directory), 'latin1')),
        await ifExists(fingerprintIndex(filesOf(directory).index)),
      ];
      if (!actual || stated !== actual)
        throw new OvermountError('DAMAGED', 'its index has changed since it was stored');
    },

    async create(directory, parent) {
      await checkHoldsUpper(root);
      using views = viewer();
      await createUpper(directory, parent, views);
    },

    async mount(top, target) {
      requireSysAdmin('erofs');
      using _lock = await shared.lock();
      const pathOf = async ({ directory, sealed }: LayerFiles): Promise<string> =>
        sealed ? shared.use(basename(directory), filesOf(directory), target) : rootfsOf(directory);
      await mountStack(root, top, target, pathOf).catch(async (error) => {
        await shared.sweep();
        throw error;
      });
    },
  };
}
