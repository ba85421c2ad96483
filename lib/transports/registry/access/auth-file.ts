// The files in which podman and Docker keep credentials. No message here quotes a file's text.
import { existsSync, lstatSync, mkdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { homedir, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { ifExists } from '../../../common/errors.js';
import { checkJsonLimits, isObject, type JsonObject } from '../../../common/json.js';
import { quote } from '../../../common/text.js';
import { decodeTextFile } from '../../../common/text-file.js';
import { canonicalRegistry } from '../../../oci/reference.js';
import { rootlessUser } from '../../../sys/process/unshare.js';
import { invalidCredentials } from '../options.js';

/** Among credential helpers, this stands for the auth files. */
export const AUTH_FILES = 'containers-auth.json';

export const describeAuthFile = (path: string): string => `the auth file ${quote(path)}`;

/** Anyone can make a directory of this name in /tmp, to read a password or to plant one. */
function isPrivateDirectory(path: string): boolean {
  const stats = existsSync(path) ? lstatSync(path) : undefined;
  return !!stats?.isDirectory() && stats.uid === process.geteuid?.() && (stats.mode & 0o722) === 0o700;
}

const temporaryRuntimeDir = (user: number): string => join(tmpdir(), `storage-run-${user}`);

/**
 * Where a login may be kept until the next reboot. Without `XDG_RUNTIME_DIR`, root and skopeo use /run/containers/UID,
 * and rootless podman uses /run/user/UID or else a directory in /tmp.
 */
function runtimeAuthFiles(): string[] {
  const [{ XDG_RUNTIME_DIR }, user] = [process.env, rootlessUser()];
  if (XDG_RUNTIME_DIR) return [join(XDG_RUNTIME_DIR, 'containers/auth.json')];
  if (user === undefined) return ['/run/containers/0/auth.json'];
  const dirs = [`/run/user/${user}`, temporaryRuntimeDir(user)].filter(isPrivateDirectory);
  const skopeos = [`/run/containers/${user}/auth.json`].filter((path) => existsSync(dirname(path)));
  return [...dirs.map((dir) => join(dir, 'containers/auth.json')), ...skopeos];
}

/** The files from which `logout` removes credentials. */
export function loginFiles(): string[] {
  return process.env.REGISTRY_AUTH_FILE ? [process.env.REGISTRY_AUTH_FILE] : runtimeAuthFiles();
}

/** The file that `login` writes. This makes the directory in /tmp, if there is no other. */
export function fileForLogin(): string {
  const dir = temporaryRuntimeDir(rootlessUser() ?? 0);
  if (loginFiles().length === 0) mkdirSync(dir, { recursive: true, mode: 0o700 });
  const [path] = loginFiles();
  if (path) return path;
  throw invalidCredentials(`${quote(dir)} is not yours alone; set XDG_RUNTIME_DIR or REGISTRY_AUTH_FILE`);
}

/** Docker's first format, which holds what later files have under `auths`. */
export const legacyAuthFile = (): string => join(homedir(), '.dockercfg');

/** In the order of reading. */
export function usualAuthFiles(): string[] {
  const { REGISTRY_AUTH_FILE, XDG_CONFIG_HOME, DOCKER_CONFIG } = process.env;
  if (REGISTRY_AUTH_FILE) return [REGISTRY_AUTH_FILE];
  return [
    ...runtimeAuthFiles(),
    join(XDG_CONFIG_HOME || join(homedir(), '.config'), 'containers/auth.json'),
    join(DOCKER_CONFIG || join(homedir(), '.docker'), 'config.json'),
    legacyAuthFile(),
  ];
}

/** Respells the keys that match one of `names` in all but case, which Go's JSON reader ignores. */
export function withKeys(object: JsonObject, ...names: string[]): JsonObject {
  const spelled = (key: string): string => names.find((name) => name.toLowerCase() === key.toLowerCase()) ?? key;
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [spelled(key), value]));
}

export function parseSecret(bytes: Buffer, what: string): JsonObject {
  const text = decodeTextFile(bytes, what, 'INVALID_CREDENTIALS');
  checkJsonLimits(text, what);
  let document: unknown;
  try {
    document = text.trim() === '' ? {} : JSON.parse(text);
  } catch (error) {
    const [, position] = /at position (\d+)/.exec((error as Error).message) ?? [];
    throw invalidCredentials(
      `${what} is not valid JSON${position ? ` on line ${text.slice(0, Number(position)).split('\n').length}` : ''}`,
    );
  }
  if (!isObject(document)) throw invalidCredentials(`${what} is not a JSON object`);
  return document;
}

/** Unless it is `required`, one that is absent is empty, and so is one in another user's part of /run. */
export async function readAuthFile(path: string, required = false): Promise<JsonObject> {
  const unlessForeign = (error: NodeJS.ErrnoException) =>
    error.code === 'EACCES' && path.startsWith('/run/') ? undefined : Promise.reject(error);
  const bytes = await (required ? readFile(path) : ifExists(readFile(path)).catch(unlessForeign));
  const document = bytes ? parseSecret(bytes, describeAuthFile(path)) : {};
  return withKeys(document, 'auths', 'credHelpers', 'credsStore');
}

/** A key that is a URL stands for its whole host. */
export function normalizeKey(key: string): string {
  const name = /^https?:\/\//.test(key) ? (key.split('/')[2] as string) : key.replace(/\/+$/, '');
  return name.toLowerCase().replace(/^[^/]+/, canonicalRegistry);
}

/** The values whose keys are the repository or lead to it, the most specific first. */
export function entriesFor(table: unknown, name: string): unknown[] {
  return Object.entries(isObject(table) ? table : {})
    .filter(([key]) => `${normalizeKey(name)}/`.startsWith(`${normalizeKey(key)}/`))
    .sort(([a], [b]) => normalizeKey(b).length - normalizeKey(a).length || a.length - b.length)
    .map(([, value]) => value);
}
