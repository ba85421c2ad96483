// Keeps credentials where podman does, and forgets them.

import { mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { OvermountError, operation } from '../../common/errors.js';
import { expectPath, expectString } from '../../common/expect.js';
import { isObject, type JsonObject } from '../../common/json.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { writeTo } from '../../common/sink.js';
import { isNamespace } from '../../oci/reference.js';
import { Lock } from '../../sys/files/lock.js';
import { retrying } from '../transfer/retry.js';
import {
  AUTH_FILES,
  describeAuthFile,
  entriesFor,
  fileForLogin,
  loginFiles,
  normalizeKey,
  readAuthFile,
} from './access/auth-file.js';
import { CredentialHelper } from './access/credential-helper.js';
import { findCredentials } from './access/credentials.js';
import { invalidCredentials, type RegistryOptions, resolveRegistries, resolveSettings } from './options.js';

/** The options of `login` and `logout`. */
export interface LoginOptions extends Omit<RegistryOptions, 'credentials' | 'authFile'>, Pick<TaskOptions, 'signal'> {
  /** The auth file to change. Default: `REGISTRY_AUTH_FILE`, or else podman's. */
  authFile?: string | undefined;
}

/** A registry or a namespace of one. As in podman, a URL stands for its host. */
function keyOf(text: string) {
  const key = normalizeKey(expectString('registry', text));
  // Not shown, since a URL may hold a password.
  if (!isNamespace(key))
    throw new OvermountError('INVALID_NAME', 'a registry is HOST[:PORT][/NAMESPACE], with no tag, digest or password');
  const [registry = '', ...path] = key.split('/');
  return { key, registry, namespace: path.join('/') };
}

const tableOf = (value: unknown): JsonObject => (isObject(value) ? value : {});

const namedFile = ({ authFile }: LoginOptions): string | undefined =>
  authFile === undefined ? undefined : expectPath('options.authFile', authFile);

/** Where credentials may be kept, in order. */
async function placesFor(options: LoginOptions) {
  const limits = { signal: options.signal, timeout: resolveSettings(options).stallTimeout };
  const { credentialHelpers } = await resolveRegistries(options);
  const places = credentialHelpers?.length ? credentialHelpers : [AUTH_FILES];
  return { places, helperIn: (name: unknown, namedBy: string) => new CredentialHelper(name, namedBy, limits) };
}

/** Everything else in the file stays. */
async function editAuths(
  path: string,
  signal: AbortSignal | undefined,
  change: (auths: JsonObject) => void,
): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  using _lock = await Lock.acquire(dirname(path), { signal });
  const document = await readAuthFile(path);
  const auths = tableOf(document.auths);
  change(auths);
  // A new file is made private before it holds a secret, and its replacement takes that mode.
  await (await open(path, 'a', 0o600)).close();
  await writeTo(path, [Buffer.from(`${JSON.stringify({ ...document, auths }, null, '\t')}\n`)], signal);
}

async function verify(key: string, registry: string, options: RegistryOptions & TaskOptions): Promise<void> {
  const { connect } = await import('./connect.js');
  const connection = await connect({ registry, repository: '' }, key, 'pull', options);
  await using _retained = connection.retain();
  const { signal } = options;
  const ask = () => connection.call({ method: 'GET', url: '/v2/', expect: [200], signal });
  using _response = await retrying(ask, connection.settings, signal);
}

/**
 * Checks a password with the registry, and stores it. Gives the path of the auth file, or the name of the credential
 * helper, that now holds it.
 */
