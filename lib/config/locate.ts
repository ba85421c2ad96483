// Finds and reads configuration files by podman 6's rules, and says where things go if storage.conf does not.
import { createReadStream } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { ifExists, inContext, normalizeError, OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { xdg } from '../sys/files/config-dirs.js';
import type { Setting } from './document.js';

const MAX_BYTES = 2 ** 20;

export interface ConfigFile {
  path: string;
  bytes: Buffer;
}

/** `context` begins the message of a failure. */
export async function readConfigFile(name: string, context: string): Promise<ConfigFile> {
  const path = resolve(name);
  const bytes = await buffer(createReadStream(path, { end: MAX_BYTES })).catch((error) =>
    Promise.reject(inContext(normalizeError(error, path), context)),
  );
  if (bytes.length <= MAX_BYTES) return { path, bytes };
  throw new OvermountError('INVALID_CONFIG', `${quote(path)} is over the limit of ${MAX_BYTES} bytes`, { path });
}

/** Reads the file that an environment variable names, if it is set. That file must exist. */
export async function fileNamedBy(variable: string): Promise<ConfigFile | undefined> {
  const path = process.env[variable];
  return path ? readConfigFile(path, variable) : undefined;
}

/** Reads `name` from the first directory that has it. A file that cannot be read is an error, and is not passed over. */
export async function firstFile(dirs: readonly string[], name: string): Promise<ConfigFile | undefined> {
  for (const dir of dirs) {
    const file = await ifExists(readConfigFile(join(dir, name), name));
    if (file) return file;
  }
  return undefined;
}

/**
 * Reads the drop-ins of all of `dirs`, in one order by file name. A file hides those of its name in later directories,
 * even if it is a symlink to /dev/null or to nothing.
 */
export async function readDropIns(dirs: readonly string[], extension: string): Promise<ConfigFile[]> {
  const paths = new Map<string, string>();
  for (const dir of dirs)
    for (const name of (await ifExists(readdir(dir))) ?? []) {
      const path = join(dir, name);
      if (name.endsWith(extension) && !paths.has(name) && !(await ifExists(stat(path)))?.isDirectory())
        paths.set(name, path);
    }
  const files: ConfigFile[] = [];
  for (const name of [...paths.keys()].sort()) {
    const file = await ifExists(readConfigFile(paths.get(name) as string, 'a drop-in'));
    if (file) files.push(file);
  }
  return files;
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
