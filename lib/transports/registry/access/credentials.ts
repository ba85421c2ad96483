// Finds credentials where a login, ours or podman's or Docker's, has put them.
import { normalizeError, type OvermountError } from '../../../common/errors.js';
import { isObject, type JsonObject } from '../../../common/json.js';
import { invalidCredentials } from '../options.js';
import {
  AUTH_FILES,
  describeAuthFile,
  entriesFor,
  legacyAuthFile,
  normalizeKey,
  readAuthFile,
  usualAuthFiles,
  withKeys,
} from './auth-file.js';
import { CredentialHelper, type Secrets } from './credential-helper.js';

interface Search {
  /** registries.conf's `credential-helpers`. */
  helpers?: readonly string[] | undefined;
  /** With this, a helper, an entry or a ~/.dockercfg that is broken is passed over. */
  onProblem?: ((error: Error) => void) | undefined;
}

function passwordIn({ auth, username, password }: Record<string, unknown>, what: string): Secrets | undefined {
  if (!auth) return typeof username === 'string' && typeof password === 'string' ? { username, password } : undefined;
  // `echo user:password | base64` adds a line end, and some tools pad with NULs.
  const [, user, secret] = /^([^:]*):(.*?)\r?\n?\0{0,3}$/s.exec(Buffer.from(String(auth), 'base64').toString()) ?? [];
  if (user === undefined || secret === undefined)
    throw invalidCredentials(`${what} has an "auth" that is not base64 of USER:PASSWORD`);
  return { username: user, password: secret };
}

async function fromEntry(value: unknown, what: string): Promise<Secrets | undefined> {
  if (!isObject(value)) return undefined;
  const entry = withKeys(value, 'auth', 'username', 'password', 'identitytoken', 'registrytoken');
  const { identitytoken, registrytoken } = entry;
  if (typeof registrytoken === 'string' && /^[!-~]+$/.test(registrytoken)) return { registryToken: registrytoken };
  const pair = passwordIn(entry, what);
  return typeof identitytoken === 'string' && identitytoken !== '' ? { ...pair, identityToken: identitytoken } : pair;
}

/** As the document of a newer file. Each key stands for its whole host. */
async function readLegacyFile(path: string): Promise<JsonObject> {
  const entries = Object.entries(await readAuthFile(path));
  return { auths: Object.fromEntries(entries.map(([key, entry]) => [normalizeKey(key).split('/')[0], entry])) };
}

/** From the first place that has any for the repository. A file that is named must exist. */
export async function findCredentials(
  registry: string,
  repository: string,
  authFile: string | false | undefined,
  signal?: AbortSignal,
  timeout?: number,
  { helpers, onProblem }: Search = {},
): Promise<Secrets | undefined> {
  const name = `${registry}/${repository}`;
  const passOver = (error: Error): undefined => {
    if (!onProblem || (error as OvermountError).code === 'ABORTED') throw error;
    return void onProblem(normalizeError(error) as Error);
  };
  const fromHelper = (helper: unknown, namedBy: string) =>
    new CredentialHelper(helper, namedBy, { signal, timeout }).get(registry).catch(passOver);
  const fromFiles = async (): Promise<Secrets | undefined> => {
    for (const path of authFile ? [authFile] : usualAuthFiles()) {
      const isLegacy = !authFile && path === legacyAuthFile();
      const document = await (isLegacy ? readLegacyFile(path).catch(passOver) : readAuthFile(path, !!authFile));
      const [{ auths, credHelpers, credsStore } = {}, what] = [document, describeAuthFile(path)];
      const [helper = credsStore] = entriesFor(credHelpers, name);
      let found = helper ? await fromHelper(helper, what) : undefined;
      for (const entry of entriesFor(auths, name)) found ??= await fromEntry(entry, what).catch(passOver);
      if (found) return found;
    }
    return undefined;
  };
  if (authFile === false) return undefined;
  for (const place of helpers?.length ? helpers : [AUTH_FILES]) {
    const found = await (place === AUTH_FILES ? fromFiles() : fromHelper(place, 'registries.conf'));
    if (found) return found;
  }
  return undefined;
}
