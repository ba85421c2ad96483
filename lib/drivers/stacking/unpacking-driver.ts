// What overlay and fuse-overlayfs have in common: each layer is unpacked into a directory that an overlay can stack.

import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { OverlayWriter } from '../../archive/extract/writers/overlay-writer.js';
import type { Markers } from '../../archive/whiteout.js';
import { OvermountError } from '../../common/errors.js';
import { NO_LIMITS } from '../../common/limits.js';
import { drain } from '../../common/source.js';
import { openDirectory } from '../../sys/executor.js';
import type { FileMetadata } from '../../sys/files/file-metadata.js';
import { TreeSync } from '../../sys/io/sync.js';
import { unmount } from '../../sys/mounts/mount-calls.js';
import { type RecipePaths, RecipeWriter, replayRecipe } from '../../tar/recipe.js';
import { chainOf, type Driver, type DriverContext, unpackLayer } from '../driver.js';
import { applyMask } from '../ownership/mask.js';
import { restrictionsFor } from '../ownership/restrictions.js';
import { privateDirectory } from '../private-mounts.js';
import { rootfsOf } from '../whole-trees.js';
import { LowerDirs } from './lower-dirs.js';
import { canSealUpper, sealUpper, setTimes } from './seal-upper.js';
import { type OverlayBackend, stackingDriver } from './stack.js';

function recipePathsOf(directory: string): RecipePaths {
  return { rootfs: rootfsOf(directory), recipe: join(directory, 'recipe'), displaced: join(directory, 'displaced') };
}

/** Mounts a layer of one file, and changes the file. */
async function probe(context: DriverContext, directory: string, backend: OverlayBackend): Promise<void> {
  const [target, lower] = [join(directory, 'target'), join(directory, 'lower')];
  const [path, work] = [rootfsOf(directory), join(directory, 'work')];
  for (const each of [target, lower, path, work]) await mkdir(each);
  await writeFile(join(lower, 'file'), 'o');
  await using _private = await privateDirectory(context, target);
  await backend.mount({ target, lower: [lower], upper: { path, work }, volatile: true });
  await writeFile(join(target, 'file'), 'k', { flag: 'a' }).finally(() => unmount(target, { lazy: true }));
  if ((await readFile(join(path, 'file'), 'latin1')) === 'ok') return;
  throw new OvermountError('UNSUPPORTED', 'an overlay here loses what is written to it; choose the vfs driver');
}

export function unpackingDriver(
  name: string,
  context: DriverContext,
  markers: Markers,
  backend: OverlayBackend,
): Driver {
  const { overlay = {} } = context.options;
  const { forceMask } = overlay;
  const restrictions = restrictionsFor(context, overlay);
  const stack = stackingDriver(name, context, new LowerDirs(context, markers, false), backend);
  return {
    ...stack,
    restrictions: restrictionsFor(context, { ignoreChownErrors: overlay.ignoreChownErrors }),
    checkFilesystem: async () => {},
    content: ({ directory }) => ({ path: rootfsOf(directory), packed: false }),
    read: ({ directory, sealed }) => (sealed ? replayRecipe(recipePathsOf(directory)) : undefined),

    async create(layer, quota, task, origin) {
      // On fuse-overlayfs, a new layer may be given all the directories of its image.
      await using sync = task.durable && markers === 'files' && !origin ? new TreeSync(layer.directory) : undefined;
      await stack.create(layer, quota, task, origin);
      await sync?.finish([rootfsOf(layer.directory)]);
    },

    async seal(directory, tar, lower, task) {
      const paths = recipePathsOf(directory);
      await mkdir(paths.rootfs);
      using rootfs = openDirectory(paths.rootfs);
      await using recipe = new RecipeWriter(paths.recipe);
      await using writer = new OverlayWriter(rootfs, {
        limits: task.limits,
        markers,
        applyMask: forceMask === undefined ? undefined : (file: FileMetadata) => applyMask(file, forceMask),
        recipe,
        displaced: paths.displaced,
        lower,
      });
      await unpackLayer(tar, writer, { ...task, restrictions });
    },

    overlays: {
      format: markers,
      isFuse: backend.isFuse,
      probe: (directory) => probe(context, directory, backend),
      async sealUpper(open, changes, mtimeNs) {
        // A quota's project ID would stay on the files. With a mapping or a mask, the files would differ from their tar.
        const isPlain = !open.mapping && forceMask === undefined && !overlay.size && !overlay.inodes;
        if (!isPlain || markers === 'files' || context.lacks.includes('unreadable-files')) return undefined;
        const upper = rootfsOf(open.directory);
        if (!(await canSealUpper(upper, changes, markers))) return undefined;
        if (mtimeNs !== undefined) await setTimes(upper, changes, mtimeNs);
        return (directory, tar, lower, task) => sealUpper(upper, recipePathsOf(directory), tar, lower, task);
      },
    },

    async verify(layer, tar, signal) {
      // An open parent may have changed since, and then there is no saying what the two should show.
      if (!chainOf(layer).every(({ sealed }) => sealed)) return drain(tar).then(() => undefined);
      const { verifyTree } = await import('../verify.js');
      using views = stack.viewer({ limits: NO_LIMITS, signal });
      await verifyTree(tar, layer.parent && (await views.view(layer.parent)), await views.view(layer), {
        restrictions,
        signal,
      });
      return undefined;
    },
  };
}
