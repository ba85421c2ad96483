// What the drivers that stack layers with overlayfs have in common.
import { mkdir, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { IMPLIED_DIRECTORY } from '../archive/form.js';
import { viewOf } from '../archive/view.js';
import { OvermountError } from '../errors.js';
import { runBatch } from '../sys/batch.js';
import { Handle } from '../sys/handle.js';
import { hasSysAdmin, inUserNamespace } from '../sys/process.js';
import { quote } from '../text.js';
import { chainOf, type LayerFiles, type Viewer } from './driver.js';
import { checkStackDepth, mountOverlay } from './overlay-mount.js';

const UNFIT_FILESYSTEMS = new Map([
  [0x794c7630, 'overlayfs'],
  [0x6969, 'NFS'],
  [0xf15f, 'eCryptfs'],
  [0x61756673, 'aufs'],
]);

export const rootfsOf = (directory: string): string => join(directory, 'rootfs');

/** Without the capability `trusted.*` xattrs are invisible, so even reading a layer would go wrong, and silently. */
export function requireSysAdmin(driver: string): void {
  const lack = !hasSysAdmin() ? 'CAP_SYS_ADMIN' : inUserNamespace() ? 'CAP_SYS_ADMIN outside a user namespace' : '';
  if (!lack) return;
  const ways = 'run as root, give the container --cap-add SYS_ADMIN, or use a virtual repository (--driver virtual)';
  throw new OvermountError('PRIVILEGE_REQUIRED', `the ${driver} driver needs ${lack}: ${ways}, which cannot mount`);
}

export async function checkHoldsUpper(directory: string): Promise<void> {
  const filesystem = UNFIT_FILESYSTEMS.get((await statfs(directory)).type);
  if (!filesystem) return;
  const problem = `${quote(directory)} lies on ${filesystem}, which cannot hold overlay layers`;
  throw new OvermountError('UNSUPPORTED', `${problem}; put the repository on a volume`, { path: directory });
}

/** `open` gives the root of one layer's own files. */
export function stackViewer(driver: string, open: (layer: LayerFiles) => Promise<Handle>): Viewer {
  const opening = new Map<string, Promise<Handle>>();
  const opened: Handle[] = [];
  return {
    async view(top) {
      requireSysAdmin(driver);
      const roots: Handle[] = [];
      for (const layer of chainOf(top)) {
        const handle =
          opening.get(layer.directory) ?? open(layer).then((own) => opened[opened.push(own) - 1] as Handle);
        opening.set(layer.directory, handle);
        roots.push(await handle);
      }
      return viewOf(roots as [Handle, ...Handle[]], 'overlay');
    },
    [Symbol.dispose]() {
      for (const handle of opened) handle[Symbol.dispose]();
    },
  };
}

/** Makes an open layer's upper and work directories. */
export async function createUpper(directory: string, parent: LayerFiles | undefined, views: Viewer): Promise<void> {
  await Promise.all([mkdir(rootfsOf(directory)), mkdir(join(directory, 'work'))]);
  // The mount's root shows the attributes of its top directory alone.
  const inherited = parent ? await views.view({ ...parent, parent: undefined }) : IMPLIED_DIRECTORY;
  using root = Handle.directory(rootfsOf(directory));
  await runBatch((batch) => batch.adjust({ root, path: '' }, { ...inherited, clearXattrs: true }));
}

/** `root` is the repository's, and `pathOf` says where a lower layer's files are. */
export async function mountStack(
  root: string,
  top: LayerFiles,
  target: string,
  pathOf: (layer: LayerFiles) => Promise<string> | string,
) {
  const layers = chainOf(top.sealed ? top : top.parent);
  checkStackDepth(layers.length);
  const lower: string[] = [];
  for (const layer of layers) lower.push(await pathOf(layer));
  const upper = top.sealed ? undefined : { path: rootfsOf(top.directory), work: join(top.directory, 'work') };
  // It is mostly empty, so a backup may have dropped it.
  if (upper) await mkdir(upper.work, { recursive: true });
  await mountOverlay({ target, lower, upper, empty: join(root, 'empty') });
}
