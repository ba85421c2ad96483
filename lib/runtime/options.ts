// What `run`, `spawn` and `runtimeSpec` take, and the checks on it.
import type { Readable } from 'node:stream';
import {
  expectBoolean,
  expectInteger,
  expectKeys,
  expectOneOf,
  expectPath,
  expectString,
  refuseKeys,
  wrongArgument,
} from '../common/expect.js';
import { isObject } from '../common/json.js';
import { type Capabilities, grant } from './capabilities.js';
import type { BindMount, TmpfsMount } from './mounts/extra-mounts.js';
import type { TerminalSize } from './supervision/command-streams.js';

/** The options that set up a command's surroundings. */
export interface CommandOptions {
  /**
   * Variables to add to the image's. The value `undefined` removes one. This process's variables are never passed on.
   * Default: only the image's.
   */
  env?: Readonly<Record<string, string | undefined>> | undefined;
  /**
   * The working directory. A relative path starts from the image's working directory, and a missing directory is made.
   * Default: the image's.
   */
  cwd?: string | undefined;
  /** The user to run as, in the form `USER[:GROUP]`, each a name or a number. Default: the image's. */
  user?: string | number | undefined;
  /**
   * Give the command a terminal, 80 by 24 unless a size is given. All output then comes on `stdout`. Default: false.
   */
  terminal?: boolean | TerminalSize | undefined;
  /** Host paths and tmpfs directories to mount for this command. Default: none. */
  mounts?: readonly (BindMount | TmpfsMount)[] | undefined;
  /** Keep the command from changing the container's files. This does not apply to `mounts`. Default: false. */
  readOnly?: boolean | undefined;
  /** `host` shares the host's network. Default: `none`, which has only a loopback interface of its own. */
  network?: 'none' | 'host' | undefined;
  /**
   * The most bytes that the command's processes may use together, with no extra swap. At least 6 MiB. Default: no
   * limit.
   */
  memory?: number | undefined;
  /** How many processors' worth of time the command may use, such as 0.5. Default: no limit. */
  cpus?: number | undefined;
  /** How many processes and threads the command may have at once. Default: no limit. */
  pids?: number | undefined;
  /** Linux capabilities to add to the default set, or to drop from it. */
  capabilities?: Capabilities | undefined;
}

/** The options of `container.spawn`. */
export interface SpawnOptions extends CommandOptions {
  /** The command's whole standard input. Default: nothing with `run`, and what is written to `stdin` with `spawn`. */
  input?: string | Uint8Array | Readable | AsyncIterable<string | Uint8Array> | undefined;
  /** Kill the command this many milliseconds after it starts. Default: 0, which means never. */
  timeout?: number | undefined;
  /** Kills the command, and fails the call with `ABORTED`. */
  signal?: AbortSignal | undefined;
  /** The OCI runtime's name or path. Default: runc, or else crun. */
  runtime?: string | undefined;
}

/** The options of `container.run`. */
export interface RunOptions extends SpawnOptions {
  /** The most bytes to keep of each output. A command that prints more is killed. Default: 64 MiB. */
  maxBuffer?: number | undefined;
  /** The encoding of `stdout` and `stderr`, or `buffer` for bytes. Default: `utf8`. */
  encoding?: BufferEncoding | 'buffer' | undefined;
}

/** The options of `container.runtimeSpec`. */
export interface RuntimeSpecOptions extends CommandOptions {
  /** The program and its arguments. Default: the image's entrypoint and command. */
  argv?: readonly string[] | undefined;
  /** Where the runtime will find the container's files. Default: the path of the container's mount. */
  rootfs?: string | undefined;
}

/** Below this the runtime itself is killed. */
export const MIN_MEMORY = 6 * 2 ** 20;
/** The kernel's PID_MAX_LIMIT. */
const MAX_PIDS = 2 ** 22;
const MAX_CPUS = 2 ** 16;

const optional = <T, U>(value: T | undefined, check: (value: T) => U): U | undefined =>
  value === undefined ? undefined : check(value);

