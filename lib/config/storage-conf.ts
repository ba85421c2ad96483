import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { quote } from '../common/text.js';
import { type DriverName, POOL_DRIVERS } from '../drivers/index.js';
import type { RepositoryOptions } from '../store/internal.js';
import { dropInDirs, SYSTEM_CONFIG_DIRS, userConfigDirs } from '../sys/files/config-dirs.js';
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
import {
  type ConfigFile,
  defaultGraphRoot,
  defaultRunRoot,
  fileNamedBy,
  firstFile,
  pathOf,
  readConfigFile,
  readDropIns,
} from './locate.js';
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
  /** The main file that was read, before any drop-ins. Undefined if there is none. */
  file: string | undefined;
}

/** In the system's main file, these are meant for root, as they were before podman 6 had drop-ins for each kind of user. */
const ROOT_KEYS = [
  ...['graphroot', 'runroot', ...IDENTITY_KEYS],
  ...['size', 'overlay.size', 'overlay.inodes', 'btrfs.size'].map((key) => `options.${key}`),
].map((key) => `storage.${key}`);

/** A file that is named is read without the drop-ins. */
async function findFiles(given: string | undefined, rootless: boolean) {
  const named = await (given === undefined
    ? fileNamedBy('CONTAINERS_STORAGE_CONF')
    : readConfigFile(given, `the configuration ${quote(given)}`));
  // Root does not read a user's directory: after `sudo -E`, that would send it into the user's store.
  const userDirs = rootless ? userConfigDirs().slice(0, 1) : [];
  const own = named ?? (await firstFile(userDirs, 'storage.conf'));
  const system = own ? undefined : await firstFile(SYSTEM_CONFIG_DIRS, 'storage.conf');
  const dropIns = named ? [] : await readDropIns(dropInDirs('storage', '.conf', userDirs), '.conf');
  const override = await fileNamedBy('CONTAINERS_STORAGE_CONF_OVERRIDE');
  return { main: own ?? system, system, all: [own, system, ...dropIns, override].filter((file) => file !== undefined) };
}

function graphRootOf(settings: Settings, user: number | undefined): string {
  const [graphRoot, forRootless] = [settings.get('graphroot'), settings.get('rootless_storage_path')];
  const chosen = graphRoot ?? (user === undefined ? undefined : forRootless);
  return chosen ? pathOf(chosen, user) : defaultGraphRoot(user !== undefined);
}

/** `system` is the main file, if that is the administrator's or the distribution's. */
function preferredDrivers(
  settings: Settings,
  system: ConfigFile | undefined,
  rootless: boolean,
  override: Setting | undefined,
): DriverName[] | undefined {
  const [driver, priority] = [settings.get('driver'), settings.get('driver_priority')];
  if (override) return driversFor(override);
  const isSystems = system !== undefined && (driver ?? priority)?.path === system.path;
  // Every distribution says this, whatever the machine can do.
  if (isSystems && system.path.startsWith('/usr/') && driver?.text() === 'overlay') return undefined;
  const isForRoot = isSystems && rootless;
  if (driver && !isForRoot) return driversFor(driver);
  const listed = driver ? [driver] : priority?.list();
  return listed && driversOrDefaults(listed).filter((name) => !isForRoot || !POOL_DRIVERS.includes(name));
}

/** Reads storage.conf as podman would for this user. The library reads no such file unless this is called. */
export function readStorageConfig(options: StorageConfigOptions = {}): Promise<StorageConfig> {
  return operation('readStorageConfig', async () => {
    checkOptions('readStorageConfig', options);
    const { driver, onWarning } = options;
    const user = rootlessUser();
    const rootless = user !== undefined;
    const { main, system, all } = await findFiles(
      options.file === undefined ? undefined : expectPath('options.file', options.file),
      rootless,
    );
    const document = await import('./document.js');
    const settingsIn = (file: ConfigFile): Setting[] =>
      document
        .readSettings(file.bytes, file.path)
        .filter(({ key }) => !(rootless && file === system && ROOT_KEYS.includes(key)));
    const settings = new Settings(document.mergeSettings(all.flatMap(settingsIn)));
    const [graph, runRoot] = [graphRootOf(settings, user), settings.get('runroot')];
    // Releases that read no drop-ins made the repository where the main file says, and it must still be found.
    const byMainFile = () => graphRootOf(new Settings(document.mergeSettings(main ? settingsIn(main) : [])), user);
    const paths = [graph, ...(all.at(-1) === main ? [] : [byMainFile()])].map((each) => join(each, 'overmount'));

    const named = process.env.STORAGE_DRIVER;
    const override = named ? new document.Setting('STORAGE_DRIVER', named, 'the environment', undefined) : undefined;
    if (driver) settings.get('driver', 'driver_priority');
    if (process.env.STORAGE_OPTS) onWarning?.('STORAGE_OPTS is ignored; put those options in storage.conf');
    const [overlay, { vfs, btrfs }] = [overlayOptions(settings), copyingOptions(settings)];
    const listed = (settings.get('options.additionalimagestores')?.list() ?? []).map((each) => pathOf(each, user));
    const preferred = driver ? undefined : preferredDrivers(settings, system, rootless, override);
    const result: RepositoryOptions = {
      driver,
      onWarning,
      preferredDrivers: preferred,
      runRoot: runRoot ? pathOf(runRoot, user) : defaultRunRoot(rootless),
      additionalStores: existsSync(join(graph, 'overlay-images')) ? [graph, ...listed] : listed,
      allowVolatile: !settings.get('options.disable-volatile')?.boolean(),
      partialPulls: settings.get('options.pull_options.enable_partial_images')?.boolean(),
      idPool: idPoolOptions(settings),
      ...(await mappingOptions(settings)),
      overlay,
      vfs,
      btrfs,
      ...poolOptions(settings, driver ? [driver.replace('devicemapper', 'devmapper')] : (preferred ?? []), onWarning),
    };
    for (const warning of settings.unused.map(warningAbout)) if (warning) onWarning?.(warning);
    return { path: paths.find(existsSync) ?? join(graph, 'overmount'), options: result, file: main?.path };
  });
}
