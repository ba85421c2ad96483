// As vfs, but each tree is a subvolume, and a copy is a snapshot.
import { stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { OvermountError, systemCode } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { quote } from '../../common/text.js';
import {
  createSubvolume,
  destroySubvolume,
  enableSubvolumeQuotas,
  limitSubvolume,
} from '../../sys/files/subvolumes.js';
import { commitMetadata } from '../../sys/io/sync.js';
import { copiesOf, snapshotsOf } from '../copies.js';
import { copyingDriver } from '../copying-driver.js';
import type { Driver, DriverContext } from '../driver.js';
import { refuseQuota } from '../options.js';
import { rootfsOf } from '../whole-trees.js';

const BTRFS = 0x9123683e;

const SUBVOLUME_INODE = 256;

/** A tree that has been restored from a backup is a plain directory. */
async function snapshot(path: string, source: string): Promise<boolean> {
  if ((await stat(source)).ino !== SUBVOLUME_INODE) return false;
  await createSubvolume(path, source);
  return true;
}

export function createDriver(context: DriverContext): Driver {
  const { root } = context;
  const { btrfs = {} } = context.options;
  const copying = copyingDriver('btrfs', context, btrfs, { create: (path) => createSubvolume(path), snapshot });
  return {
    ...copying,

    async checkFilesystem() {
      if ((await statfs(root)).type >>> 0 === BTRFS) return;
      const problem = `${quote(root)} does not lie on btrfs; move it there, or choose the overlay or vfs driver`;
      throw new OvermountError('UNSUPPORTED', problem, { path: root });
    },

    async create(layer, { size = btrfs.size, inodes }, task, origin) {
      refuseQuota('btrfs', { inodes });
      if (size && size < (btrfs.minSpace ?? 0)) {
        throw new OvermountError(
          'INVALID_CONFIG',
          `a size of ${size} bytes is under min_space, which is ${btrfs.minSpace}`,
        );
      }
      if (size) {
        await enableSubvolumeQuotas(root).catch((cause) => {
          if (systemCode(cause) !== 'EPERM') throw cause;
          throw new OvermountError('PRIVILEGE_REQUIRED', "only the host's root can bound a layer's size on btrfs", {
            cause,
          });
        });
      }
      await copying.create(layer, {}, task, origin);
      if (!size) return;
      await limitSubvolume(rootfsOf(layer.directory), size);
      if (task.durable) await commitMetadata(layer.directory);
    },

    /** Far quicker than unlinking, which a subvolume that has filled its quota may even refuse. */
    async discard(directory) {
      const inside = async (folder: string) => (await namesIn(folder)).map((name) => join(folder, name));
      const others = [...(await inside(copiesOf(directory))), ...(await inside(snapshotsOf(directory)))];
      for (const each of [directory, ...others]) await destroySubvolume(rootfsOf(each)).catch(() => {});
    },
  };
}
