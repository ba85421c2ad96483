// What vfs, btrfs, zfs and devmapper have in common. A sealed layer is its tar, as on virtual, and gets a whole tree only when it is
// mounted or built upon. An open layer is a copy of its parent's tree.

import { existsSync } from 'node:fs';
import { isNotExist, OvermountError } from '../../common/errors.js';
import { drain } from '../../common/source.js';
import { openDirectory } from '../../sys/executor.js';
import type { Directory } from '../../sys/files/directory.js';
import type { Handle } from '../../sys/files/handle.js';
import { commitMetadata, TreeSync } from '../../sys/io/sync.js';
import { bindReadOnly, createUserNamespace } from '../../sys/mounts/bind.js';
import { hasCapability, hasSelinux } from '../../sys/process/process.js';
import {
  chainOf,
  type DriverContext,
  type LayerFiles,
  type MountingDriver,
  type MountRequest,
  type TaskContext,
  type Viewer,
} from '../driver.js';
import { attempt, link, linkToCopy } from '../mount-path.js';
import type { VfsOptions } from '../options.js';
import { requireSameOwners } from '../ownership/privilege.js';
import { restrictionsFor } from '../ownership/restrictions.js';
import { inMountFolder, releaseMountFolders } from '../private-mounts.js';
import { readTar, tarOf } from '../tar-file.js';
import { sealTar, tarViewer } from '../tar-layers.js';
import { describeChanges } from '../verify.js';
import { rootfsOf, type TreeBackend, Trees, treeCopyOf, viewTree } from '../whole-trees.js';
import { applyChanges, packChanges } from './packed-changes.js';

function treeViewer(context: DriverContext, trees: Trees, { signal }: TaskContext): Viewer {
  const handles = new Map<string, Directory>();
  return {
    async view(layer) {
      requireSameOwners(context.rootless);
      const path = await trees.of(layer, signal);
      if (!handles.has(path)) {
        const root = await trees.open(path, layer.sealed);
        // Another call may have opened it meanwhile.
        if (handles.has(path)) root[Symbol.dispose]();
        else handles.set(path, root);
      }
      return viewTree(handles.get(path) as Directory, layer.mapping);
    },
    [Symbol.dispose]() {
      for (const handle of handles.values()) handle[Symbol.dispose]();
    },
  };
}

async function bindTree(
  context: DriverContext,
  trees: Trees,
  layer: LayerFiles,
  target: string,
  { mapping, signal }: MountRequest,
) {
  const bind = (source: string, namespace?: Handle): Promise<void> =>
    inMountFolder(context, 'mount', () => bindReadOnly(source, target, namespace));
  const tree = await trees.of(layer, signal);
  if (!mapping) return attempt(bind(tree));
  const idMapped = async (): Promise<void> => {
    using namespace = await createUserNamespace(mapping.uidMap, mapping.gidMap);
    await bind(tree, namespace);
  };
  if (await attempt(idMapped())) return true;
  using root = openDirectory(tree);
  return await attempt(bind(await trees.mapped(layer.directory, viewTree(root, undefined), mapping, signal)));
}

export function refuseLabel(driver: string, { label }: MountRequest): void {
  if (label === undefined || !hasSelinux()) return;
  throw new OvermountError('UNSUPPORTED', `the ${driver} driver cannot give a mount an SELinux label; overlay can`);
}

export function copyingDriver(
  name: string,
  context: DriverContext,
  options: VfsOptions,
  backend?: TreeBackend,
): MountingDriver {
  const restrictions = restrictionsFor(context, { ignoreChownErrors: options.ignoreChownErrors });
  const trees = new Trees(context, restrictions, backend);
  return {
    name,
    restrictions,
    checkPrivilege: () => requireSameOwners(context.rootless),
    checkFilesystem: async () => {},
    discard: async () => {},
    content: ({ directory, sealed }) => ({ path: sealed ? tarOf(directory) : rootfsOf(directory), packed: sealed }),
    read: ({ directory, sealed }) => (sealed ? readTar(directory) : undefined),
    seal: (directory, tar, lower, task) => sealTar(directory, tar, lower, { ...task, restrictions }),
    viewer: (task) => treeViewer(context, trees, task),

    async create(layer, { size }, { signal, durable }, origin) {
      requireSameOwners(context.rootless);
      const { directory, parent, mapping } = layer;
      await using sync = durable ? new TreeSync(directory) : undefined;
      const isPacked = origin !== undefined && existsSync(tarOf(origin));
      const from = origin === undefined || isPacked ? parent : { ...layer, directory: origin };
      const { isSnapshot } = await trees.copy(rootfsOf(directory), from, mapping, signal, size);
      if (isPacked) await applyChanges(origin, layer, restrictions, signal);
      if (sync) await (isSnapshot && !isPacked ? commitMetadata(directory) : sync.finish([rootfsOf(directory)]));
    },

    async verify(layer, tar, signal) {
      await drain(tar);
      const path = treeCopyOf(layer.directory);
      if (!existsSync(path) || !chainOf(layer).every(({ sealed }) => sealed)) return undefined;
      requireSameOwners(context.rootless);
      const isLost = (error: unknown): boolean => isNotExist(error) || (error as OvermountError).code === 'DAMAGED';
      using root = await trees
        .open(rootfsOf(path), true)
        .catch((error) => (isLost(error) ? undefined : Promise.reject(error)));
      if (!root) return { path, problem: 'its unpacked tree is gone' };
      using tars = tarViewer(context, { signal, restrictions });
      const changes = await describeChanges(await tars.view(layer), viewTree(root, undefined), {
        compare: 'content',
        signal,
      });
      return changes === undefined ? undefined : { path, problem: `in its unpacked tree, ${changes}` };
    },

    mounter: {
      release: () => releaseMountFolders(context.root),
      isBeingWritten: async () => undefined,

      async snapshot(layer, directory, task) {
        requireSameOwners(context.rootless);
        if (await backend?.snapshot?.(rootfsOf(directory), rootfsOf(layer.directory))) {
          return task.durable ? commitMetadata(directory) : undefined;
        }
        using views = treeViewer(context, trees, task);
        await using sync = task.durable ? new TreeSync(directory) : undefined;
        await packChanges(views, layer, directory, task);
        await sync?.finish([directory]);
      },

      async mount(layer, target, request) {
        requireSameOwners(context.rootless);
        refuseLabel(name, request);
        if (!layer.sealed) return link(target, rootfsOf(layer.directory));
        if (hasCapability('SYS_ADMIN') && (await bindTree(context, trees, layer, target, request))) return;
        // Nothing can be made read-only, so whatever is written goes to a copy.
        await linkToCopy(target, layer.directory, async (path) => {
          await trees.copy(path, layer, request.mapping, request.signal);
        });
      },
    },
  };
}
