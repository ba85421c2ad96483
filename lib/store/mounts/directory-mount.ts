// Overlays of a caller's own directories.

import { existsSync } from 'node:fs';
import { mkdir, readlink, stat, symlink } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { expectPath, expectStrings } from '../../common/expect.js';
import { quote } from '../../common/text.js';
import { isAttached, isUpperInUse, mountOverlay, requireMounter, requirePrivilege } from '../../drivers/index.js';
import { removeTree } from '../../sys/io/batch.js';
import { isMountPoint, type UnmountOptions, unmount } from '../../sys/mounts/mount-calls.js';
import { readMountTable } from '../../sys/mounts/mount-table.js';
import { inUserNamespace } from '../../sys/process/process.js';
import type { Store } from '../store.js';
import { alreadyMounted, type Detach, Mount } from './mount.js';
import { retryWhileInUse } from './outside-users.js';

/** The directories of an overlay mount. */
export interface DirectoryMountOptions {
  /** An existing directory to mount on. */
  target: string;
  /** The read-only directories, top first: an earlier directory hides the files of a later one. */
  lower: readonly string[];
  /** The directory that receives the changes. Default: none, and the mount is read-only. */
  upper?: string;
}

async function checkDirectories(store: Store, target: string, layers: string[]): Promise<void> {
  for (const path of [target, ...layers]) {
    if (path !== target && dirname(path) === store.path('mount') && !(await isAttached(path))) {
      throw new OvermountError('PARENT_NOT_MOUNTED', `the layer at ${quote(path)} is not mounted`, { path });
    }
    if ((await ifExists(stat(path)))?.isDirectory()) continue;
    throw new OvermountError('MOUNT_CANNOT_PROCEED', `cannot mount: ${quote(path)} is not a directory`, { path });
  }
  if (await isMountPoint(target)) throw alreadyMounted(target);
}

/**
 * An overlay of a caller's directories is held by a locked directory in tmp/, whose name is the mount's source. So gc
 * can find the mount of a dead process in the kernel's table. Gives the path that it unmounted.
 */
export async function reclaimOverlay(staging: string, options?: UnmountOptions): Promise<string | undefined> {
  const table = await readMountTable();
  const own = table.find(({ source }) => source === sourceOf(staging));
  // Unmounting goes by path, and would take whatever has been mounted on top.
  if (own && table.findLast(({ target }) => target === own.target) !== own) {
    throw new OvermountError(
      'UNMOUNT_FAILED',
      `something else is mounted over ${quote(own.target)}; unmount that first`,
    );
  }
  if (own) await unmount(own.target, { lazy: options?.lazy });
  // A driver that was killed may have left its intermediate mounts here.
  for (const { target } of table.toReversed())
    if (target.startsWith(`${staging}/`)) await unmount(target, { lazy: true });
  return own?.target;
}

/** Removes the work directory of an overlay that is unmounted here. False if it is still in use elsewhere. */
export async function clearWorkDirectory(staging: string): Promise<boolean> {
  const link = await ifExists(readlink(join(staging, OUTSIDE_WORK)));
  const outside = link?.endsWith(`/.${sourceOf(staging)}`) ? link : undefined;
  const work = outside ?? staging;
  if (existsSync(join(work, 'work')) && (await isUpperInUse(work))) return false;
  if (outside) await removeTree(outside);
  return true;
}

function refuseSecondWriter(upper: string): Promise<void> {
  return retryWhileInUse(async (onUse) => {
    if (!(await isUpperInUse(upper))) return;
    const reason = 'already the upper directory of an overlay, here or in another mount namespace';
    onUse({ reason });
    throw new OvermountError('MOUNT_EXISTS', `${quote(upper)} is ${reason}`, { path: upper });
  });
}

const OUTSIDE_WORK = 'outside-work';
const sourceOf = (staging: string): string => `overmount-${basename(staging)}`;

/** The kernel wants the work directory on the same filesystem as the upper one. */
async function makeWorkDirectory(staging: string, upper: string): Promise<string> {
  if ((await stat(upper)).dev === (await stat(staging)).dev) return staging;
  const path = join(dirname(upper), `.${sourceOf(staging)}`);
  await symlink(path, join(staging, OUTSIDE_WORK));
  await mkdir(path, 0o700);
  return path;
}

/** An overlay of a caller's own directories, not yet mounted. */
export function mountDirectories(store: Store, options: DirectoryMountOptions): Mount {
  const target = resolve(expectPath('options.target', options?.target));
  const given = expectStrings('options.lower', options.lower).map((path) => resolve(path));
  const upper = options.upper === undefined ? undefined : resolve(expectPath('options.upper', options.upper));
  requireMounter(store.driver);
  if (given.length === 0 && !upper) throw new OvermountError('MOUNT_CANNOT_PROCEED', 'there is no directory to mount');
  const attach = async (): Promise<Detach> => {
    requirePrivilege('overlay', inUserNamespace());
    await checkDirectories(store, target, upper ? [upper, ...given] : given);
    if (upper) await refuseSecondWriter(upper);
    const staging = await store.stage();
    const detach: Detach = async (how) => {
      await reclaimOverlay(staging.path, how);
      if (await clearWorkDirectory(staging.path)) await staging[Symbol.asyncDispose]();
      else staging.abandon();
    };
    try {
      const writable =
        upper === undefined ? undefined : { path: upper, work: await makeWorkDirectory(staging.path, upper) };
      await mountOverlay({
        source: sourceOf(staging.path),
        target,
        lower: given,
        upper: writable,
        empty: store.path('empty'),
      });
      return detach;
    } catch (error) {
      await detach({});
      throw error;
    }
  };
  return new Mount(target, attach, store.owned);
}
