// What a repository is opened with.
import { resolve } from 'node:path';
import type { IdMapOptions } from '../archive/ownership/id-map.js';
import { expectBoolean, expectPath, expectStrings, wrongArgument } from '../common/expect.js';
import { type Limits, resolveLimits } from '../common/limits.js';
import { quote } from '../common/text.js';
import { warn } from '../common/warnings.js';
import {
  type DriverName,
  type DriverOptions,
  expectDriver,
  expectDriverOptions,
  expectMapping,
} from '../drivers/index.js';
import { hasLazyPulls, openStore } from './format.js';
import { expectIdPool, type IdPool } from './ownership/id-pool.js';
import type { Store } from './store.js';

/**
 * The options of `Repository.open`. `uidMap` and `gidMap` apply to the mounts of images, and to new containers and open
 * layers.
 */
export interface RepositoryOptions extends DriverOptions, IdMapOptions {
  /**
   * How layers are kept. It is an error if an existing repository has another driver. Default: the existing
   * repository's driver, or else one of `preferredDrivers`.
   */
  driver?: DriverName | undefined;
  /**
   * Without `driver`, a new repository takes the first of these drivers that works here. Default: `overlay`,
   * `fuse-overlayfs`, `vfs`.
   */
  preferredDrivers?: readonly DriverName[] | undefined;
  /** Short for the driver `virtual`, which keeps tars, needs no privilege, and cannot mount. Default: false. */
  virtual?: boolean;
  /**
   * With false, nothing is synced to disk. That is faster, but a power cut may damage the repository. Default: true.
   */
  sync?: boolean | undefined;
  /** With false, no mount is volatile, whatever a container asks for. Default: true. */
  allowVolatile?: boolean | undefined;
  /**
   * Also keep layers as they were compressed when pulled or loaded, so that `save` and `push` keep manifests' digests.
   * Default: false.
   */
  keepBlobs?: boolean | undefined;
  /** The default for the option `partial` of `pull`. Default: false. */
  partialPulls?: boolean | undefined;
  /** The bounds on every archive and image that is read into the repository. Default: `DEFAULT_LIMITS`. */
  limits?: Partial<Limits> | undefined;
  /**
   * The paths of other repositories, or of podman's overlay stores. Their images are used in place, and never changed.
   * Default: none.
   */
  additionalStores?: readonly string[] | undefined;
  /** Where the IDs for `autoMap` come from. Default: the subordinate IDs of the user `containers`. */
  idPool?: IdPool | undefined;
  /** Where containers' run directories go, such as a tmpfs. Default: inside the repository. */
  runRoot?: string | undefined;
  /**
   * Called with each warning about the repository, such as an additional store that is left out, or a driver that is
   * not a preferred one. It also gets the unknown options of later calls that have no `onWarning`. Without it, those
   * and a fallback on vfs go to `process.emitWarning`.
   */
  onWarning?: ((message: string) => void) | undefined;
}

function choiceOf({ virtual, driver = virtual ? 'virtual' : undefined, preferredDrivers }: RepositoryOptions) {
  if (virtual && driver !== 'virtual') throw wrongArgument('options.driver', 'left out beside virtual', driver);
  if (preferredDrivers?.length === 0) throw wrongArgument('options.preferredDrivers', 'at least one', preferredDrivers);
  return {
    driver: driver === undefined ? undefined : expectDriver('options.driver', driver),
    preferred:
      preferredDrivers &&
      expectStrings('options.preferredDrivers', preferredDrivers).map((name) =>
        expectDriver('each preferred driver', name),
      ),
  };
}

/** On vfs a container takes seconds instead of milliseconds, which nobody should have to discover. */
export const vfsWarning = (path: string, reason: string): string =>
  `${quote(path)} falls back on vfs, which copies the whole image for each container; ${reason}`;

export async function openWith(path: string, options: RepositoryOptions): Promise<Store> {
  const additional = expectStrings('options.additionalStores', options.additionalStores ?? []);
  const choice = choiceOf(options);
  const allowVolatile = expectBoolean('options.allowVolatile', options.allowVolatile ?? true);
  const drivers = expectDriverOptions(options);
  if (!allowVolatile && drivers.overlay)
    drivers.overlay.mountOptions = drivers.overlay.mountOptions?.filter((word) => word !== 'volatile');
  const runRoot = options.runRoot === undefined ? undefined : resolve(expectPath('options.runRoot', options.runRoot));
  const onFallback = (driver: DriverName, reason: string): void => {
    if (driver === 'vfs') warn(options, vfsWarning(path, reason));
  };
  const store = await openStore(
    expectPath('path', path),
    { ...choice, onFallback },
    {
      durable: expectBoolean('options.sync', options.sync ?? true),
      allowVolatile,
      keepBlobs: expectBoolean('options.keepBlobs', options.keepBlobs ?? false),
      partialPulls: expectBoolean('options.partialPulls', options.partialPulls ?? false),
      limits: resolveLimits(options.limits),
      options: drivers,
      mapping: expectMapping(options),
      idPool: expectIdPool(options.idPool),
      runRoot,
      onWarning: options.onWarning,
    },
  );
  if (hasLazyPulls(store)) await (await import('./lazy/jobs.js')).resumeJobs(store, options.onWarning);
  if (additional.length === 0) return store;
  const { openAdditional } = await import('./additional/open.js');
  store.additional.push(...(await openAdditional(additional, { own: store, runRoot, warn: options.onWarning })));
  return store;
}
