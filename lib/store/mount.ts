import { mkdir, readlink, stat, symlink } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { isAttached, linkedPath } from '../drivers/attachment.js';
import { cannotMount } from '../drivers/driver.js';
import { mountOverlay } from '../drivers/overlay-mount.js';
import { requirePrivilege } from '../drivers/privilege.js';
import { ifExists, OvermountError, operation } from '../errors.js';
import { expectBoolean, expectPath, expectStrings, refuseKeys, wrongArgument } from '../expect.js';
import { removeTree } from '../sys/batch.js';
import { isMountPoint, type UnmountOptions, unmount } from '../sys/mount.js';
import { readMountTable } from '../sys/mount-table.js';
import { inUserNamespace } from '../sys/process.js';
import { quote } from '../text.js';
import { acquireShare, mountPathOf, releaseShare } from './holds.js';
import { isLabel } from './records.js';
import type { Store } from './store.js';

/** How a layer, an image or a container is mounted. */
export interface MountOptions {
  /** Leave it mounted when the repository is closed or the process ends, until `unmount` or `close` is called. */
  persistent?: boolean;
  /** The SELinux context of its files, in place of a container's own. It is ignored where SELinux is off. */
  mountLabel?: string;
  /** Ends a wait, or the copying that some drivers do first. */
  signal?: AbortSignal;
}

/** The directories of an overlay mount. */
export interface DirectoryMountOptions {
  /** An existing directory to mount on. */
  target: string;
  /** Top first: an earlier directory wins over a later one. */
  lower: readonly string[];
  /** Receives the changes. Without it the mount is read-only. */
  upper?: string;
}

type Detach = (options: UnmountOptions) => Promise<unknown>;
/** Gives a path too, if the files turn out to be elsewhere. */
type Attach = () => Promise<Detach & { path?: string }>;

export function expectLabel(label: string | undefined): string | undefined {
  if (label === undefined || isLabel(label)) return label;
  throw wrongArgument(
    'options.mountLabel',
    'an SELinux context, like "system_u:object_r:container_file_t:s0:c1,c2"',
    label,
  );
}

/** One overlay mount. A layer's is shared by all who mount that layer, and goes when the last of them closes it. */
export class Mount implements AsyncDisposable {
  readonly #target: string;
  readonly #attach: Attach;
  #path: string;
  readonly #owners: Set<AsyncDisposable> | undefined;
  #detach: Detach | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  /** A repository makes these. */
  constructor(...none: never);
  /** @internal */
  constructor(path: string, attach: Attach, owners: Set<AsyncDisposable> | undefined);
  constructor(path: string, attach: Attach, owners: Set<AsyncDisposable> | undefined) {
    this.#target = this.#path = path;
    this.#attach = attach;
    this.#owners = owners;
  }

  /** Where the files are. */
  get path(): string {
    return this.#path;
  }

  /** Mounts. The mount of a layer, an image or a container is already open. */
  open(): Promise<void> {
    return this.#inTurn('mount', async () => {
      if (this.#detach) throw alreadyMounted(this.path);
      const detach = await this.#attach();
      [this.#detach, this.#path] = [detach, detach.path ?? this.#target];
      this.#owners?.add(this);
    });
  }

  /** Whether this is open and the kernel still has the mount. */
  async mounted(): Promise<boolean> {
    return this.#detach !== undefined && (await isAttached(this.#target));
  }

  /** Closing twice is harmless. If the mount is busy this fails, and may be called again. */
  close(options: UnmountOptions = {}): Promise<void> {
    return this.#inTurn('unmount', async () => {
      await this.#detach?.({ lazy: options.lazy });
      this.#detach = undefined;
      this.#owners?.delete(this);
    });
  }

  /** Closes it. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #inTurn(name: string, body: () => Promise<void>): Promise<void> {
    const result = this.#turn.then(() => operation(name, body));
    this.#turn = result.catch(() => {});
    return result;
  }
}

function alreadyMounted(target: string): OvermountError {
  return new OvermountError('MOUNT_EXISTS', `${quote(target)} is already mounted`, { path: target, target });
}

export async function mountLayer(store: Store, id: string, options: MountOptions): Promise<Mount> {
  refuseKeys(options, { target: 'a bind mount of its path' });
  const persistent = expectBoolean('options.persistent', options.persistent ?? false);
  if (store.driver.name === 'virtual') throw cannotMount();
  const wanted = { persistent, label: expectLabel(options.mountLabel), signal: options.signal };
  const attach: Attach = async () => {
    const share = await acquireShare(store, id, wanted);
    const detach: Detach = (how) => releaseShare(store, id, share, how);
    return Object.assign(detach, { path: await linkedPath(mountPathOf(store, id)) });
  };
  const mount = new Mount(mountPathOf(store, id), attach, persistent ? undefined : store.owned);
  await mount.open();
  return mount;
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
  if (own) await unmount(own.target, options);
  // A driver's, from the moments in which it was putting a mount together.
  for (const { target } of table.toReversed())
    if (target.startsWith(`${staging}/`)) await unmount(target, { lazy: true });
  const outside = await ifExists(readlink(join(staging, OUTSIDE_WORK)));
  if (outside?.endsWith(`/.${sourceOf(staging)}`)) await removeTree(outside);
  return own?.target;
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
  if (store.driver.name === 'virtual') throw cannotMount();
  if (given.length === 0 && !upper) throw new OvermountError('MOUNT_CANNOT_PROCEED', 'there is no directory to mount');
  const attach = async (): Promise<Detach> => {
    requirePrivilege('overlay', inUserNamespace());
    await checkDirectories(store, target, upper ? [upper, ...given] : given);
    const staging = await store.stage();
    const detach: Detach = async (how) => {
      await reclaimOverlay(staging.path, how);
      await staging[Symbol.asyncDispose]();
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
