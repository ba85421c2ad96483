// What the drivers that stack layers with an overlay have in common: open layers, and mounting.

import { mkdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { removeTree } from '../../sys/io/batch.js';
import { bindReadOnly, createUserNamespace } from '../../sys/mounts/bind.js';
import { MountFlags, mount, unmount } from '../../sys/mounts/mount-calls.js';
import type { DriverContext, LayerFiles, Mounter, MountingDriver, MountRequest } from '../driver.js';
import { lockShared, releaseShared, sweepShared, useShared } from '../erofs/shared-mounts.js';
import { addGuard, attempt } from '../mount-path.js';
import { parseMountOptions } from '../options.js';
import { keyOf, type Mapping } from '../ownership/mapping.js';
import { requirePrivilege } from '../ownership/privilege.js';
import { inMountFolder, privateDirectory, releaseMountFolders, wantsPrivateMounts } from '../private-mounts.js';
import { rootfsOf } from '../whole-trees.js';
import type { LayerDir, LowerDirs } from './lower-dirs.js';
import { checkStackDepth, isUpperInUse, mountOverlay, type OverlayMount } from './overlay-mount.js';
import { copyUpper, createUpper } from './upper.js';

/** What mounts an overlay: the kernel, or a FUSE program. */
export interface OverlayBackend {
  isFuse: boolean;
  mount(overlay: OverlayMount): Promise<void>;
  isBeingWritten: Mounter['isBeingWritten'];
}

export const KERNEL_OVERLAY: OverlayBackend = {
  isFuse: false,
  mount: mountOverlay,
  isBeingWritten: (directory) => isUpperInUse(rootfsOf(directory)),
};

/** Mounts the overlay over these lower directories. */
type Attach = (lower: string[]) => Promise<void>;

/** A mount outside mount/ is never handed out, and has a guard only to keep it private. */
async function guard(context: DriverContext, target: string): Promise<void> {
  // A security policy may allow an overlay and no tmpfs.
  if (dirname(target) === join(context.root, 'mount')) await attempt(addGuard(target));
  else if (wantsPrivateMounts(context)) {
    await addGuard(target);
    await mount({ target, flags: MountFlags.PRIVATE });
  }
}

/** Stacks ID-mapped bind mounts. The overlay keeps its own references, so they are unmounted at once. */
async function mountIdMapped(
  context: DriverContext,
  lower: string[],
  shifted: boolean[],
  mapping: Mapping,
  attach: Attach,
) {
  using namespace = await createUserNamespace(mapping.uidMap, mapping.gidMap);
  await using staging = await context.stage();
  const folder = join(staging.path, 'mapped');
  await mkdir(folder);
  await using _private = await privateDirectory(context, folder);
  const paths = lower.map((path, at) => (shifted[at] ? join(folder, `${at}`) : path));
  const bound: string[] = [];
  try {
    for (const [at, path] of paths.entries()) {
      if (!shifted[at]) continue;
      await mkdir(path);
      await bindReadOnly(lower[at] as string, path, namespace);
      bound.push(path);
    }
    await attach(paths);
  } finally {
    for (const path of bound) await unmount(path, { lazy: true });
  }
}

/** Returns the members that every driver with an overlay shares. */
export function stackingDriver(
  name: string,
  context: DriverContext,
  lowerDirs: LowerDirs,
  backend: OverlayBackend,
): Pick<MountingDriver, 'name' | 'checkPrivilege' | 'viewer' | 'create' | 'discard' | 'mounter'> {
  const checkPrivilege = (): void => requirePrivilege(name, context.rootless && lowerDirs.markers !== 'trusted');

  /** Mounts the lower directories without copying them. False if they cannot be shown with these owners. */
  async function mountDirectly(stack: LayerDir[], target: string, mapping: Mapping | undefined, attach: Attach) {
    const wanted = keyOf(mapping);
    const differs = ({ layer }: LayerDir): boolean =>
      (layer.mapping || mapping) !== undefined && keyOf(layer.mapping) !== wanted;
    if (stack.some((each) => differs(each) && (each.layer.mapping || each.masked))) return false;
    using lock = stack.some(({ format }) => format === 'erofs') ? await lockShared(context) : undefined;
    let mounted = false;
    try {
      const lower: string[] = [];
      for (const each of stack) {
        const { format, path, layer } = each;
        lower.push(
          format === 'erofs'
            ? await useShared(context, basename(layer.directory), lowerDirs.filesOf(each, undefined), target)
            : path,
        );
      }
      const shifted = stack.map(differs);
      mounted = shifted.includes(true)
        ? await attempt(mountIdMapped(context, lower, shifted, mapping as Mapping, attach))
        : await attach(lower).then(() => true);
      return mounted;
    } finally {
      if (lock && !mounted) await sweepShared(context);
    }
  }

  async function mountStack(top: LayerFiles, target: string, request: MountRequest): Promise<void> {
    checkPrivilege();
    const below = top.sealed ? top : top.parent;
    const stack = await lowerDirs.of(below, request.signal);
    checkStackDepth(stack.length);
    const upper = top.sealed ? undefined : { path: rootfsOf(top.directory), work: join(top.directory, 'work') };
    // The work directory is usually empty, so a backup may have dropped it.
    if (upper) await mkdir(upper.work, { recursive: true });
    // A volatile mount leaves this, and the kernel refuses another while it is there.
    if (upper) await removeTree(join(upper.work, 'work/incompat'));
    const attach: Attach = (lower) =>
      inMountFolder(context, 'mount', async () => {
        if (upper) await guard(context, target);
        await backend.mount({
          target,
          source: request.source,
          lower,
          upper,
          empty: join(context.root, 'empty'),
          options: parseMountOptions(context.options.overlay?.mountOptions),
          volatile: request.volatile,
          label: request.label,
        });
      });
    if (await mountDirectly(stack, target, request.mapping, attach)) return;

    // A copy for the repository's mapping is cached with the image. Any other is removed with its container.
    const isCommon = below?.sealed && keyOf(request.mapping) === keyOf(context.mapping);
    using views = lowerDirs.viewer(request.signal);
    const view = await views.view(below as LayerFiles);
    await attach([
      await lowerDirs.trees.mapped((isCommon ? below : top).directory, view, request.mapping, request.signal),
    ]);
  }

  return {
    name,
    checkPrivilege,
    discard: async () => {},
    async create(layer, quota, task, origin) {
      checkPrivilege();
      await createUpper(context, lowerDirs, layer, quota, task, origin);
    },
    viewer({ signal }) {
      const views = lowerDirs.viewer(signal);
      return {
        ...views,
        async view(layer) {
          checkPrivilege();
          return views.view(layer);
        },
      };
    },
    mounter: {
      mount: mountStack,
      isBeingWritten: backend.isBeingWritten,
      async snapshot(layer, directory, task) {
        checkPrivilege();
        await mkdir(rootfsOf(directory));
        await copyUpper(rootfsOf(layer.directory), rootfsOf(directory), task);
      },
      async release(ids) {
        await releaseShared(context, ids);
        await releaseMountFolders(context.root);
      },
    },
  };
}
