// Each layer is a directory in overlayfs's own form.
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { Applier } from '../archive/applier.js';
import { OverlayForm } from '../archive/overlay-form.js';
import { LAYER_POLICY } from '../archive/policy.js';
import { unpack } from '../archive/unpack.js';
import { drain } from '../source.js';
import { Handle } from '../sys/handle.js';
import { type RecipePaths, RecipeWriter, replayRecipe } from '../tar/recipe.js';
import { chainOf, type Driver } from './driver.js';
import { checkHoldsUpper, createUpper, mountStack, requireSysAdmin, rootfsOf, stackViewer } from './stack.js';

function pathsOf(directory: string): RecipePaths {
  return { rootfs: rootfsOf(directory), recipe: join(directory, 'recipe'), displaced: join(directory, 'displaced') };
}

const viewer = () => stackViewer('overlay', async ({ directory }) => Handle.directory(rootfsOf(directory)));

export function createDriver(root: string): Driver {
  return {
    name: 'overlay',
    viewer,
    checkPrivilege: () => requireSysAdmin('overlay'),
    checkFilesystem: () => checkHoldsUpper(root),
    contentPath: ({ directory }) => rootfsOf(directory),
    read: ({ directory, sealed }) => (sealed ? replayRecipe(pathsOf(directory)) : undefined),

    async seal(directory, tar, beneath, work) {
      const paths = pathsOf(directory);
      await mkdir(paths.rootfs);
      using rootfs = Handle.directory(paths.rootfs);
      await using recipe = await RecipeWriter.create(paths.recipe);
      await using form = new OverlayForm(rootfs, { limits: work.limits, recipe, displaced: paths.displaced, beneath });
      await unpack(tar, form, new Applier(form, { ...work, policy: LAYER_POLICY }), work);
    },

    async verify(layer, tar, signal) {
      // An open parent may have changed since, and then there is no saying what the two should show.
      if (!chainOf(layer).every(({ sealed }) => sealed)) return drain(tar);
      const { verifyTree } = await import('./verify.js');
      using views = viewer();
      await verifyTree(tar, layer.parent && (await views.view(layer.parent)), await views.view(layer), signal);
    },

    async create(directory, parent) {
      using views = viewer();
      await createUpper(directory, parent, views);
    },

    async mount(top, target) {
      requireSysAdmin('overlay');
      await mountStack(root, top, target, ({ directory }) => rootfsOf(directory));
    },
  };
}
