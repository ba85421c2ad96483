// One `run` of runc, crun, or another program with their command line.

import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../../common/run-program.js';
import { Child, type ChildExit } from '../../sys/process/child.js';
import type { CommandStreams } from './command-streams.js';
import { isStillRuntime, parentOf, wouldDieOf } from './pid1.js';
import type { Watchdog, Watched } from './watchdog.js';

/** A runtime that has not started its command this long after we asked for its end is taken to hang. */
const PATIENCE_MS = 60_000;

export class RuntimeProcess implements AsyncDisposable {
  /** The runtime's own status. That of a command that died of a signal is 128 and the signal's number. */
  readonly ended: Promise<ChildExit>;
  /** The command's process ID, or undefined if the runtime has ended without starting it. */
  readonly started: Promise<number | undefined>;
  /** The signal that was asked for, if we had to kill the command in its place. */
  killedFor: NodeJS.Signals | undefined;
  readonly #watched: Watched;
  readonly #streams: CommandStreams;
  readonly #child: Child;
  readonly #sleepers = new Set<() => void>();
  #isRunning = true;
  #signalling: Promise<void> = Promise.resolve();

  constructor(watched: Watched, flags: string[], streams: CommandStreams, { lifeline }: Watchdog) {
    const { runtime, bundle, id } = watched;
    [this.#watched, this.#streams] = [watched, streams];
    const global = ['--root', join(bundle, 'state'), '--log', join(bundle, 'log'), '--log-format', 'json'];
    const args = [...global, 'run', ...flags, '--pid-file', join(bundle, 'pid'), '--bundle', bundle, id];
    // These would have the runtime hand the command our own service's sockets.
    const { NOTIFY_SOCKET: _socket, LISTEN_FDS: _count, ...env } = process.env;
    // runc has nothing to do in parallel, and starts sooner and with fewer threads when it knows.
    env.GOMAXPROCS = '1';
    this.#child = streams.connect((standard) => new Child(runtime, args, env, [...standard, lifeline]));
    this.ended = this.#child.ended.finally(() => {
      this.#isRunning = false;
      for (const wake of this.#sleepers) wake();
    });
    this.started = this.#awaitStart();
  }

  /** Signals are sent in order, once the command has started. */
  kill(signal: NodeJS.Signals): void {
    if (signal === 'SIGKILL') return void this.#end(signal);
    this.#signalling = this.#signalling.then(async () => {
      const pid = await this.started;
      while (pid && this.#isRunning && isStillRuntime(pid)) await this.#pause(2);
      if (pid && this.#isOurs(pid) && (await wouldDieOf(pid, signal))) await this.#end(signal);
      else await this.#send(pid, signal);
    });
  }

  /** The runtime copies its own terminal's size to the command's. */
  noteResize(): void {
    void this.started.then(() => this.#child.kill('SIGWINCH'));
  }

  /** Afterwards nothing of the command is running, and the runtime has no state or cgroup for it. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#isRunning) await this.#end('SIGKILL');
    await this.#signalling;
    const { bundle, id } = this.#watched;
    if (existsSync(join(bundle, 'state', id))) await this.#control('delete', '--force', id);
  }

  async #awaitStart(): Promise<number | undefined> {
    const file = join(this.#watched.bundle, 'pid');
    for (let waited = 0; this.#isRunning && !existsSync(file); waited++) await this.#pause(Math.min(5 + waited, 50));
    return existsSync(file) ? Number(readFileSync(file, 'latin1')) || undefined : undefined;
  }

  async #end(reason: NodeJS.Signals): Promise<void> {
    this.killedFor ??= reason;
    this.#streams.stopHoldingBack();
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), PATIENCE_MS);
    const pid = await this.started;
    for (let pause = 20; this.#isRunning; pause = Math.min(2 * pause, 1000)) {
      await this.#send(pid, 'SIGKILL');
      await this.#pause(pause);
    }
    clearTimeout(timer);
  }

  /** A process ID is given out again once it has been reaped, but not to another child of the runtime. */
  #isOurs(pid: number): boolean {
    return this.#isRunning && parentOf(pid) === this.#child.pid;
  }

  async #send(pid: number | undefined, signal: NodeJS.Signals): Promise<void> {
    if (pid === undefined || !this.#isRunning || parentOf(pid) === undefined) return;
    try {
      if (this.#isOurs(pid)) return void process.kill(pid, signal);
    } catch {
      // It has just ended, or only the runtime may signal it.
    }
    await this.#control('kill', this.#watched.id, signal.slice('SIG'.length));
  }

  async #control(...args: string[]): Promise<void> {
    const { runtime, bundle } = this.#watched;
    await runProgram(runtime, ['--root', join(bundle, 'state'), ...args]).catch(() => {});
  }

  /** Waits, but returns early if the runtime ends. */
  #pause(milliseconds: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#sleepers.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, this.#isRunning ? milliseconds : 0);
      this.#sleepers.add(wake);
    });
  }
}
