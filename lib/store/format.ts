// Opens a repository's directory, making it one if it is new.

import { existsSync } from 'node:fs';
import { chmod, mkdir, readdir, realpath, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { normalizeError, OvermountError } from '../common/errors.js';
import { NO_LIMITS } from '../common/limits.js';
import { quote } from '../common/text.js';
import {
  DEFAULT_DRIVERS,
  DRIVER_NAMES,
  type DriverName,
  idsOfProcess,
  isMapping,
  isPoolRecord,
  isRootless,
  lacksOfProcess,
  loadDriver,
  type Mapping,
  POOL_DRIVERS,
  type PoolRecord,
} from '../drivers/index.js';
import { Lock } from '../sys/files/lock.js';
import { removeTree } from '../sys/io/batch.js';
import { JOBS } from './lazy/job-files.js';
import { isDamage, readRecord } from './records/record-file.js';
import { KINDS } from './records/schema.js';
import { Store, type StoreSettings } from './store.js';

export const FORMAT_VERSION = 1;
/** A repository has this version while it has provisional layers, which older releases must not take for sealed ones. */
export const LAZY_VERSION = 2;
export const FORMAT_FILE = 'format.json';
/** The folders that are read when this repository is someone's additional store. */
const READ_BY_OTHERS = ['layers', 'images', 'names', 'refs'];
const FOLDERS = ['tmp', 'empty', 'holds', 'mount', 'names', 'refs', ...KINDS.map((kind) => `${kind}s`)];

/** What decides the form of the files, and so cannot change. */
interface Format {
  version: unknown;
  driver: DriverName;
  virtual: boolean;
  rootless?: true | undefined;
  lacks?: string[] | undefined;
  ids?: Mapping | undefined;
  forceMask?: number | undefined;
  pool?: PoolRecord | undefined;
  /** Why the drivers that came first were passed over. */
  fallback?: string | undefined;
}

export interface DriverChoice {
  /** The driver that the repository must have. */
  driver: DriverName | undefined;
  /** For a new repository, best first. */
  preferred: readonly DriverName[] | undefined;
  /** Called with the reason if a new repository does not get the first preferred driver. */
  onFallback?: (driver: DriverName, reason: string) => void;
}

function refuse(root: string, problem: string): OvermountError {
  return new OvermountError('INVALID_REPOSITORY', `${quote(root)} ${problem}`, { path: root });
}

async function readFormat(root: string): Promise<Format | undefined> {
  const isValid = ({ version, forceMask = 0, lacks = [], ids }: Record<string, unknown>) =>
    version !== undefined &&
    Number.isInteger(forceMask) &&
    Array.isArray(lacks) &&
    (ids === undefined || isMapping(ids));
  const format = await readRecord<Format>(join(root, FORMAT_FILE), isValid).catch((error) => {
    if (!isDamage(error)) throw error;
    const example = JSON.stringify({ version: FORMAT_VERSION, driver: 'overlay', virtual: false });
    throw refuse(root, `has a damaged ${FORMAT_FILE}; restore it, with the driver that it had, as in ${example}`);
  });
  if (!format) return undefined;
  if (format.version !== FORMAT_VERSION && format.version !== LAZY_VERSION) {
    const version = JSON.stringify(format.version);
    throw refuse(root, `has format version ${version}, and this overmount reads up to ${LAZY_VERSION}; upgrade it`);
  }
  if (!DRIVER_NAMES.includes(format.driver)) throw refuse(root, `uses the unknown driver ${quote(`${format.driver}`)}`);
  if (POOL_DRIVERS.includes(format.driver) && !isPoolRecord(format.pool, format.driver))
    throw refuse(root, `has a ${FORMAT_FILE} that no longer names its pool; restore it`);
  return format;
}

async function storeWith(
  root: string,
  { driver, rootless, lacks = [], ids, forceMask, pool }: Format,
  settings: StoreSettings,
): Promise<Store> {
  // Every driver's mounts heed the overlay table's privateMounts.
  const { privateMounts = settings.options.overlay?.privateMounts } = (driver === 'zfs' && settings.options.zfs) || {};
  const options = { ...settings.options, overlay: { ...settings.options.overlay, forceMask, privateMounts } };
  const { createDriver } = await loadDriver(driver);
  return new Store(root, { ...settings, options }, { rootless: rootless === true, lacks, ids }, (context) =>
    createDriver(context, pool),
  );
}

/** Why a repository has another driver than the first that was tried, if it has. */
export async function fallbackOf(root: string): Promise<string | undefined> {
  const { fallback } = (await readFormat(root)) ?? {};
  return typeof fallback === 'string' ? fallback : undefined;
}

export async function versionOf(store: Store): Promise<number> {
  return ((await readFormat(store.root))?.version ?? FORMAT_VERSION) as number;
}

/** Call it with the store's lock held. */
export async function setVersion(store: Store, version: number): Promise<void> {
  const format = await readFormat(store.root);
  if (format && format.version !== version)
    await store.replaceFile(join(store.root, FORMAT_FILE), `${JSON.stringify({ ...format, version })}\n`);
}

export const hasLazyPulls = (store: Store): boolean => existsSync(store.path(JOBS));

/** Opens a store without creating or checking anything. Undefined if `root` is not a repository. */
export async function readStore(root: string, { durable = false } = {}): Promise<Store | undefined> {
  const format = await readFormat(root);
  return format && storeWith(root, format, { durable, limits: NO_LIMITS, options: {} });
}

/** With a mount program, "overlay" means the driver that uses one. */
const resolveDriver = (name: DriverName, { options }: StoreSettings): DriverName =>
  name === 'overlay' && options.overlay?.mountProgram !== undefined ? 'fuse-overlayfs' : name;

async function openExisting(root: string, format: Format, wanted: DriverName | undefined, settings: StoreSettings) {
  if (wanted !== undefined && wanted !== format.driver && resolveDriver(wanted, settings) !== format.driver) {
    throw refuse(root, `uses the ${format.driver} driver, not ${wanted}; choose another directory`);
  }
  const { forceMask = format.forceMask, mountProgram } = settings.options.overlay ?? {};
  if (format.driver === 'overlay' && mountProgram !== undefined) {
    throw refuse(
      root,
      "was made for the kernel's overlay, whose layers a mount program may misread; unset mount_program, or choose another directory",
    );
  }
  if (format.driver.includes('overlay') && forceMask !== format.forceMask) {
    const had = format.forceMask === undefined ? 'no force_mask' : `the force_mask 0${format.forceMask.toString(8)}`;
    throw refuse(root, `was made with ${had}, which cannot change; choose another directory`);
  }
  const store = await storeWith(root, format, settings);
  await store.driver.checkFilesystem();
  if (format.pool && format.pool.root !== root) await noteMove(store, format, format.pool);
  return store;
}

/** Records that a repository has moved. A copy is refused, since it would share and destroy the original's volumes. */
async function noteMove(store: Store, format: Format, pool: PoolRecord): Promise<void> {
  const { root } = store;
  const original = await readFormat(pool.root).catch(() => undefined);
  if (original?.pool?.owner !== pool.owner) {
    const text = `${JSON.stringify({ ...format, pool: { ...pool, root } })}\n`;
    return store.locked(() => store.replaceFile(join(root, FORMAT_FILE), text));
  }
  const [ours, theirs] = await Promise.all([stat(root), stat(pool.root)]);
  if (ours.dev === theirs.dev && ours.ino === theirs.ino) return;
  throw refuse(
    root,
    `is a copy of ${quote(pool.root)}, whose volumes it would share; use that one, or save and load its images`,
  );
}

/** Destroys a repository's volumes. Call it before deleting the directory. */
export async function destroyVolumes(root: string): Promise<void> {
  const format = await readFormat(root).catch(() => undefined);
  if (format?.pool?.root === root) await (await readStore(root))?.driver.volumes?.destroyAll();
}

/** Refuses a directory that is used for something else, since it is about to be made private. */
async function checkEmpty(root: string): Promise<void> {
  // What an interrupted start left is fine: empty folders, and with all of them something in tmp/.
  const entries = (await readdir(root, { withFileTypes: true })).filter(({ name }) => name !== 'lost+found');
  for (const entry of entries) {
    const ours = entry.isDirectory() && FOLDERS.includes(entry.name);
    if (ours && entry.name === 'tmp' && entries.length === FOLDERS.length) continue;
    if (ours && (await readdir(join(root, entry.name))).length === 0) continue;
    throw refuse(root, `is not a repository, and holds ${quote(entry.name)}; choose an empty or new directory`);
  }
}

const modeOf = (store: Store, folder: string): number =>
  READ_BY_OTHERS.includes(folder) ? store.modes.directory : 0o700;

async function initialize(
  root: string,
  driver: DriverName,
  settings: StoreSettings,
  fallback?: string,
): Promise<Store> {
  const forceMask = driver.includes('overlay') ? settings.options.overlay?.forceMask : undefined;
  if (driver === 'overlay' && forceMask !== undefined) {
    throw new OvermountError(
      'INVALID_CONFIG',
      'force_mask needs mount_program: the kernel would show the masked modes',
    );
  }
  const virtual = driver === 'virtual';
  const lacks = virtual ? [] : lacksOfProcess();
  const format: Format = {
    version: FORMAT_VERSION,
    driver,
    virtual,
    rootless: (!virtual && isRootless()) || undefined,
    lacks: lacks.length > 0 ? lacks : undefined,
    ids: virtual ? undefined : idsOfProcess(),
    forceMask,
    pool: await (await loadDriver(driver)).choosePool?.(root, settings.options),
    fallback,
  };
  const store = await storeWith(root, format, settings);
  store.driver.checkPrivilege();
  await store.driver.checkFilesystem();
  await chmod(root, 0o700);
  for (const folder of FOLDERS) await mkdir(join(root, folder), { recursive: true, mode: 0o700 });
  const { overlays } = store.driver;
  if (overlays) {
    const scratch = store.temporaryPath();
    await mkdir(scratch);
    await store.alreadyLocked(() => overlays.probe(scratch)).finally(() => removeTree(scratch));
  }
  for (const folder of ['', ...READ_BY_OTHERS]) await chmod(join(root, folder), store.modes.directory);
  await store.sync(root);
  await store.replaceFile(join(root, FORMAT_FILE), `${JSON.stringify(format)}\n`);
  return store;
}

/** Creates a repository with the first driver that works. If none does, it throws the first driver's error. */
async function create(root: string, choice: DriverChoice, settings: StoreSettings) {
  const { driver, preferred = DEFAULT_DRIVERS } = choice;
  await checkEmpty(root);
  const { mountProgram, forceMask, size, inodes } = settings.options.overlay ?? {};
  const needsOverlay = Boolean(mountProgram || forceMask || size || inodes);
  let failure: unknown;
  const reasons: string[] = [];
  for (const name of new Set((driver ? [driver] : preferred).map((each) => resolveDriver(each, settings)))) {
    // These drivers would silently ignore the overlay options.
    if (failure && needsOverlay && ['vfs', 'btrfs', ...POOL_DRIVERS].includes(name)) continue;
    try {
      const fallback = reasons.join('; ') || undefined;
      const store = await initialize(root, name, settings, fallback);
      if (fallback) choice.onFallback?.(name, fallback);
      return store;
    } catch (error) {
      const reason = normalizeError(error);
      if (!(reason instanceof OvermountError) || reason.code === 'INVALID_CONFIG') throw reason;
      failure ??= reason;
      // Without privilege, each driver that mounts has the same long advice.
      const isRepeated = [failure as OvermountError, reason].every(({ code }) => code === 'PRIVILEGE_REQUIRED');
      if (reason === failure || !isRepeated) reasons.push(`not ${name}: ${reason.message}`);
    }
  }
  throw failure;
}

export async function openStore(path: string, choice: DriverChoice, settings: StoreSettings): Promise<Store> {
  const first = await mkdir(path, { recursive: true });
  const root = await realpath(path);
  let format = await readFormat(root);
  if (!format) {
    using _lock = await Lock.acquire(root);
    format = await readFormat(root);
    if (!format) {
      const store = await create(root, choice, settings);
      const top = first === undefined ? root : dirname(await realpath(first));
      for (let made = root; made.length > top.length; made = dirname(made)) await store.sync(dirname(made));
      return store;
    }
  }
  const store = await openExisting(root, format, choice.driver, settings);
  // Some backups and cleaners drop empty directories.
  for (const folder of FOLDERS)
    if (!existsSync(join(root, folder))) await store.makeDirectory(join(root, folder), modeOf(store, folder));
  await store.settled();
  const { driver } = format;
  const isPreferred = (name: DriverName) => name === driver || (name === 'overlay' && driver === 'fuse-overlayfs');
  if (!choice.driver && choice.preferred && !choice.preferred.some(isPreferred))
    settings.onWarning?.(`${quote(root)} keeps the ${driver} driver that it was made with, not ${choice.preferred[0]}`);
  return store;
}
