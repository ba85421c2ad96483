import { OvermountError, operation } from '../../common/errors.js';
import { expectBoolean, refuseKeys, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { quote } from '../../common/text.js';
import { isAttached, linkedPath, requireMounter } from '../../drivers/index.js';
import type { UnmountOptions } from '../../sys/mounts/mount-calls.js';
import { isLabel } from '../records/records.js';
import { clearIdlePoints } from '../running/own-files.js';
import type { Store } from '../store.js';
import { Lease } from '../transactions/lease.js';
import { isMountedAnywhere, mountPathOf } from './hold-files.js';
import { acquireHold, releaseHold } from './holds.js';

/** The options for mounting a layer, an image or a container. */
export interface MountOptions {
  /**
   * Leave it mounted when the repository is closed or the process ends, until `unmount` or `close` is called. Default:
   * false.
   */
  persistent?: boolean;
  /**
   * The SELinux context of the mounted files. It is ignored where SELinux is off. Default: the container's
   * `mountLabel`, if any.
   */
  mountLabel?: string;
  /** Aborts a wait, or the copying that some drivers do before they mount. */
  signal?: AbortSignal;
}

export type Detach = (options: UnmountOptions) => Promise<unknown>;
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

/**
 * A mounted layer, image or container. Everyone who mounts the same layer shares one kernel mount, which lasts until
 * the last of them closes it.
 */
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

  /** The directory where the files appear. */
  get path(): string {
    return this.#path;
  }

  /**
   * Mounts. This is needed only after `repo.newMount` or `close`, since the `mount` methods give a mount that is
   * already open.
   */
  open(): Promise<void> {
    return this.#inTurn('mount', async () => {
      if (this.#detach) throw alreadyMounted(this.path);
      const detach = await this.#attach();
      [this.#detach, this.#path] = [detach, detach.path ?? this.#target];
      this.#owners?.add(this);
    });
  }

  /** Whether this mount is open, and the kernel still has it. */
  async mounted(): Promise<boolean> {
    return this.#detach !== undefined && (await isAttached(this.#target));
  }

  /**
   * Gives up this use of the mount. Closing twice is harmless. If the mount is busy this fails, and may be called
   * again.
   */
  close(options: UnmountOptions = {}): Promise<void> {
    return this.#inTurn('unmount', async () => {
      checkOptions('mount.close', options);
      await this.#detach?.({ lazy: options.lazy });
      this.#detach = undefined;
      this.#owners?.delete(this);
    });
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #inTurn(name: string, body: () => Promise<void>): Promise<void> {
    const result = this.#turn.then(() => operation(name, body));
    this.#turn = result.catch(() => {});
    return result;
  }
}

export function alreadyMounted(target: string): OvermountError {
  return new OvermountError('MOUNT_EXISTS', `${quote(target)} is already mounted`, { path: target, target });
}

export async function mountLayer(store: Store, id: string, options: MountOptions): Promise<Mount> {
  refuseKeys(options, { target: 'a bind mount of its path' });
  const persistent = expectBoolean('options.persistent', options.persistent ?? false);
  requireMounter(store.driver);
  const wanted = { persistent, label: expectLabel(options.mountLabel), signal: options.signal };
  const attach: Attach = async () => {
    const ownHold = await acquireHold(store, id, wanted);
    const detach: Detach = (how) => releaseHold(store, id, ownHold, how);
    const path = await linkedPath(mountPathOf(store, id));
    // Leftover mount points never show as changes, so a failure to remove them does not fail the mount.
    await clearIdlePoints(path ?? mountPathOf(store, id), store.directory('layer', id)).catch(() => {});
    return Object.assign(detach, { path });
  };
  const mount = new Mount(mountPathOf(store, id), attach, persistent ? undefined : store.owned);
  await mount.open();
  return mount;
}

/** Hands out a container's block device, for a virtual machine to mount in our place. */
export async function deviceOf(store: Store, id: string): Promise<string> {
  const { driver } = store;
  if (!driver.devices) {
    const problem = `the ${driver.name} driver has no block devices; use a repository with the devmapper driver`;
    throw new OvermountError('UNSUPPORTED', problem);
  }
  using lease = await Lease.take(store, id, undefined);
  if (await isMountedAnywhere(store, id)) {
    const problem = 'the container is mounted, and a second user of its device would ruin the filesystem';
    throw new OvermountError('IN_USE', `${problem}; unmount it first`, { layer: id });
  }
  return await driver.devices.pathOf(lease.layer);
}