export function expectSize(name: string, size: TerminalSize): TerminalSize {
  const side = (key: keyof TerminalSize): number => expectInteger(`${name}.${key}`, size?.[key], 2 ** 16 - 1, 1);
  return { columns: side('columns'), rows: side('rows') };
}

function expectVariables(env: NonNullable<CommandOptions['env']>): [string, string | undefined][] {
  if (!isObject(env)) throw wrongArgument('options.env', 'an object', env);
  return Object.entries(env).map(([name, value]) => {
    if (!/^[^=\0]+$/.test(name)) throw wrongArgument('each key of options.env', 'a name without "="', name);
    // The value may be a secret, so it is not shown.
    if (value === undefined || (typeof value === 'string' && !value.includes('\0'))) return [name, value];
    throw wrongArgument(`options.env.${name}`, 'a string without NUL', typeof value === 'string' ? '…\0…' : value);
  });
}

/** A misspelt `readOnly` must not give a writable mount, so unknown keys are refused. */
function expectMount(mount: BindMount | TmpfsMount, at: number): BindMount | TmpfsMount {
  const name = `options.mounts[${at}]`;
  const type = expectOneOf(`${name}.type`, mount?.type ?? 'bind', ['bind', 'tmpfs']);
  expectKeys(name, mount, ['type', 'target', ...(type === 'bind' ? ['source', 'readOnly'] : ['size', 'mode'])]);
  if (!expectPath(`${name}.target`, mount.target).startsWith('/'))
    throw wrongArgument(`${name}.target`, 'an absolute path', mount.target);
  if (mount.type === 'tmpfs') {
    optional(mount.size, (size) => expectInteger(`${name}.size`, size, undefined, 1));
    optional(mount.mode, (mode) => expectInteger(`${name}.mode`, mode, 0o7777));
  } else {
    expectPath(`${name}.source`, mount.source);
    expectBoolean(`${name}.readOnly`, mount.readOnly ?? false);
  }
  return { ...mount };
}

function expectCpus(cpus: number): number {
  if (typeof cpus === 'number' && cpus >= 0.01 && cpus <= MAX_CPUS) return cpus;
  throw wrongArgument('options.cpus', `a number from 0.01 to ${MAX_CPUS}`, cpus);
}

export type CommandSettings = ReturnType<typeof commandSettings>;

export function commandSettings(options: CommandOptions) {
  if (!isObject(options as unknown)) throw wrongArgument('options', 'an object', options);
  refuseKeys(options, { readonly: 'readOnly', uid: 'user', gid: 'user', pidsLimit: 'pids', volumes: 'mounts' });
  refuseKeys(options, { tmpfs: 'mounts', tty: 'terminal', shell: "['sh', '-c', text]" });
  const { terminal = false, mounts = [], user } = options;
  if (!Array.isArray(mounts)) throw wrongArgument('options.mounts', 'an array', mounts);
  const size = terminal === true ? { columns: 80, rows: 24 } : terminal;
  return {
    env: expectVariables(options.env ?? {}),
    cwd: optional(options.cwd, (cwd) => expectPath('options.cwd', cwd)),
    user:
      typeof user === 'number'
        ? `${expectInteger('options.user', user)}`
        : optional(user, (text) => expectString('options.user', text)),
    terminal: size === false ? undefined : expectSize('options.terminal', size),
    mounts: mounts.map(expectMount),
    readOnly: expectBoolean('options.readOnly', options.readOnly ?? false),
    network: expectOneOf('options.network', options.network ?? 'none', ['none', 'host']),
    memory: optional(options.memory, (bytes) => expectInteger('options.memory', bytes, undefined, MIN_MEMORY)),
    cpus: optional(options.cpus, expectCpus),
    pids: optional(options.pids, (count) => expectInteger('options.pids', count, MAX_PIDS, 1)),
    capabilities: optional(options.capabilities, grant),
  };
}
