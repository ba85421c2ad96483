// What each key of storage.conf becomes. docs/configuration.md has the same as a table.

import { parseIdRanges } from '../common/notation.js';
import { quote } from '../common/text.js';
import {
  ABSENT_DRIVERS,
  DEFAULT_DRIVERS,
  type DriverName,
  expectDriver,
  expectMapping,
  type OverlayOptions,
  parseMountOptions,
} from '../drivers/index.js';
import { expectIdPool, type IdPool } from '../store/internal.js';
import { mapSpans, subordinateIds } from '../sys/process/subordinate.js';
import type { IdRange } from '../sys/process/user-namespace.js';
import type { Setting } from './document.js';

/** Hands out a file's settings by key, and knows which nobody has asked for. */
export class Settings {
  readonly #left: Map<string, Setting>;
  readonly #all: Map<string, Setting>;

  constructor(settings: readonly Setting[]) {
    this.#all = new Map(settings.map((setting) => [setting.key, setting]));
    this.#left = new Map(this.#all);
  }

  /** The first of these keys, beneath `storage.`, that is set. */
  get(...keys: string[]): Setting | undefined {
    for (const key of keys) this.#left.delete(`storage.${key}`);
    return keys.map((key) => this.#all.get(`storage.${key}`)).find(Boolean);
  }

  /** Older files have a driver's options in `storage.options` itself. */
  ofDriver(driver: string, key: string): Setting | undefined {
    return this.get(`options.${driver}.${key}`, `options.${key}`);
  }

  get unused(): Setting[] {
    return [...this.#left.values()];
  }
}

/** The drivers to try for one that a file names. As podman does, overlay falls back on fuse-overlayfs. */
export function driversFor(setting: Setting): DriverName[] {
  const name = setting.text().replace(/^overlay2$/, 'overlay');
  const driver = setting.checked(() => expectDriver('the driver', name));
  return driver === 'overlay' ? [driver, 'fuse-overlayfs'] : [driver];
}

/** Those of several that exist here, and then the usual ones. */
export function driversOrDefaults(settings: readonly Setting[]): DriverName[] {
  const present = settings.filter((setting) => !ABSENT_DRIVERS.includes(setting.text()));
  return [...new Set([...present.flatMap(driversFor), ...DEFAULT_DRIVERS])];
}

function forceMaskOf(setting: Setting): number {
  const { value } = setting;
  const text =
    typeof value === 'number'
      ? value.toString(8)
      : setting
          .text()
          .replace(/^shared$/, '755')
          .replace(/^private$/, '700');
  if (!/^0*[0-7]{1,3}$/.test(text)) throw setting.expected('"shared", "private" or an octal mode up to "0777"');
  return Number.parseInt(text, 8);
}

export function mountOptionsOf(setting: Setting): string[] {
  const words = setting
    .text()
    .split(',')
    .map((word) => word.trim())
    .filter(Boolean);
  setting.checked(() => parseMountOptions(words));
  return words;
}

export function overlayOptions(settings: Settings): OverlayOptions {
  const get = (key: string): Setting | undefined => settings.ofDriver('overlay', key);
  const [mask, mountopt, skip] = [get('force_mask'), get('mountopt'), get('skip_mount_home')];
  const mountProgram = get('mount_program')?.text();
  const forceMask = (mask && forceMaskOf(mask)) || undefined;
  if (mask && forceMask && !mountProgram)
    throw mask.error('it needs mount_program, since the kernel would show the masked modes');
  return {
    mountProgram,
    forceMask,
    mountOptions: mountopt && mountOptionsOf(mountopt),
    privateMounts: skip && !skip.boolean(),
    ignoreChownErrors: get('ignore_chown_errors')?.boolean(),
    size: get('size')?.size(),
    inodes: settings.get('options.overlay.inodes')?.count(),
  };
}

export function copyingOptions(settings: Settings) {
  const [size, minSpace] = [settings.ofDriver('btrfs', 'size'), settings.get('options.btrfs.min_space')?.size()];
  if (size?.size() && size.size() < (minSpace ?? 0)) throw size.error('it is smaller than min_space');
  return {
    vfs: { ignoreChownErrors: settings.ofDriver('vfs', 'ignore_chown_errors')?.boolean() },
    btrfs: { size: size?.size(), minSpace, ignoreChownErrors: settings.get('options.ignore_chown_errors')?.boolean() },
  };
}

async function rangesOf(
  kind: 'uid' | 'gid',
  numbers: Setting | undefined,
  owner: Setting | undefined,
): Promise<IdRange[] | undefined> {
  const setting = numbers ?? owner;
  if (!setting) return undefined;
  const ranges = numbers ? parseIdRanges(numbers.text()) : mapSpans(await subordinateIds(kind, setting.text()));
  if (!ranges) throw setting.expected('CONTAINER:HOST:SIZE, such as 0:100000:65536');
  if (ranges.length === 0) throw setting.error(`/etc/sub${kind} has no range for ${quote(setting.text())}`);
  setting.checked(() => expectMapping({ uidMap: [], gidMap: [], [`${kind}Map`]: ranges }));
  return ranges;
}

export const IDENTITY_KEYS = ['remap-uids', 'remap-gids', 'remap-user', 'remap-group'].map((key) => `options.${key}`);

/** Either of a pair serves for both. */
export async function mappingOptions(settings: Settings) {
  const [uids, gids, user, group] = IDENTITY_KEYS.map((key) => settings.get(key));
  if ((uids ?? gids) && (user ?? group)) {
    throw ((user ?? group) as Setting).error('it cannot stand beside remap-uids or remap-gids; keep one kind');
  }
  return {
    uidMap: await rangesOf('uid', uids ?? gids, user ?? group),
    gidMap: await rangesOf('gid', gids ?? uids, group ?? user),
  };
}

export function idPoolOptions(settings: Settings): IdPool {
  const [min, max] = ['min', 'max'].map((bound) => settings.get(`options.auto-userns-${bound}-size`));
  const pool = {
    user: settings.get('options.root-auto-userns-user')?.text(),
    minSize: min?.count() || undefined,
    maxSize: max?.count() || undefined,
  };
  if (max && (pool.maxSize ?? Infinity) < (pool.minSize ?? 0))
    throw max.error('it is smaller than auto-userns-min-size');
  return expectIdPool(pool);
}

/** What to say of a key that nothing has used. Nothing, for those that only tune how podman pulls. */
export function warningAbout(setting: Setting): string | undefined {
  if (setting.key.startsWith('storage.options.aufs.'))
    return setting.say('ignored, since overmount has no aufs driver');
  if (setting.key.startsWith('storage.options.pull_options.') || `${setting.value}` === 'false') {
    if (/\.(pull_options\..*|transient_store|use_composefs)$/.test(setting.key)) return undefined;
  }
  const isPodmans = /\.(imagestore|transient_store|additionallayerstores|use_composefs|sync)$/.test(setting.key);
  return setting.say(isPodmans ? 'ignored, since only podman has this' : 'unknown key, ignored');
}
