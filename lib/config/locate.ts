// Which storage.conf counts, and where things go if it does not say.
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { ifExists, inContext } from '../common/errors.js';
import { quote } from '../common/text.js';
import type { Setting } from './document.js';

export interface ConfigFile {
  path: string;
  bytes: Buffer;
  /** `own` was named, or is in the user's home. */
  origin: 'own' | 'administrator' | 'distribution';
}

/** The XDG specification has a relative path ignored. */
export function xdg(name: string): string | undefined {
  const value = process.env[`XDG_${name}`];
  return value && isAbsolute(value) ? value : undefined;
}

/** The first that exists counts alone. One that is named must exist. */
export async function findConfigFile(given: string | undefined, rootless: boolean): Promise<ConfigFile | undefined> {
  const named = given ?? (process.env.CONTAINERS_STORAGE_CONF || undefined);
  if (named !== undefined) {
    const context = given === undefined ? 'CONTAINERS_STORAGE_CONF' : `the configuration ${quote(named)}`;
    const bytes = await readFile(named).catch((error) => Promise.reject(inContext(error, context)));
    return { path: resolve(named), bytes, origin: 'own' };
  }
  const places = [
    ['/etc', 'administrator'],
    ['/usr/share', 'distribution'],
  ] as [string, ConfigFile['origin']][];
  if (rootless) places.unshift([xdg('CONFIG_HOME') ?? join(homedir(), '.config'), 'own']);
  for (const [folder, origin] of places) {
    const path = join(folder, 'containers/storage.conf');
    const bytes = await ifExists(readFile(path));
    if (bytes) return { path, bytes, origin };
  }
  return undefined;
}

export function defaultGraphRoot(rootless: boolean): string {
  return join(rootless ? (xdg('DATA_HOME') ?? join(homedir(), '.local/share')) : '/var/lib', 'containers/storage');
}

export function defaultRunRoot(rootless: boolean): string | undefined {
  const runtime = xdg('RUNTIME_DIR');
  return rootless ? runtime && join(runtime, 'containers') : '/run/containers/storage';
}

/** With `$NAME` and `${NAME}` filled in. One that is unset is an error, since the rest would name some other place. */
export function pathOf(setting: Setting, user: number | undefined): string {
  const path = setting.text().replace(/\$(?:(\w+)|\{(\w+)\})/g, (_, bare, braced) => {
    const name: string = bare ?? braced;
    const value = name === 'UID' ? `${user ?? 0}` : name === 'HOME' ? homedir() : process.env[name];
    if (typeof value !== 'string' || value === '') throw setting.error(`the variable ${name} is not set`);
    return value;
  });
  if (!isAbsolute(path)) throw setting.expected('an absolute path, which may begin with $HOME');
  return resolve(path);
}
