// Finds credentials where `podman login` and `docker login` put them. No message here quotes a file's or a helper's text.

import { spawn } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { ifExists, systemCode, throwIfAborted } from '../../../common/errors.js';
import { isObject, type JsonObject } from '../../../common/json.js';
import { quote } from '../../../common/text.js';
import { decodeTextFile } from '../../../common/text-file.js';
import type { Credentials } from '../options.js';
import { invalidCredentials } from '../options.js';

/** The name under which Docker keeps Docker Hub's. */
const HUB_KEY = 'https://index.docker.io/v1/';
const MAX_HELPER_OUTPUT = 2 ** 20;

type Patience = { signal: AbortSignal | undefined; timeout: number | undefined };

function usualFiles(): string[] {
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

function parseSecret(bytes: Buffer, what: string): JsonObject {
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

/** A key that is a URL stands for its whole host. */
function normalizeKey(key: string): string {
  const name = /^https?:\/\//.test(key) ? (key.split('/')[2] as string) : key.replace(/\/+$/, '');
  return name.toLowerCase().replace(/^(index|registry-1)\.docker\.io(?=$|\/)/, 'docker.io');
}

/** The values whose keys are the repository or lead to it, the most specific first. */
function lookUp(table: unknown, name: string): unknown[] {
  return Object.entries(isObject(table) ? table : {})
    .filter(([key]) => `${name}/`.startsWith(`${normalizeKey(key)}/`))
    .sort(([a], [b]) => normalizeKey(b).length - normalizeKey(a).length || a.length - b.length)
    .map(([, value]) => value);
}

function fromEntry(entry: unknown, what: string): Credentials | undefined {
  const { auth, identitytoken, username, password } = isObject(entry) ? entry : {};
  if (typeof identitytoken === 'string' && identitytoken !== '') return { identityToken: identitytoken };
  if (!auth) return typeof username === 'string' && typeof password === 'string' ? { username, password } : undefined;
  // `echo user:password | base64` adds a line end.
  const [, user, secret] = /^([^:]*):(.*?)\r?\n?$/s.exec(Buffer.from(String(auth), 'base64').toString()) ?? [];
  if (user === undefined || secret === undefined)
    throw invalidCredentials(`${what} has an "auth" that is not base64 of USER:PASSWORD`);
  return { username: user, password: secret };
}

function runHelper(program: string, input: string, { signal, timeout }: Patience) {
  return new Promise<{ status: number | null; output: Buffer }>((resolve, reject) => {
    const child = spawn(program, ['get'], { signal, timeout, stdio: ['pipe', 'pipe', 'ignore'] });
    let output = Buffer.alloc(0);
    child.stdout.on('data', (chunk) => {
      output = Buffer.concat([output, chunk]);
      if (output.length > MAX_HELPER_OUTPUT) child.stdout.destroy();
    });
    child.on('error', reject).on('close', (status) => resolve({ status, output }));
    // Once it has been killed, a child of its own may still hold the pipe.
    child.on('exit', (status) => status === null && child.stdout.destroy());
    child.stdin.on('error', () => {}).end(input);
  });
}

async function fromHelper(name: unknown, registry: string, what: string, patience: Patience) {
  // With a slash, it would be a path.
  if (typeof name !== 'string' || !/^[\w.-]+$/.test(name))
    throw invalidCredentials(`${what} names a credential helper that is no plain word`);
  const program = `docker-credential-${name}`;
  const server = registry === 'docker.io' ? HUB_KEY : registry;
  const { status, output } = await runHelper(program, server, patience).catch((error) => {
    throwIfAborted(patience.signal);
    throw invalidCredentials(
      `cannot run ${program}, which ${what} names (${systemCode(error)}); install it, or remove it there`,
    );
  });
  if (status !== 0 && output.includes('credentials not found')) return undefined;
  if (status !== 0)
    throw invalidCredentials(
      `${program} ${status === null ? 'did not finish' : 'failed'}; run "echo ${server} | ${program} get" to see why`,
    );
  const { Username: username, Secret: password } = parseSecret(output, `the output of ${program}`);
  if (typeof username !== 'string' || typeof password !== 'string' || password === '') return undefined;
  return username === '<token>' ? { identityToken: password } : { username, password };
}

/** From the first file that has any for the repository. A file that is named must exist. */
export async function findCredentials(
  registry: string,
  repository: string,
  authFile: string | false | undefined,
  signal?: AbortSignal,
  timeout?: number,
): Promise<Credentials | undefined> {
  const name = `${registry}/${repository}`.toLowerCase();
  const readUsual = (path: string) =>
    ifExists(readFile(path)).catch((error) =>
      error.code === 'EACCES' && path.startsWith('/run/') ? undefined : Promise.reject(error),
    );
  for (const path of authFile === undefined ? usualFiles() : authFile ? [authFile] : []) {
    const bytes = await (authFile ? readFile(path) : readUsual(path));
    const what = `the auth file ${quote(path)}`;
    const { auths, credHelpers, credsStore } = bytes ? parseSecret(bytes, what) : ({} as JsonObject);
    const [helper = credsStore] = lookUp(credHelpers, name);
    const helped = helper ? await fromHelper(helper, registry, what, { signal, timeout }) : undefined;
    if (helped) return helped;
    for (const entry of lookUp(auths, name)) {
      const found = fromEntry(entry, what);
      if (found) return found;
    }
  }
  return undefined;
}
