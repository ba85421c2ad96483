// The SSH agents that a build was given. A step never gets a key, or an agent's own socket: only a way to that agent.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmod, chown, stat } from 'node:fs/promises';
import { connect, createServer, type Socket } from 'node:net';
import { basename, dirname, join, resolve } from 'node:path';
import type { Owner } from '../../archive/ownership/id-map.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { runProgram } from '../../common/run-program.js';
import { quote } from '../../common/text.js';
import { Handle } from '../../sys/files/handle.js';
import { mountScratch, type Scratch } from '../../sys/mounts/scratch.js';
import { filterRequests } from './agent-requests.js';

/** The agent ends when its input is closed, and so also when this process dies. */
const AGENT = 'ssh-agent -D -a "$0" </dev/null & exec >&-; read -r _; kill $!';
/** For one step. Each takes two of this process's descriptors. */
const MAX_CONNECTIONS = 128;

export class SshAgents implements AsyncDisposable {
  readonly #given: Map<string, readonly string[]>;
  readonly #signal: AbortSignal | undefined;
  readonly #sockets = new Map<string, Promise<string>>();
  readonly #started: { child: ChildProcess; scratch: Scratch }[] = [];

  constructor(given: Readonly<Record<string, readonly string[]>> = {}, signal?: AbortSignal) {
    this.#signal = signal;
    this.#given = new Map(Object.entries(given));
  }

  /** Undefined if the build has no such agent. */
  async socketOf(id: string): Promise<string | undefined> {
    const paths = this.#given.get(id);
    if (paths && !this.#sockets.has(id))
      this.#sockets.set(
        id,
        this.#open(paths).catch((error) => Promise.reject(inContext(error, `the SSH agent ${quote(id)}`))),
      );
    return this.#sockets.get(id);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const { child, scratch } of this.#started) {
      child.stdin?.end();
      if (child.exitCode === null && child.signalCode === null) await once(child, 'exit');
      await scratch[Symbol.asyncDispose]();
    }
  }

  async #open(given: readonly string[]): Promise<string> {
    const paths = (given.length > 0 ? given : [process.env.SSH_AUTH_SOCK ?? ''])
      .filter(Boolean)
      .map((path) => resolve(path));
    const [first] = paths;
    if (first === undefined)
      throw new OvermountError('NOT_FOUND', 'SSH_AUTH_SOCK is not set; start an agent, or name a key');
    return paths.length === 1 && (await stat(first)).isSocket() ? first : this.#start(paths);
  }

  /** An agent of our own, which holds these keys. */
  async #start(keys: string[]): Promise<string> {
    const scratch = await mountScratch();
    const socket = join(scratch.path, 'agent');
    const child = spawn('/bin/sh', ['-c', AGENT, socket], { stdio: ['pipe', 'pipe', 'ignore'] });
    child.stdin.on('error', () => {});
    this.#started.push({ child, scratch });
    // It prints its address once it listens.
    await once(child.stdout.resume(), 'data', { signal: endOf(child) }).catch(() => {
      throw new OvermountError('UNSUPPORTED', 'a key needs the programs ssh-agent and ssh-add on PATH');
    });
    const env = { PATH: process.env.PATH, SSH_AUTH_SOCK: socket, SSH_ASKPASS: 'false', SSH_ASKPASS_REQUIRE: 'force' };
    const { status, stderr } = await runProgram('ssh-add', ['-q', ...keys], {
      env,
      session: 'dies-with-parent',
      signal: this.#signal,
    });
    if (status === 0) return socket;
    const reason = stderr.replace(/[@\s]+/g, ' ').trim() || 'one with a passphrase needs an agent of yours';
    throw new OvermountError('INVALID_CREDENTIALS', `ssh-add refused a key: ${reason}`);
  }
}

function endOf({ stdout }: ChildProcess): AbortSignal {
  const ended = new AbortController();
  stdout?.on('end', () => ended.abort());
  return ended.signal;
}

/** Listens at `path`, with the owner and the mode that the step needs, and passes requests to list and to sign on to the agent. */
export async function forwardAgent(
  agent: string,
  path: string,
  { uid, gid }: Owner,
  mode: number,
): Promise<AsyncDisposable> {
  const open = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const upstream = connect({ path: agent, allowHalfOpen: true });
    const track = (socket: Socket, other: Socket) =>
      open.add(socket.on('error', () => other.destroy()).on('close', () => open.delete(socket)));
    track(client, upstream);
    track(upstream, client);
    const requests = filterRequests().on('error', (error) => client.destroy(error));
    client.pipe(requests).pipe(upstream).pipe(client);
  });
  server.maxConnections = MAX_CONNECTIONS;
  // A connection that cannot be accepted fails in the step.
  server.on('error', () => {});
  // By its directory's descriptor, since a socket's path may have only 107 bytes.
  const directory = Handle.directory(dirname(path));
  const close = async (): Promise<void> => {
    using _directory = directory;
    for (const socket of open) socket.destroy();
    await new Promise((done) => server.close(done));
  };
  try {
    await once(server.listen({ path: `${directory.procPath}/${basename(path)}`, exclusive: true }), 'listening');
    await chown(path, uid, gid);
    await chmod(path, mode);
    return { [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}
