// Opens a repository's directory, making it one if it is new.
import { existsSync } from 'node:fs';
import { chmod, mkdir, readdir, realpath } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Driver } from '../drivers/driver.js';
import { OvermountError } from '../errors.js';
import type { Limits } from '../limits.js';
import { removeTree } from '../sys/batch.js';
import { quote } from '../text.js';
import { isDamage, readRecord } from './record-file.js';
import { KINDS, Store } from './store.js';

export const FORMAT_VERSION = 1;
export const DRIVER_NAMES = ['overlay', 'erofs', 'virtual'] as const;
export type DriverName = (typeof DRIVER_NAMES)[number];

/** Only the one that a repository uses is loaded. */
const DRIVERS: Record<DriverName, () => Promise<{ createDriver(root: string): Driver }>> = {
  overlay: () => import('../drivers/overlay.js'),
  erofs: () => import('../drivers/erofs/index.js'),
  virtual: () => import('../drivers/virtual.js'),
};
const FORMAT_FILE = 'format.json';
const FOLDERS = ['tmp', 'empty', 'holds', 'mount', 'names', 'refs', ...KINDS.map((kind) => `${kind}s`)];

interface Format {
  version: unknown;
  driver: DriverName;
  virtual: boolean;
}

export interface StoreSettings {
  driver: DriverName | undefined;
  durable: boolean;
  limits: Limits;
}

function refuse(root: string, problem: string): OvermountError {
  return new OvermountError('INVALID_REPOSITORY', `${quote(root)} ${problem}`, { path: root });
}

async function readFormat(root: string, wanted: DriverName | undefined): Promise<Driver | undefined> {
  const format = await readRecord<Format>(join(root, FORMAT_FILE), (record) => 'version' in record).catch((error) => {
    if (!isDamage(error)) throw error;
    const example = JSON.stringify({ version: FORMAT_VERSION, driver: 'overlay', virtual: false });
    throw refuse(root, `has a damaged ${FORMAT_FILE}; restore it, with the driver that it had, as in ${example}`);
  });
  if (!format) return undefined;
  if (format.version !== FORMAT_VERSION) {
    const version = JSON.stringify(format.version);
    throw refuse(root, `has format version ${version}, and this overmount reads version ${FORMAT_VERSION}; upgrade it`);
  }
  if (!DRIVER_NAMES.includes(format.driver)) throw refuse(root, `uses the unknown driver ${quote(`${format.driver}`)}`);
  if (wanted !== undefined && wanted !== format.driver) {
    throw refuse(root, `uses the ${format.driver} driver, not ${wanted}; choose another directory`);
  }
  const driver = (await DRIVERS[format.driver]()).createDriver(root);
  await driver.checkFilesystem();
  return driver;
}

async function initialize(store: Store): Promise<void> {
  const { root, driver } = store;
  // It is about to be made private, which must not happen to a directory that someone uses for something else.
  // What an interrupted run of this function left is fine: empty folders, and with all of them a file in tmp/.
  const entries = (await readdir(root, { withFileTypes: true })).filter(({ name }) => name !== 'lost+found');
  for (const entry of entries) {
    const ours = entry.isDirectory() && FOLDERS.includes(entry.name);
    if (ours && entry.name === 'tmp' && entries.length === FOLDERS.length) continue;
    if (ours && (await readdir(join(root, entry.name))).length === 0) continue;
    throw refuse(root, `is not a repository, and holds ${quote(entry.name)}; choose an empty or new directory`);
  }
  driver.checkPrivilege();
  await driver.checkFilesystem();
  await chmod(root, 0o700);
  for (const folder of FOLDERS) await mkdir(join(root, folder), { recursive: true, mode: 0o700 });
  if (driver.probe) {
    const scratch = store.temporaryPath();
    await mkdir(scratch);
    await driver.probe(scratch).finally(() => removeTree(scratch));
  }
  await store.sync(root);
  const format: Format = {
    version: FORMAT_VERSION,
    driver: driver.name as DriverName,
    virtual: driver.name === 'virtual',
  };
  await store.replaceFile(join(root, FORMAT_FILE), `${JSON.stringify(format)}\n`);
}

export async function openStore(path: string, { driver, durable, limits }: StoreSettings): Promise<Store> {
  const first = await mkdir(path, { recursive: true });
  const root = await realpath(path);
  const storeWith = (chosen: Driver): Store => new Store(root, chosen, durable, limits);
  const recorded = await readFormat(root, driver);
  if (recorded) {
    const opened = storeWith(recorded);
    // Some backups and cleaners drop empty directories.
    for (const folder of FOLDERS.map((name) => join(root, name)))
      if (!existsSync(folder)) await opened.makeDirectory(folder);
    await opened.settled();
    return opened;
  }
  const store = storeWith((await DRIVERS[driver ?? 'overlay']()).createDriver(root));
  return store.locked(async () => {
    const raced = await readFormat(root, driver);
    if (raced) return storeWith(raced);
    await initialize(store);
    const top = first === undefined ? root : dirname(await realpath(first));
    for (let made = root; made.length > top.length; made = dirname(made)) await store.sync(dirname(made));
    return store;
  });
}
