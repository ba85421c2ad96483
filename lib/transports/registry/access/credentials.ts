// Finds credentials where a login, ours or podman's or Docker's, has put them.
import { isObject } from '../../../common/json.js';
import { invalidCredentials } from '../options.js';
import { AUTH_FILES, describeAuthFile, entriesFor, readAuthFile, usualAuthFiles } from './auth-file.js';
import { CredentialHelper, type Secrets } from './credential-helper.js';

interface Search {
  /** registries.conf's `credential-helpers`. */
  helpers?: readonly string[] | undefined;
  /** With this, a helper that does not work is passed over. */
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

function fromEntry(entry: unknown, what: string): Secrets | undefined {
  if (!isObject(entry)) return undefined;
  const { identitytoken, registrytoken } = entry;
  if (typeof registrytoken === 'string' && /^[!-~]+$/.test(registrytoken)) return { registryToken: registrytoken };
  const pair = passwordIn(entry, what);
  return typeof identitytoken === 'string' && identitytoken !== '' ? { ...pair, identityToken: identitytoken } : pair;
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
  const fromHelper = (helper: unknown, namedBy: string) =>
    new CredentialHelper(helper, namedBy, { signal, timeout }).get(registry).catch((error) => {
      if (!onProblem || error.code !== 'INVALID_CREDENTIALS') throw error;
      return void onProblem(error);
    });
  const fromFiles = async (): Promise<Secrets | undefined> => {
    for (const path of authFile ? [authFile] : usualAuthFiles()) {
      const [{ auths, credHelpers, credsStore }, what] = [await readAuthFile(path, !!authFile), describeAuthFile(path)];
      const [helper = credsStore] = entriesFor(credHelpers, name);
      let found = helper ? await fromHelper(helper, what) : undefined;
      for (const entry of entriesFor(auths, name)) found ??= fromEntry(entry, what);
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
