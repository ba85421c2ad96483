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
import type { BindMount, TmpfsMount } from './extra-mounts.js';
import type { TerminalSize } from './supervision/command-streams.js';

/** What a command finds around it. */
export interface CommandOptions {
  /** Added to the image's variables. `undefined` takes one away. None of this process's are passed on. */
  env?: Readonly<Record<string, string | undefined>> | undefined;
  /** Default: the image's. A relative one starts from there, and a missing one is made. */
  cwd?: string | undefined;
  /** `USER[:GROUP]`, each a name or a number. Default: the image's. */
  user?: string | number | undefined;
  /** Give it a terminal, of 80 by 24 unless a size is given. All output is then on `stdout`. */
  terminal?: boolean | TerminalSize | undefined;
  mounts?: readonly (BindMount | TmpfsMount)[] | undefined;
  /** It cannot change the container's files. `mounts` stay as they are. */
  readOnly?: boolean | undefined;
  /** Default `none`, which has only a loopback of its own. */
  network?: 'none' | 'host' | undefined;
  /** The bytes that its processes may use together, with no swap beyond them. At least 6 MiB. */
  memory?: number | undefined;
  /** How many processors' worth of time it may use, such as 0.5. */
  cpus?: number | undefined;
  /** How many processes and threads it may have at once. */
  pids?: number | undefined;
  capabilities?: Capabilities | undefined;
}

/** What `container.spawn` takes. */
export interface SpawnOptions extends CommandOptions {
  /** Its whole standard input. */
  input?: string | Uint8Array | Readable | AsyncIterable<string | Uint8Array> | undefined;
  /** Milliseconds from its start until it is killed. 0 means never. */
  timeout?: number | undefined;
  /** Kills it, and fails the call with `ABORTED`. */
  signal?: AbortSignal | undefined;
  /** A name on PATH, or a path. Default: runc, or else crun. */
  runtime?: string | undefined;
}

/** What `container.run` takes. */
export interface RunOptions extends SpawnOptions {
  /** The most bytes to keep of each output. A command that prints more is killed. Default 64 MiB. */
  maxBuffer?: number | undefined;
  /** Of `stdout` and `stderr`. Default `utf8`. */
  encoding?: BufferEncoding | 'buffer' | undefined;
}

/** What `container.runtimeSpec` takes. */
export interface RuntimeSpecOptions extends CommandOptions {
  /** Default: the image's entrypoint and command. */
  argv?: readonly string[] | undefined;
  /** Where the runtime will find the container's files. Default: the path of its mount. */
  rootfs?: string | undefined;
}

/** Below this the runtime itself is killed. */
const MIN_MEMORY = 6 * 2 ** 20;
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
