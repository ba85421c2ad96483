// The programs docker-credential-NAME. No message here quotes what one has printed.
import { spawn } from 'node:child_process';
import { systemCode, throwIfAborted } from '../../../common/errors.js';
import { canonicalRegistry } from '../../../oci/reference.js';
import { invalidCredentials } from '../options.js';
import { parseSecret } from './auth-file.js';

const MAX_OUTPUT = 2 ** 20;

/** Whatever is kept for a registry. A `registryToken` is sent as it is. */
export type Secrets = Partial<Record<'username' | 'password' | 'identityToken' | 'registryToken', string>>;

type Patience = { signal: AbortSignal | undefined; timeout: number | undefined };

/** Docker keeps Docker Hub's under the first, and podman under the second. */
function serversOf(registry: string): [string, ...string[]] {
  return canonicalRegistry(registry) === 'docker.io' ? ['https://index.docker.io/v1/', 'docker.io'] : [registry];
}

function runProgram(program: string, action: string, input: string, { signal, timeout }: Patience) {
  let timer: NodeJS.Timeout | undefined;
  return new Promise<{ status: number | null; output: Buffer }>((resolve, reject) => {
    // The timer of spawn's own `timeout` outlives a program that could not be started.
    const child = spawn(program, [action], { signal, stdio: ['pipe', 'pipe', 'ignore'] });
    const stop = (): void => {
      child.kill('SIGKILL');
      // A child of its own may still hold the pipe.
      child.stdout.destroy();
    };
    if (timeout !== undefined) timer = setTimeout(stop, timeout);
    let output = Buffer.alloc(0);
    child.stdout.on('data', (chunk) => {
      output = Buffer.concat([output, chunk]);
      if (output.length > MAX_OUTPUT) stop();
    });
    child.on('close', (status) => resolve({ status, output }));
    child.on('error', (error) => {
      stop();
      reject(error);
    });
    child.stdin.on('error', () => {}).end(input);
  }).finally(() => clearTimeout(timer));
}

export class CredentialHelper {
  readonly program: string;
  readonly #namedBy: string;
  readonly #patience: Patience;

  constructor(name: unknown, namedBy: string, patience: Patience) {
    // With a slash, it would be a path.
    if (typeof name !== 'string' || !/^[\w.-]+$/.test(name))
      throw invalidCredentials(`${namedBy} names a credential helper that is no plain word`);
    this.program = `docker-credential-${name}`;
    this.#namedBy = namedBy;
    this.#patience = patience;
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
    return parseSecret(await this.#run(action, input), `the output of ${this.program}`);
  }

  async #run(action: string, input: string): Promise<Buffer> {
    const { program } = this;
    const { status, output } = await runProgram(program, action, input, this.#patience).catch((error) => {
      throwIfAborted(this.#patience.signal);
      const problem = `cannot run ${program}, which ${this.#namedBy} names (${systemCode(error)})`;
      throw Object.assign(invalidCredentials(`${problem}; install it, or remove it there`), {
        systemCode: systemCode(error),
      });
    });
    if (status === 0) return output;
    if (action !== 'store' && output.includes('credentials not found')) return Buffer.alloc(0);
    const command = action === 'get' ? `echo ${input} | ${program} get` : `${program} list`;
    throw invalidCredentials(
      `${program} ${status === null ? 'did not finish' : 'failed'}; run "${command}" to see why`,
    );
  }
}
