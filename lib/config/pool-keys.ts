// What the keys of storage.conf's zfs and thinpool tables become.
import { type DriverOptions, expectDriverOptions } from '../drivers/index.js';
import type { Setting } from './document.js';
import { mountOptionsOf, type Settings } from './keys.js';

type Read = (setting: Setting) => unknown;

const text: Read = (setting) => setting.text();
const size: Read = (setting) => setting.size();
const count: Read = (setting) => setting.count();
const boolean: Read = (setting) => setting.boolean();

const percent: Read = (setting) => {
  const [, digits] = /^\s*(\d{1,3})\s*%?\s*$/.exec(typeof setting.value === 'object' ? '' : `${setting.value}`) ?? [];
  if (digits === undefined) throw setting.expected('a whole percentage, such as "10%"');
  return Number(digits);
};

const words: Read = (setting) =>
  Array.isArray(setting.value) ? setting.list().map(text) : setting.text().split(/\s+/);

const noLog: Read = (setting) => {
  if (setting.count() === 0) return undefined;
  throw setting.error("only 0 works, since overmount keeps no log; each error repeats dmsetup's own words");
};

/** For each key, its option and how it is read. */
const TABLES: Record<'zfs' | 'devmapper', Record<string, [option: string, read: Read]>> = {
  zfs: {
    fsname: ['fsname', text],
    mountopt: ['mountOptions', mountOptionsOf],
    size: ['size', size],
    skip_mount_home: ['privateMounts', (setting) => !setting.boolean()],
  },
  devmapper: {
    autoextend_percent: ['autoextendPercent', percent],
    autoextend_threshold: ['autoextendThreshold', percent],
    basesize: ['baseSize', size],
    blocksize: ['blockSize', size],
    directlvm_device: ['directlvmDevice', text],
    directlvm_device_force: ['directlvmDeviceForce', boolean],
    fs: ['filesystem', text],
    log_level: ['', noLog],
    metadata_size: ['metadataSize', size],
    min_free_space: ['minFreeSpace', percent],
    mkfsarg: ['mkfsArgs', words],
    mountopt: ['mountOptions', mountOptionsOf],
    size: ['size', size],
    thinpooldev: ['pool', text],
    use_deferred_deletion: ['deferredDeletion', boolean],
    use_deferred_removal: ['deferredRemoval', boolean],
    xfs_nospace_max_retries: ['xfsNospaceMaxRetries', count],
  },
};

/** Older files have these in `storage.options` itself, where they are for whichever driver is in use. */
const SHARED = ['mountopt', 'size', 'skip_mount_home'];

/**
 * A bad value is an error for a driver that is `wanted`. For another it is a warning, and its whole table is left out,
 * since what remains might mean something else.
 */
export function poolOptions(
  settings: Settings,
  wanted: readonly string[],
  warn: ((message: string) => void) | undefined,
): Pick<DriverOptions, 'zfs' | 'devmapper'> {
  const options: Record<string, Record<string, unknown>> = {};
  for (const [driver, keys] of Object.entries(TABLES)) {
    const [table, isWanted] = [driver === 'zfs' ? driver : 'thinpool', wanted.includes(driver)];
    const given = Object.entries(keys).flatMap(([key, [option, read]]) => {
      const setting =
        isWanted && SHARED.includes(key) ? settings.ofDriver(table, key) : settings.get(`options.${table}.${key}`);
      return setting ? [{ setting, option, read }] : [];
    });
    try {
      for (const { setting, option, read } of given) {
        const value = read(setting);
        if (value !== undefined) options[driver] = { ...options[driver], [option]: value };
        setting.checked(() => expectDriverOptions(options));
      }
    } catch (error) {
      if (isWanted) throw error;
      delete options[driver];
      warn?.(`${(error as Error).message}; the table is ignored`);
    }
  }
  return options;
}
