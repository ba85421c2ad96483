import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { type DriverName, POOL_DRIVERS } from '../drivers/index.js';
import type { RepositoryOptions } from '../store/options.js';
import { rootlessUser } from '../sys/process/unshare.js';
import type { Setting } from './document.js';
import {
  copyingOptions,
  driversFor,
  driversOrDefaults,
  IDENTITY_KEYS,
  idPoolOptions,
  mappingOptions,
  overlayOptions,
  Settings,
  warningAbout,
} from './keys.js';
import { type ConfigFile, defaultGraphRoot, defaultRunRoot, findConfigFile, pathOf } from './locate.js';
import { poolOptions } from './pool-keys.js';

/**
 * The options of `readStorageConfig`. `driver` overrides the file's driver, and `onWarning` is called for each key that
 * is ignored. Both are copied into the result's `options`.
 */
export interface StorageConfigOptions extends Pick<RepositoryOptions, 'driver' | 'onWarning'> {
  /** The file to read. Default: `CONTAINERS_STORAGE_CONF`, or else the first storage.conf in podman's usual places. */
  file?: string | undefined;
}

/** The arguments for `Repository.open` that a storage.conf asks for. */
export interface StorageConfig {
  /** The repository's path: the folder overmount/ in the graphroot. */
  path: string;
  /** The options to open it with. */
  options: RepositoryOptions;
  /** The file that was read. Undefined if there is none. */
  file: string | undefined;
}

function preferredDrivers(
  settings: Settings,
  file: ConfigFile | undefined,
  isBorrowed: boolean,
  override: Setting | undefined,
): DriverName[] | undefined {
  const [driver, priority] = [settings.get('driver'), settings.get('driver_priority')];
  if (override) return driversFor(override);
  // Every distribution says this, whatever the machine can do.
  if (file?.origin === 'distribution' && driver?.text() === 'overlay') return undefined;
  if (driver && !isBorrowed) return driversFor(driver);
  const listed = driver ? [driver] : priority?.list();
  return listed && driversOrDefaults(listed).filter((name) => !isBorrowed || !POOL_DRIVERS.includes(name));
}

/** Reads storage.conf as podman would for this user. The library reads no such file unless this is called. */
export function readStorageConfig(options: StorageConfigOptions = {}): Promise<StorageConfig> {
  return operation('readStorageConfig', async () => {
    checkOptions('readStorageConfig', options);
    const { driver, onWarning } = options;
    const user = rootlessUser();
    const rootless = user !== undefined;
    const file = await findConfigFile(
      options.file === undefined ? undefined : expectPath('options.file', options.file),
      rootless,
    );
    const document = await import('./document.js');
    const settings = new Settings(file ? document.readSettings(file.bytes, file.path) : []);
    // The system's paths, mappings and quotas are root's.
    const isBorrowed = rootless && file?.origin !== 'own';
    const own = (key: string): Setting | undefined => [settings.get(key)].find(() => !isBorrowed);
    const [graphRoot, forRootless, runRoot] = [own('graphroot'), settings.get('rootless_storage_path'), own('runroot')];
    const chosen = graphRoot ?? (rootless ? forRootless : undefined);
    const graph = chosen ? pathOf(chosen, user) : defaultGraphRoot(rootless);

    const named = process.env.STORAGE_DRIVER;
    const override = named ? new document.Setting('STORAGE_DRIVER', named, 'the environment', undefined) : undefined;
    if (driver) settings.get('driver', 'driver_priority');
    if (isBorrowed) settings.get(...IDENTITY_KEYS);
    const [overlay, { vfs, btrfs }] = [overlayOptions(settings), copyingOptions(settings)];
    const unbounded = isBorrowed ? { size: undefined } : {};
    const listed = (settings.get('options.additionalimagestores')?.list() ?? []).map((each) => pathOf(each, user));
    const preferred = driver ? undefined : preferredDrivers(settings, file, isBorrowed, override);
    const result: RepositoryOptions = {
      driver,
      onWarning,
      preferredDrivers: preferred,
      runRoot: runRoot ? pathOf(runRoot, user) : defaultRunRoot(rootless),
      additionalStores: existsSync(join(graph, 'overlay-images')) ? [graph, ...listed] : listed,
      allowVolatile: !settings.get('options.disable-volatile')?.boolean(),
      partialPulls: settings.get('options.pull_options.enable_partial_images')?.boolean(),
      idPool: idPoolOptions(settings),
      ...(isBorrowed ? {} : await mappingOptions(settings)),
      overlay: { ...overlay, ...unbounded, ...(isBorrowed && { inodes: undefined }) },
      vfs,
      btrfs: { ...btrfs, ...unbounded },
      ...poolOptions(settings, driver ? [driver.replace('devicemapper', 'devmapper')] : (preferred ?? []), onWarning),
    };
    for (const warning of settings.unused.map(warningAbout)) if (warning) onWarning?.(warning);
    return { path: join(graph, 'overmount'), options: result, file: file?.path };
  });
}
