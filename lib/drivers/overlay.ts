// Each layer is a directory in overlayfs's own form.
import { mkdir, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { Applier } from '../archive/applier.js';
import { IMPLIED_DIRECTORY } from '../archive/form.js';
import { OverlayForm } from '../archive/overlay-form.js';
import { LAYER_POLICY } from '../archive/policy.js';
import { unpack } from '../archive/unpack.js';
import { type Node, viewOf } from '../archive/view.js';
import { OvermountError } from '../errors.js';
import { drain } from '../source.js';
import { runBatch } from '../sys/batch.js';
import { Handle } from '../sys/handle.js';
import { hasSysAdmin, inUserNamespace } from '../sys/process.js';
import { type RecipePaths, RecipeWriter, replayRecipe } from '../tar/recipe.js';
import { quote } from '../text.js';
import { chainOf, type Driver, type LayerFiles, type Viewer } from './driver.js';
import { mountOverlay } from './overlay-mount.js';
import { verifyTree } from './verify.js';

const UNFIT_FILESYSTEMS = new Map([
  [0x794c7630, 'overlayfs'],
  [0x6969, 'NFS'],
  [0xf15f, 'eCryptfs'],
  [0x61756673, 'aufs'],
]);

function pathsOf(directory: string): RecipePaths {
  return {
    rootfs: join(directory, 'rootfs'),
    recipe: join(directory, 'recipe'),
    displaced: join(directory, 'displaced'),
  };
}

/** Without the capability `trusted.*` xattrs are invisible, so even reading a layer would go wrong, and silently. */
function requireSysAdmin(): void {
  const lack = !hasSysAdmin() ? 'CAP_SYS_ADMIN' : inUserNamespace() ? 'CAP_SYS_ADMIN outside a user namespace' : '';
  if (!lack) return;
  const ways = 'run as root, give the container --cap-add SYS_ADMIN, or use a virtual repository (--driver virtual)';
  throw new OvermountError('PRIVILEGE_REQUIRED', `the overlay driver needs ${lack}: ${ways}, which cannot mount`);
}

function viewer(): Viewer {
  requireSysAdmin();
  const handles = new Map<string, Handle>();
  const open = ({ directory }: LayerFiles): Handle => {
    const handle = handles.get(directory) ?? Handle.directory(pathsOf(directory).rootfs);
    handles.set(directory, handle);
    return handle;
  };
  return {
    view: async (layer) => viewOf([open(layer), ...chainOf(layer.parent).map(open)], 'overlay'),
    [Symbol.dispose]() {
      for (const handle of handles.values()) handle[Symbol.dispose]();
    },
  };
}

export const overlayDriver: Driver = {
  name: 'overlay',
  viewer,
  checkPrivilege: requireSysAdmin,
  contentPath: (directory) => pathsOf(directory).rootfs,
  read: ({ directory, sealed }) => (sealed ? replayRecipe(pathsOf(directory)) : undefined),

  async checkFilesystem(directory) {
    const filesystem = UNFIT_FILESYSTEMS.get((await statfs(directory)).type);
    if (!filesystem) return;
    const problem = `${quote(directory)} lies on ${filesystem}, which cannot hold overlay layers`;
    throw new OvermountError('UNSUPPORTED', `${problem}; put the repository on a volume`, { path: directory });
  },

  async seal(directory, tar, parent, work) {
    using views = viewer();
    const paths = pathsOf(directory);
    await mkdir(paths.rootfs);
    using root = Handle.directory(paths.rootfs);
    await using recipe = await RecipeWriter.create(paths.recipe);
    const beneath = async (): Promise<Node | undefined> => {
      const below = await parent;
      return below && views.view(below);
    };
    await using form = new OverlayForm(root, { limits: work.limits, recipe, displaced: paths.displaced, beneath });
    await unpack(tar, form, new Applier(form, { ...work, policy: LAYER_POLICY }), work);
  },

  async verify(layer, tar, signal) {
    // An open parent may have changed since, and then there is no saying what the two should show.
    if (!chainOf(layer).every(({ sealed }) => sealed)) return drain(tar);
    using views = viewer();
    await verifyTree(tar, layer.parent && (await views.view(layer.parent)), await views.view(layer), signal);
  },

  async create(directory, parent) {
    using views = viewer();
    const { rootfs } = pathsOf(directory);
    await Promise.all([mkdir(rootfs), mkdir(join(directory, 'work'))]);
    // The mount's root shows the attributes of its top directory alone.
    const inherited = parent ? await views.view(parent) : IMPLIED_DIRECTORY;
    using root = Handle.directory(rootfs);
    await runBatch((batch) => batch.adjust({ root, path: '' }, { ...inherited, clearXattrs: true }));
  },

  async mount(layer, target, scratch) {
    requireSysAdmin();
    const lower = chainOf(layer.sealed ? layer : layer.parent).map(({ directory }) => pathsOf(directory).rootfs);
    const upper = layer.sealed
      ? undefined
      : { path: pathsOf(layer.directory).rootfs, work: join(layer.directory, 'work') };
    if (lower.length < (upper ? 1 : 2)) lower.push(scratch);
    await mountOverlay({ target, lower, upper });
  },
};