export function login(
  registry: string,
  credentials: { username: string; password: string },
  options: LoginOptions = {},
): Promise<string> {
  return operation('login', async () => {
    checkOptions('login', options);
    const { key, registry: host, namespace } = keyOf(registry);
    const { username, password } = credentials ?? {};
    if (typeof username !== 'string' || typeof password !== 'string' || !/^[^:]+$/.test(username) || password === '')
      throw new TypeError('expected a username without ":", and a password that is not empty');
    const path = namedFile(options) ?? fileForLogin();
    const { places, helperIn } = await placesFor(options);
    const { credHelpers, credsStore } = await readAuthFile(path);
    await verify(key, host, { ...options, credentials: { username, password } });

    const viaHelper = async (helper: CredentialHelper): Promise<string> => {
      if (namespace)
        throw invalidCredentials(`${helper.program} keeps credentials for whole registries, not for ${key}`);
      await helper.store(host, username, password);
      return helper.program;
    };
    const viaFile = async (): Promise<string> => {
      const [own] = entriesFor(credHelpers, key);
      // A store that is not installed is what Docker Desktop leaves behind. One that fails must not lead to plain text.
      const unlessAbsent = (error: OvermountError) =>
        !own && error.systemCode === 'ENOENT' ? void options.onWarning?.(error.message) : Promise.reject(error);
      const helped =
        (own || credsStore) &&
        (await viaHelper(helperIn(own || credsStore, describeAuthFile(path))).catch(unlessAbsent));
      if (typeof helped === 'string' && helped) return helped;
      await editAuths(path, options.signal, (auths) => {
        const spellings = Object.keys(auths).filter((each) => normalizeKey(each) === key);
        for (const each of new Set([key, ...spellings]))
          auths[each] = { auth: Buffer.from(`${username}:${password}`).toString('base64') };
      });
      return path;
    };
    const failures: OvermountError[] = [];
    for (const place of places) {
      try {
        return await (place === AUTH_FILES ? viaFile() : viaHelper(helperIn(place, 'registries.conf')));
      } catch (error) {
        if ((error as OvermountError).code !== 'INVALID_CREDENTIALS') throw error;
        failures.push(error as OvermountError);
      }
    }
    throw invalidCredentials(failures.map(({ message }) => message).join('; '));
  });
}

/**
 * Forgets the credentials for a registry, or with `{ all: true }` for all registries. Gives the registries that had
 * any.
 */
export function logout(registry: string | { all: true }, options: LoginOptions = {}): Promise<string[]> {
  return operation('logout', async () => {
    checkOptions('logout', options);
    const only = typeof registry === 'object' && registry?.all === true ? undefined : keyOf(registry as string);
    const isMeant = (key: string): boolean => !only || normalizeKey(key) === only.key;
    const named = namedFile(options);
    const { places, helperIn } = await placesFor(options);
    const forgotten = new Set<string>();
    const erase = async (
      helper: CredentialHelper,
      servers = only && (only.namespace ? [] : [only.key]),
    ): Promise<void> => {
      try {
        for (const server of servers ?? (await helper.list()))
          if (await helper.erase(server)) forgotten.add(normalizeKey(server));
      } catch (error) {
        if ((error as OvermountError).systemCode !== 'ENOENT') throw error;
      }
    };
    for (const place of places) if (place !== AUTH_FILES) await erase(helperIn(place, 'registries.conf'));
    for (const path of named ? [named] : loginFiles()) {
      const { auths, credHelpers, credsStore } = await readAuthFile(path);
      for (const [key, name] of Object.entries(tableOf(credHelpers)))
        if (name && isMeant(key)) await erase(helperIn(name, describeAuthFile(path)), [normalizeKey(key)]);
      if (credsStore) await erase(helperIn(credsStore, describeAuthFile(path)));
      const keys = Object.keys(tableOf(auths)).filter(isMeant);
      if (keys.length > 0) await editAuths(path, options.signal, (table) => keys.map((key) => delete table[key]));
      for (const key of keys) forgotten.add(normalizeKey(key));
    }

    const search = { onProblem() {} };
    if (
      only &&
      options.authFile === undefined &&
      (await findCredentials(
        only.registry,
        only.namespace,
        undefined,
        options.signal,
        resolveSettings(options).stallTimeout,
        search,
      ).catch(() => {}))
    )
      options.onWarning?.(`other credentials still apply to ${only.key}, such as those of "docker login"`);
    return [...forgotten];
  });
}
