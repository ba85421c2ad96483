// What vfs, btrfs, zfs and devmapper have in common. A sealed layer is its tar, as on virtual, and gets a whole tree only when it is
// mounted or built upon. An open layer is a copy of its parent's tree.

import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { differences } from '../archive/diff/differ.js';
import { LayerPacker } from '../archive/diff/layer-packer.js';
import type { Restrictions } from '../archive/extract/applier.js';
import { Digester } from '../common/digest.js';
import { isNotExist, OvermountError } from '../common/errors.js';
import { NO_LIMITS } from '../common/limits.js';
import { drain } from '../common/source.js';
import { quote } from '../common/text.js';
import { openDirectory } from '../sys/executor.js';
import type { Directory } from '../sys/files/directory.js';
import { toByteSource } from '../sys/io/pipeline.js';
import { commitMetadata, TreeSync } from '../sys/io/sync.js';
import { bindReadOnly, createUserNamespace } from '../sys/mounts/bind.js';
import { hasCapability, hasSelinux } from '../sys/process/process.js';
import {
  chainOf,
  type DriverContext,
  type LayerFiles,
  type MountingDriver,
  type MountRequest,
  type TaskContext,
  type Viewer,
} from './driver.js';
import { attempt, link, linkToCopy } from './mount-path.js';
import type { VfsOptions } from './options.js';
import type { Mapping } from './ownership/mapping.js';
import { requireSameOwners } from './ownership/privilege.js';
import { applyMapped, restrictionsFor } from './ownership/restrictions.js';
import { inMountFolder, releaseMountFolders } from './private-mounts.js';
import { readTar, sealTar, storeTar, tarOf, tarViewer } from './tar-file.js';
import { describeChanges } from './verify.js';
import { rootfsOf, type TreeBackend, Trees, treeCopyOf, viewTree } from './whole-trees.js';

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

const sumOf = (directory: string): string => join(directory, 'layer.sum');

/** Where a filesystem has no snapshots, a container's changes are kept as a tar, since a copy would cost the whole tree. */
async function packChanges(views: Viewer, layer: LayerFiles, directory: string, task: TaskContext) {
  const [before, after] = [layer.parent && (await views.view(layer.parent)), await views.view(layer)];
  const digester = new Digester();
  const tar = new LayerPacker({}).pack(await differences(before, after, { signal: task.signal }));
  await drain(storeTar(directory, toByteSource(digester.tap(tar), task.signal), task), task.signal);
  await writeFile(sumOf(directory), digester.digest, { mode: 0o600 });
}

/** Applies the changes that `packChanges` left in `directory` to a new copy of the parent's tree. */
async function applyChanges(
  directory: string,
  { directory: target, mapping }: LayerFiles,
  restrictions: Restrictions | undefined,
  signal: AbortSignal | undefined,
): Promise<void> {
  const digester = new Digester();
  await drain(digester.tap(readTar(directory)), signal);
  if (digester.digest !== (await readFile(sumOf(directory), 'latin1'))) {
    const path = tarOf(directory);
    throw new OvermountError('DAMAGED', `${quote(path)} has changed since its snapshot was taken`, { path });
  }
  await applyMapped(readTar(directory), rootfsOf(target), { restrictions, mapping }, { signal, limits: NO_LIMITS });
}

/** Binds a tree read-only on a mount path, with mapped owners if there is a mapping. False if the kernel refuses. */
export function tryBind(context: DriverContext, tree: string, target: string, mapping?: Mapping): Promise<boolean> {
  const bind = async (): Promise<void> => {
    using namespace = mapping && (await createUserNamespace(mapping.uidMap, mapping.gidMap));
    await inMountFolder(context, 'mount', () => bindReadOnly(tree, target, namespace));
  };
  return attempt(bind());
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

  /** Without ID-mapped mounts, it binds a copy that has the mapped owners. */
  async function bindSealed(layer: LayerFiles, target: string, { mapping, signal }: MountRequest): Promise<boolean> {
    const tree = await trees.of(layer, signal);
    if (await tryBind(context, tree, target, mapping)) return true;
    if (!mapping) return false;
    using root = openDirectory(tree);
    return await tryBind(
      context,
      await trees.mapped(layer.directory, viewTree(root, undefined), mapping, signal),
      target,
    );
  }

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
      const isSnapshot = await trees.copy(rootfsOf(directory), from, mapping, signal, size);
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
        if (hasCapability('SYS_ADMIN') && (await bindSealed(layer, target, request))) return;
        // Nothing can be made read-only, so whatever is written goes to a copy.
        await linkToCopy(target, layer.directory, async (path) => {
          await trees.copy(path, layer, request.mapping, request.signal);
        });
      },
    },
  };
}
