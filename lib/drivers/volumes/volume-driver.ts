// What zfs and devmapper have in common. They copy as vfs does, but each tree is a volume, which has to be mounted.
import { mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { unmount } from '../../sys/mounts/mount-calls.js';
import { copyingDriver, refuseLabel, tryBind } from '../copying-driver.js';
import type { DriverContext, LayerFiles, MountingDriver, MountRequest } from '../driver.js';
import { addGuard, attempt } from '../mount-path.js';
import { refuseQuota } from '../options.js';
import type { Mapping } from '../ownership/mapping.js';
import { inMountFolder, privateDirectory } from '../private-mounts.js';
import { rootfsOf, Trees, treeCopyOf, viewTree } from '../whole-trees.js';
import { claimsBeneath, destroyOrRefuse, discardVolumes, findClaim, sweep } from './claims.js';
import type { VolumeOptions } from './options.js';
import { type Pool, requireHostRoot } from './pool.js';
import { PooledTrees } from './pooled-trees.js';

export function volumeDriver(name: string, context: DriverContext, options: VolumeOptions, pool: Pool): MountingDriver {
  const volumes = new PooledTrees(context, pool, options.mountOptions);
  const copying = copyingDriver(name, context, {}, volumes);
  const trees = new Trees(context, copying.restrictions, volumes);
  const checkPrivilege = (): void => requireHostRoot(name);

  /** Shows a sealed tree with other owners. False if its filesystem has no ID-mapped mounts, as ZFS before 2.2. */
  async function mountIdMapped(tree: string, target: string, mapping: Mapping): Promise<boolean> {
    await using staging = await context.stage();
    const [folder, plain] = [join(staging.path, 'mapped'), join(staging.path, 'mapped/tree')];
    await mkdir(plain, { recursive: true });
    await using _private = await privateDirectory(context, folder);
    await volumes.mount(tree, plain, true);
    return await tryBind(context, plain, target, mapping).finally(() => unmount(plain, { lazy: true }));
  }

  async function mount(layer: LayerFiles, target: string, request: MountRequest): Promise<void> {
    checkPrivilege();
    refuseLabel(name, request);
    const { mapping, signal } = request;
    let tree = await trees.of(layer, signal);
    if (layer.sealed && mapping) {
      if (await mountIdMapped(tree, target, mapping)) return;
      using root = await trees.open(tree, true);
      tree = await trees.mapped(layer.directory, viewTree(root, undefined), mapping, signal);
    }
    await inMountFolder(context, 'mount', async () => {
      if (!layer.sealed && dirname(target) === join(context.root, 'mount')) await attempt(addGuard(target));
      await volumes.mount(tree, target, layer.sealed);
    });
  }

  return {
    ...copying,
    checkPrivilege,

    async create(layer, { size = options.size, inodes }, task, origin) {
      checkPrivilege();
      refuseQuota(name, { inodes });
      await copying.create(layer, { size }, task, origin);
    },

    mounter: { ...copying.mounter, mount },
    discard: (directory) => discardVolumes(pool, directory),

    volumes: {
      sweep: () => sweep(context, pool),
      destroyAll: async () => destroyOrRefuse(pool, await pool.list()),
      async isLost(directory) {
        const id = await findClaim(rootfsOf(directory));
        return id === undefined || !(await pool.has(id));
      },
      async usage(directory) {
        let bytes = 0;
        for (const [id] of await claimsBeneath(directory)) bytes += await pool.usage(id);
        return bytes;
      },
      async sourceOf(directory) {
        const id = (await findClaim(rootfsOf(directory))) ?? (await findClaim(rootfsOf(treeCopyOf(directory))));
        return id && pool.sourceOf(id);
      },
    },
  };
}
