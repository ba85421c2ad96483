// What the drivers that stack layers with an overlay have in common: open layers, and mounting.

import { mkdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import { openDirectory } from '../../sys/executor.js';
import { removeTree, runBatch } from '../../sys/io/batch.js';
import { bindReadOnly, createUserNamespace } from '../../sys/mounts/bind.js';
import { MountFlags, mount, unmount } from '../../sys/mounts/mount-calls.js';
import type { DriverContext, LayerFiles, Mounter, MountingDriver, MountRequest, TaskContext } from '../driver.js';
import { SharedMounts } from '../erofs/shared-mounts.js';
import { addGuard } from '../guard.js';
import { attempt } from '../mount-path.js';
import { parseMountOptions, type Quota } from '../options.js';
import { keyOf, type Mapping, toHost } from '../ownership/mapping.js';
import { requirePrivilege } from '../ownership/privilege.js';
import { inMountFolder, privateDirectory, releaseMountFolders, wantsPrivateMounts } from '../private-mounts.js';
import { rootfsOf } from '../whole-trees.js';
import { copyDirectories } from './copy-directories.js';
import type { LayerDir, LowerDirs } from './lower-dirs.js';
import { checkStackDepth, isUpperInUse, mountOverlay, type OverlayMount } from './overlay-mount.js';
import { applyQuota } from './quota.js';
import { copyUpper } from './upper-copy.js';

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

export class Stack {
  readonly #name: string;
  readonly #context: DriverContext;
  readonly #lowerDirs: LowerDirs;
  readonly #backend: OverlayBackend;
  readonly #shared: SharedMounts;

  constructor(name: string, context: DriverContext, lowerDirs: LowerDirs, backend: OverlayBackend) {
    this.#name = name;
    this.#context = context;
    this.#lowerDirs = lowerDirs;
    this.#backend = backend;
    this.#shared = new SharedMounts(context);
  }

  /** The members that every driver with a stack shares. */
  get methods(): Pick<MountingDriver, 'name' | 'checkPrivilege' | 'viewer' | 'create' | 'discard' | 'mounter'> {
    const checkPrivilege = (): void =>
      requirePrivilege(this.#name, this.#context.rootless && this.#lowerDirs.markers !== 'trusted');
    const checked = <T>(body: () => T): T => {
      checkPrivilege();
      return body();
    };
    return {
      name: this.#name,
      checkPrivilege,
      create: async (layer, quota, task, origin) => checked(() => this.#create(layer, quota, task, origin)),
      discard: async () => {},
      viewer: ({ signal }) => {
        const views = this.#lowerDirs.viewer(signal);
        return { ...views, view: async (layer) => checked(() => views.view(layer)) };
      },
      mounter: {
        mount: async (layer, target, request) => checked(() => this.#mount(layer, target, request)),
        isBeingWritten: this.#backend.isBeingWritten,
        snapshot: async (layer, directory, task) => {
          checkPrivilege();
          await mkdir(rootfsOf(directory));
          await copyUpper(rootfsOf(layer.directory), rootfsOf(directory), task);
        },
        release: async (ids) => {
          await this.#shared.release(ids);
          await releaseMountFolders(this.#context.root);
        },
      },
    };
  }

  async #create(layer: LayerFiles, quota: Quota, task: TaskContext, origin: string | undefined) {
    const [{ directory, parent, mapping }, { signal }] = [layer, task];
    const { size, inodes } = this.#context.options.overlay ?? {};
    const [upper, work] = [rootfsOf(directory), join(directory, 'work')];
    await Promise.all([mkdir(upper), mkdir(work)]);
    await applyQuota(this.#context.root, [upper, work], { size: quota.size ?? size, inodes: quota.inodes ?? inodes });
    if (origin !== undefined) return await copyUpper(rootfsOf(origin), upper, task);
    using views = this.#lowerDirs.viewer(signal);
    const isMasked =
      this.#lowerDirs.markers === 'files' && (await this.#lowerDirs.of(parent, signal)).some(({ masked }) => masked);
    // With a mapping, the mount is over a copy that has no mask.
    if (parent && isMasked && !mapping)
      return await copyDirectories(this.#context, await views.view(parent), upper, signal);
    // The mount's root shows the attributes of its top directory alone.
    const above = parent?.foreign ? parent : parent && { ...parent, parent: undefined };
    const attributes = toHost(mapping)(above ? await views.view(above) : IMPLIED_DIRECTORY, '');
    using root = openDirectory(upper);
    await runBatch((batch) => batch.adjust({ root, path: '' }, { ...attributes, clearXattrs: true }));
  }

  async #mount(top: LayerFiles, target: string, request: MountRequest): Promise<void> {
    const {
      root,
      options: { overlay = {} },
    } = this.#context;
    const below = top.sealed ? top : top.parent;
    const lowerDirs = await this.#lowerDirs.of(below, request.signal);
    checkStackDepth(lowerDirs.length);
    const upper = top.sealed ? undefined : { path: rootfsOf(top.directory), work: join(top.directory, 'work') };
    // The work directory is usually empty, so a backup may have dropped it.
    if (upper) await mkdir(upper.work, { recursive: true });
    // A volatile mount leaves this, and the kernel refuses another while it is there.
    if (upper) await removeTree(join(upper.work, 'work/incompat'));
    const attach = (lower: string[]): Promise<void> =>
      inMountFolder(this.#context, 'mount', async () => {
        if (upper) await this.#guard(target);
        await this.#backend.mount({
          target,
          source: request.source,
          lower,
          upper,
          empty: join(root, 'empty'),
          options: parseMountOptions(overlay.mountOptions),
          volatile: request.volatile,
          label: request.label,
        });
      });
    if (await this.#mountDirectly(lowerDirs, target, request.mapping, attach)) return;

    // A copy for the repository's mapping is cached with the image. Any other is removed with its container.
    const isCommon = below?.sealed && keyOf(request.mapping) === keyOf(this.#context.mapping);
    using views = this.#lowerDirs.viewer(request.signal);
    const view = await views.view(below as LayerFiles);
    await attach([
      await this.#lowerDirs.trees.mapped((isCommon ? below : top).directory, view, request.mapping, request.signal),
    ]);
  }

  /** A mount outside mount/ is never handed out, and has a guard only to keep it private. */
  async #guard(target: string): Promise<void> {
    // A security policy may allow an overlay and no tmpfs.
    if (dirname(target) === join(this.#context.root, 'mount')) await attempt(addGuard(target));
    else if (wantsPrivateMounts(this.#context)) {
      await addGuard(target);
      await mount({ target, flags: MountFlags.PRIVATE });
    }
  }

  /** Mounts the lower directories without copying them. False if they cannot be shown with these owners. */
  async #mountDirectly(
    lowerDirs: LayerDir[],
    target: string,
    mapping: Mapping | undefined,
    attach: (lower: string[]) => Promise<void>,
  ) {
    const wanted = keyOf(mapping);
    const differs = ({ layer }: LayerDir): boolean =>
      (layer.mapping || mapping) !== undefined && keyOf(layer.mapping) !== wanted;
    if (lowerDirs.some((each) => differs(each) && (each.layer.mapping || each.masked))) return false;
    using lock = lowerDirs.some(({ format }) => format === 'erofs') ? await this.#shared.lock() : undefined;
    let mounted = false;
    try {
      const lower: string[] = [];
      for (const each of lowerDirs) {
        const { format, path, layer } = each;
        lower.push(
          format === 'erofs'
            ? await this.#shared.use(basename(layer.directory), this.#lowerDirs.filesOf(each, undefined), target)
            : path,
        );
      }
      const shifted = lowerDirs.map(differs);
      mounted = shifted.includes(true)
        ? await attempt(this.#idMapped(lower, shifted, mapping as Mapping, attach))
        : await attach(lower).then(() => true);
      return mounted;
    } finally {
      if (lock && !mounted) await this.#shared.sweep();
    }
  }

  /** Stacks ID-mapped bind mounts. The overlay keeps its own references, so they are unmounted at once. */
  async #idMapped(lower: string[], shifted: boolean[], mapping: Mapping, attach: (lower: string[]) => Promise<void>) {
    using namespace = await createUserNamespace(mapping.uidMap, mapping.gidMap);
    await using staging = await this.#context.stage();
    const folder = join(staging.path, 'mapped');
    await mkdir(folder);
    await using _private = await privateDirectory(this.#context, folder);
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
}
