// A command in a container, from the call until nothing of it is left.

import { constants } from 'node:os';
import { Readable, type Writable } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { abortError, OvermountError, operation, throwIfAborted } from '../../common/errors.js';
import { expectInteger, expectPath, wrongArgument } from '../../common/expect.js';
import { findRuntime, startFailure } from '../../runtime/oci-runtime.js';
import { type CommandSettings, commandSettings, expectSize, type SpawnOptions } from '../../runtime/options.js';
import type { CommandExit, RunningCommand } from '../../runtime/results.js';
import { type Outcome, supervise } from '../../runtime/sandbox.js';
import { CommandStreams, type TerminalSize } from '../../runtime/supervision/command-streams.js';
import type { RuntimeProcess } from '../../runtime/supervision/runtime-process.js';
import { hasCapability } from '../../sys/process/process.js';
import type { Store } from '../store.js';
import { pointRecordsIn } from './own-files.js';
import { describeCommand, expectArgv, holdForCommand } from './prepare-command.js';

const KILLED_STATUS = 128 + constants.signals.SIGKILL;
/** The most that a timer can wait. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;
const REVOCATION_POLL_MS = 250;

function checkOptions({ timeout = 0, runtime, signal, input }: SpawnOptions): void {
  expectInteger('options.timeout', typeof timeout === 'number' ? Math.ceil(timeout) : timeout, MAX_TIMEOUT_MS);
  if (runtime !== undefined) expectPath('options.runtime', runtime);
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw wrongArgument('options.signal', 'an AbortSignal', signal);
  if (input === undefined || typeof input === 'string' || isUint8Array(input)) return;
  if (!(Symbol.asyncIterator in Object(input)))
    throw wrongArgument('options.input', 'a string, a Uint8Array or an async iterable', input);
}

function requireAdmin(): void {
  if (hasCapability('SYS_ADMIN')) return;
  const advice = 'run as root or under "overmount unshare", or give the container --privileged';
  throw new OvermountError('PRIVILEGE_REQUIRED', `running a command needs CAP_SYS_ADMIN: ${advice}`);
}

export class LiveCommand implements RunningCommand {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  readonly exited: Promise<CommandExit>;
  readonly container: string;
  readonly #store: Store;
  readonly #options: SpawnOptions;
  readonly #settings: CommandSettings;
  readonly #streams: CommandStreams;
  /** Kills it, or keeps it from starting. */
  readonly #stop = new AbortController();
  /** Signals that came before there was a runtime. */
  readonly #early: NodeJS.Signals[] = [];
  #runtime: RuntimeProcess | undefined;
  #inputFailure: OvermountError | undefined;
  #timedOut = false;
  #hasEnded = false;

  /** `call` is the public name, for errors. */
  constructor(
    store: Store,
    container: string,
    argv: readonly string[] | undefined,
    options: SpawnOptions,
    call: string,
  ) {
    const words = expectArgv('argv', argv);
    this.#settings = commandSettings(options);
    checkOptions(options);
    [this.#store, this.container, this.#options] = [store, container, { ...options }];
    this.#streams = new CommandStreams(this.#settings.terminal);
    ({ stdin: this.stdin, stdout: this.stdout, stderr: this.stderr } = this.#streams);
    store.owned.add(this);
    this.exited = operation(call, () => this.#run(words));
    // The caller may well read the output to its end before it looks at this.
    this.exited.catch(() => {});
  }

  kill(signal: NodeJS.Signals = 'SIGTERM'): boolean {
    if (!Object.hasOwn(constants.signals, signal)) throw wrongArgument('signal', 'a name such as SIGTERM', signal);
    if (signal === 'SIGKILL') this.#stop.abort();
    else if (this.#runtime) this.#runtime.kill(signal);
    else this.#early.push(signal);
    return !this.#hasEnded;
  }

  resize(size: TerminalSize): void {
    if (!this.#settings.terminal) throw wrongArgument('options.terminal', 'set for a command that is resized', false);
    this.#streams.resize(expectSize('size', size));
    this.#runtime?.noteResize();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.exited.catch(() => {});
  }

  async #run(argv: string[]): Promise<CommandExit> {
    const given = this.#options.signal;
    // Joined without a listener, so that any number of commands may share one signal.
    const signal = given ? AbortSignal.any([given, this.#stop.signal]) : this.#stop.signal;
    using _input = this.#feed();
    let exit: CommandExit = { exitCode: null, signal: 'SIGKILL', timedOut: false, outOfMemory: false };
    try {
      exit = await this.#execute(argv, signal);
    } catch (error) {
      if (!signal.aborted || (error as OvermountError).code !== 'ABORTED') throw error;
    } finally {
      this.#hasEnded = true;
      this.#streams.close();
      this.#store.owned.delete(this);
    }
    if (given?.aborted) throw abortError(given);
    if (this.#inputFailure) throw this.#inputFailure;
    return exit;
  }

  async #execute(argv: string[], signal: AbortSignal): Promise<CommandExit> {
    const store = this.#store;
    throwIfAborted(signal);
    requireAdmin();
    const [runtime, { layer, commandIn }] = await Promise.all([
      findRuntime(this.#options.runtime, 'running a command'),
      describeCommand(store, this.container, argv, this.#settings),
    ]);
    await using hold = await holdForCommand(store, layer, signal);
    const command = await commandIn(hold.tree);
    const watch = setInterval(() => hold.isRevoked() && this.#stop.abort(), REVOCATION_POLL_MS);
    const outcome = await supervise(hold.tree, command, {
      runtime,
      signal,
      streams: this.#streams,
      pointRecords: pointRecordsIn(store.directory('layer', layer)),
      stage: () => store.stage(signal),
      onSpawn: (spawned) => void this.#monitor(spawned),
    }).finally(() => clearInterval(watch));
    if (outcome.runtimeError !== undefined) throw startFailure(command.args[0] as string, outcome.runtimeError);
    return this.#exitOf(outcome);
  }

  async #monitor(runtime: RuntimeProcess): Promise<void> {
    this.#runtime = runtime;
    for (const signal of this.#early) runtime.kill(signal);
    // Output from before the command starts is the runtime's error message.
    if ((await runtime.started) === undefined) return;
    this.#streams.flow();
    if (!this.#options.timeout) return;
    const timer = setTimeout(() => {
      this.#timedOut = !this.#stop.signal.aborted;
      this.#stop.abort();
    }, this.#options.timeout);
    await runtime.ended.catch(() => {});
    clearTimeout(timer);
  }

  #exitOf({ exitCode, killer, killedFor, outOfMemory }: Outcome): CommandExit {
    const cause = killedFor ?? (outOfMemory ? 'SIGKILL' : null);
    // The command does not outlive a runtime that was killed.
    const signal = killer ? 'SIGKILL' : exitCode === KILLED_STATUS ? cause : null;
    return { exitCode: signal ? null : exitCode, signal, timedOut: this.#timedOut && signal !== null, outOfMemory };
  }

  /** A command must not take input that was cut short for the whole of it, so it is killed instead. */
  #feed(): Disposable | undefined {
    const { input } = this.#options;
    if (input === undefined) return undefined;
    if (typeof input === 'string' || isUint8Array(input)) return void this.stdin.end(input);
    const source = Readable.from(input, { objectMode: false });
    source.on('error', (cause) => {
      if (this.#hasEnded) return;
      this.#inputFailure = new OvermountError('SOURCE_FAILED', `cannot read the input: ${cause.message}`, { cause });
      this.#stop.abort();
    });
    source.pipe(this.stdin);
    return {
      [Symbol.dispose]: () => {
        source.destroy();
        if (input instanceof Readable) input.destroy();
      },
    };
  }
}

/** Kills the commands that this repository object has in a container, and waits for their end. */
export async function stopCommands(store: Store, container: string): Promise<void> {
  const commands = [...store.owned].filter((each) => each instanceof LiveCommand && each.container === container);
  await Promise.all(commands.map((command) => command[Symbol.asyncDispose]()));
}
