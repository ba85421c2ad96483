// The files in which podman and Docker keep credentials. No message here quotes a file's text.
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { ifExists } from '../../../common/errors.js';
import { isObject, type JsonObject } from '../../../common/json.js';
import { quote } from '../../../common/text.js';
import { decodeTextFile } from '../../../common/text-file.js';
import { canonicalRegistry } from '../../../oci/reference.js';
import { invalidCredentials } from '../options.js';

/** Among credential helpers, this stands for the auth files. */
export const AUTH_FILES = 'containers-auth.json';

export const describeAuthFile = (path: string): string => `the auth file ${quote(path)}`;

/** In the order of reading. A login writes the first. */
export function usualAuthFiles(): [string, ...string[]] {
  const { REGISTRY_AUTH_FILE, XDG_RUNTIME_DIR, XDG_CONFIG_HOME, DOCKER_CONFIG } = process.env;
  if (REGISTRY_AUTH_FILE) return [REGISTRY_AUTH_FILE];
  return [
    XDG_RUNTIME_DIR
      ? join(XDG_RUNTIME_DIR, 'containers/auth.json')
      : `/run/containers/${process.geteuid?.()}/auth.json`,
    join(XDG_CONFIG_HOME || join(homedir(), '.config'), 'containers/auth.json'),
    join(DOCKER_CONFIG || join(homedir(), '.docker'), 'config.json'),
  ];
}

export function parseSecret(bytes: Buffer, what: string): JsonObject {
  const text = decodeTextFile(bytes, what, 'INVALID_CREDENTIALS');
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
  return bytes ? parseSecret(bytes, describeAuthFile(path)) : {};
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
