// Starts a lazy pull's serving process, and talks to it. Messages are lines of JSON. transports/lazy has the other end.

import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { basename, isAbsolute, join, resolve } from 'node:path';
import type { Readable, Writable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import {
  abortable,
  type ErrorCode,
  ifExists,
  isNotExist,
  OvermountError,
  systemCode,
  throwIfAborted,
} from '../../common/errors.js';
import type { TaskOptions } from '../../common/progress.js';
import { quote } from '../../common/text.js';
import type { LayerFiles } from '../../drivers/index.js';
import { tarOf } from '../../drivers/index.js';
import { packageRoot } from '../../sys/addon.js';
import { Handle } from '../../sys/files/handle.js';
import { Lock } from '../../sys/files/lock.js';
import { loopsOver, openLoop } from '../../sys/mounts/loop-devices.js';
import type { LayerIndex } from '../../tar/spans/span.js';
import {
  damagedPull,
  type Job,
  type JobLayer,
  type JobSource,
  jobFolder,
  LOST_JOB,
  readStatus,
  SOCKET,
} from './job-files.js';

/** What this needs of the store. */
export interface Home {
  readonly root: string;
  readonly durable: boolean;
}

/** What a new server may be told first: the layers that it is about to be given. */
export interface Forecast extends Pick<Job, 'source' | 'limits' | 'readTimeout'> {
  layers: (Omit<LayerIndex, 'skeleton'> & Pick<JobLayer, 'startup'> & { blob: NonNullable<JobLayer['blob']> })[];
  /** The pull needs the line for layers that it fetches whole. */
  startupOnly: boolean;
}

/** A new server's last line of input. */
export interface Order extends Home {
  key: string;
  source: JobSource | undefined;
}

export type Request =
  | { op: 'ping' }
  /** Fetch from here from now on. */
  | { op: 'source'; source: JobSource }
  /** Have a loop device over this layer, for a few seconds at least. */
  | { op: 'attach'; layer: string }
  /** Answer once this layer is verified, or removed. */
  | { op: 'wait'; layer: string };

/** Any number that have `progress`, which also show that the server is alive, and then one that has not. */
export interface Reply {
  progress?: { bytes: number; total: number };
  error?: { code: ErrorCode; message: string; systemCode?: string | undefined };
  /** Of the file beneath the loop device. */
  name?: string | undefined;
}

const SILENCE_MS = 60_000;
const MAX_STARTS = 5;

/** The sources that a repository's own pulls have had, secrets and all, for the servers that it starts again. */
const sources = new WeakMap<Home, Map<string, JobSource>>();

export async function* linesOf<T>(stream: Readable): AsyncGenerator<T> {
  let rest = '';
  for await (const text of stream.setEncoding('utf8').iterator({ destroyOnReturn: false })) {
    // A forecast is megabytes long, so only what is new is searched.
    const lines: string[] = text.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    for (const line of lines) yield JSON.parse(line);
  }
}

const errorOf = ({ code, message, systemCode }: NonNullable<Reply['error']>) =>
  new OvermountError(code, message, { systemCode });

const silent = (why: string): OvermountError =>
  new OvermountError('SYSTEM', `the process that serves a lazy pull ${why}`);

/** These lead to credentials, their helpers, or certificates. */
const PATH_VARIABLES = [
  'REGISTRY_AUTH_FILE',
  'DOCKER_CONFIG',
  'XDG_RUNTIME_DIR',
  'XDG_CONFIG_HOME',
  'HOME',
  'SSL_CERT_FILE',
  'NODE_EXTRA_CA_CERTS',
];
const LIST_VARIABLES = ['SSL_CERT_DIR', 'PATH'];

/** The caller's, but that a server has another working directory, and no use for flags such as a debugger's. */
function serverEnvironment(): NodeJS.ProcessEnv {
  const env: NodeJS.ProcessEnv = {
    ...process.env,
    NODE_OPTIONS: undefined,
    ELECTRON_RUN_AS_NODE: '1',
    UV_THREADPOOL_SIZE: '6',
  };
  const absolute = (path: string): string =>
    path === '' || isAbsolute(path) || !existsSync(path) ? path : resolve(path);
  for (const name of PATH_VARIABLES) env[name] &&= absolute(env[name]);
  for (const name of LIST_VARIABLES) env[name] &&= env[name].split(':').map(absolute).join(':');
  return env;
}

/** It is started early, while the pull does other things. Disposing of it ends it, unless it has had its order. */
export class ServerProcess implements Disposable {
  readonly #child: ChildProcessByStdio<Writable, Readable, null>;
  readonly #lines: AsyncGenerator<Reply>;
  readonly #greeting: Promise<Reply | undefined>;

  constructor() {
    const program = join(packageRoot(), 'dist/bin/lazy-server.cjs');
    this.#child = spawn(process.execPath, [program], {
      cwd: '/',
      env: serverEnvironment(),
      detached: true,
      stdio: ['pipe', 'pipe', 'ignore'],
    });
    // Either shows as the end of its output.
    for (const emitter of [this.#child, this.#child.stdin]) emitter?.on('error', () => {});
    this.#child.unref();
    this.#lines = linesOf(this.#child.stdout);
    this.#greeting = this.#next();
  }

  /** Why it cannot serve reads on this machine, if it cannot. It can still download. */
  async problem(): Promise<string | undefined> {
    const greeting = await this.#greeting;
    return greeting ? greeting.error?.message : 'the serving process cannot be started';
  }

  announce(forecast: Forecast): void {
    this.#child.stdin?.write(`${JSON.stringify(forecast)}\n`);
  }

  /** Returns once it serves the job, or has found that another does, or has died. */
  async start({ root, durable }: Home, key: string, source: JobSource | undefined): Promise<void> {
    this.#child.stdin?.write(`${JSON.stringify({ root, durable, key, source } satisfies Order)}\n`);
    const { error } = ((await this.#greeting) && (await this.#next())) ?? {};
    if (error) throw errorOf(error);
  }

  [Symbol.dispose](): void {
    this.#child.stdin?.destroy();
    this.#child.stdout?.destroy();
  }

  #next(): Promise<Reply | undefined> {
    return this.#lines.next().then(
      ({ value }) => value,
      () => undefined,
    );
  }
}

export function rememberSource(home: Home, key: string, source: JobSource): void {
  sources.set(home, (sources.get(home) ?? new Map()).set(key, source));
}

/** Through a descriptor, since the path of a socket has room for only 107 bytes. Undefined if nobody listens. */
async function dial(folder: string): Promise<Socket | undefined> {
  try {
    using directory = Handle.directory(folder);
    const socket = connect(`${directory.procPath}/${SOCKET}`);
    await once(socket, 'connect');
    return socket;
  } catch (error) {
    if (isNotExist(error) || ['ECONNREFUSED', 'ECONNRESET'].includes(systemCode(error) ?? '')) return undefined;
    throw error;
  }
}

/** Undefined if the server ends first. */
async function converse(socket: Socket, key: string, request: Request, { signal, onProgress }: TaskOptions) {
  const listen = async (): Promise<Reply | undefined> => {
    for await (const reply of linesOf<Reply>(socket)) {
      if (!reply.progress) return reply;
      onProgress?.({
        phase: 'download',
        id: `layer ${'layer' in request ? request.layer : key}`,
        ...reply.progress,
        done: false,
      });
    }
    return undefined;
  };
  socket.on('error', () => {}).setTimeout(SILENCE_MS, () => socket.destroy(silent('does not answer')));
  socket.write(`${JSON.stringify(request)}\n`);
  try {
    return await abortable(listen(), signal);
  } catch (error) {
    if (['ECONNRESET', 'EPIPE'].includes(systemCode(error) ?? '')) return undefined;
    throw error;
  } finally {
    socket.destroy();
  }
}

/** Starts a server if the job has none. Undefined if the job is over. */
export async function ask(
  home: Home,
  key: string,
  request: Request,
  task: TaskOptions = {},
): Promise<Reply | undefined> {
  const folder = jobFolder(home.root, key);
  for (let [starts, heard] = [0, performance.now()]; ; ) {
    throwIfAborted(task.signal);
    const status = await readStatus(folder);
    if (!status) return void sources.get(home)?.delete(key);
    if (status.damaged) throw damagedPull(status.problem);
    const socket = await dial(folder);
    const reply = socket && (await converse(socket, key, request, task));
    if (reply?.error) throw errorOf(reply.error);
    if (reply) return reply;
    // One that has served for a while and was then killed is no sign that the next will fail.
    if (socket && performance.now() - heard > 1000) [starts, heard] = [0, performance.now()];
    const idle = await ifExists((async () => Lock.try(folder))());
    idle?.[Symbol.dispose]();
    if (idle ? starts++ === MAX_STARTS : performance.now() - heard > SILENCE_MS)
      throw silent(idle ? `keeps ending, in ${quote(home.root)}` : 'does not answer');
    using server = idle && new ServerProcess();
    await abortable(server?.start(home, key, sources.get(home)?.get(key)) ?? setTimeout(10), task.signal);
  }
}

/** The loop device that stands for a provisional layer's tar. Undefined if the tar itself is there. */
export async function openTarDevice(home: Home, layer: LayerFiles, signal?: AbortSignal): Promise<Handle | undefined> {
  for (let attempt = 0; layer.provisional !== undefined && !existsSync(tarOf(layer.directory)); attempt++) {
    if (attempt === MAX_STARTS) throw damagedPull(LOST_JOB);
    const { name } =
      (await ask(home, layer.provisional, { op: 'attach', layer: basename(layer.directory) }, { signal })) ?? {};
    for (const device of name === undefined ? [] : loopsOver(name)) {
      const handle = openLoop(device, name as string);
      if (handle) return handle;
    }
  }
  return undefined;
}
