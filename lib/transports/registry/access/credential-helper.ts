// The programs docker-credential-NAME. No message here quotes what one has printed.
import { systemCode, throwIfAborted } from '../../../common/errors.js';
import { runProgram } from '../../../common/run-program.js';
import { canonicalRegistry } from '../../../oci/reference.js';
import { invalidCredentials } from '../options.js';
import { parseSecret, withKeys } from './auth-file.js';

/** Whatever is kept for a registry. A `registryToken` is sent as it is. */
export type Secrets = Partial<Record<'username' | 'password' | 'identityToken' | 'registryToken', string>>;

type TimeLimits = { signal: AbortSignal | undefined; timeout: number | undefined };

/** Docker keeps Docker Hub's under the first, and podman under the second. */
function serversOf(registry: string): [string, ...string[]] {
  return canonicalRegistry(registry) === 'docker.io' ? ['https://index.docker.io/v1/', 'docker.io'] : [registry];
}

export class CredentialHelper {
  readonly program: string;
  readonly #namedBy: string;
  readonly #limits: TimeLimits;

  constructor(name: unknown, namedBy: string, limits: TimeLimits) {
    // With a slash, it would be a path.
    if (typeof name !== 'string' || !/^[\w.-]+$/.test(name))
      throw invalidCredentials(`${namedBy} names a credential helper that is no plain word`);
    this.program = `docker-credential-${name}`;
    this.#namedBy = namedBy;
    this.#limits = limits;
  }

  async get(registry: string): Promise<Secrets | undefined> {
    for (const server of serversOf(registry)) {
      const { Username: username, Secret: password } = await this.#ask('get', server);
      if (typeof username !== 'string' || typeof password !== 'string' || password === '') continue;
      return username === '<token>' ? { identityToken: password } : { username, password };
    }
    return undefined;
  }

  async store(registry: string, username: string, password: string): Promise<void> {
    await this.#run(
      'store',
      JSON.stringify({ ServerURL: serversOf(registry)[0], Username: username, Secret: password }),
    );
  }

  /** Says whether it had any. */
  async erase(registry: string): Promise<boolean> {
    let had = false;
    for (const server of serversOf(registry)) {
      if (!(await this.#ask('get', server)).Secret) continue;
      await this.#run('erase', server);
      had = true;
    }
    return had;
  }

  async list(): Promise<string[]> {
    return Object.keys(await this.#ask('list', ''));
  }

  async #ask(action: string, input: string) {
    const output = parseSecret(await this.#run(action, input), `the output of ${this.program}`);
    return withKeys(output, 'Username', 'Secret');
  }

  async #run(action: string, input: string): Promise<Buffer> {
    const { program } = this;
    const command = action === 'get' ? `echo ${input} | ${program} get` : `${program} list`;
    const failure = (how: string) => invalidCredentials(`${program} ${how}; run "${command}" to see why`);
    const { signal, timeout } = this.#limits;
    const options = { input, signal, timeout, ignoreStderr: true };
    const { status, stdout: output } = await runProgram(program, [action], options).catch((error) => {
      throwIfAborted(signal);
      if (error.code === 'LIMIT_EXCEEDED') throw failure('did not finish');
      const problem = `cannot run ${program}, which ${this.#namedBy} names (${systemCode(error)})`;
      throw Object.assign(invalidCredentials(`${problem}; install it, or remove it there`), {
        systemCode: systemCode(error),
      });
    });
    if (status === 0) return output;
    if (action !== 'store' && output.includes('credentials not found')) return Buffer.alloc(0);
    throw failure(typeof status === 'number' ? 'failed' : 'did not finish');
  }
}
