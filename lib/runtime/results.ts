// What `run` and `spawn` give.
import type { Readable, Writable } from 'node:stream';
import type { TerminalSize } from './supervision/command-streams.js';

/** How a command ended. */
export interface CommandExit {
  /** The exit status. Null if `signal` is set. */
  exitCode: number | null;
  /**
   * The signal with which `kill`, a timeout or a limit ended the command. If the command died of another signal N, this
   * is null and `exitCode` is 128 + N.
   */
  signal: NodeJS.Signals | null;
  /** True if the command was killed because `timeout` had passed. */
  timedOut: boolean;
  /** True if the kernel killed one of the command's processes to keep it within `memory`. */
  outOfMemory: boolean;
}

/** The result of `container.run`. */
export interface RunResult<Output extends string | Buffer = string> extends CommandExit {
  /** What the command wrote to standard output. */
  stdout: Output;
  /** What the command wrote to standard error. */
  stderr: Output;
  /** True if the command printed more than `maxBuffer`. */
  truncated: boolean;
}

/** A command that `container.spawn` has started. Disposing of it kills the command, and waits for it to end. */
export interface RunningCommand extends AsyncDisposable {
  /** The command's standard input. */
  readonly stdin: Writable;
  /** The command's standard output. Read both outputs, because a command waits while either is full. */
  readonly stdout: Readable;
  /** The command's standard error. */
  readonly stderr: Readable;
  /**
   * Resolves when all of the command's processes have ended. Rejects if the command could not start, or was aborted.
   */
  readonly exited: Promise<CommandExit>;
  /** Sends a signal, by default `SIGTERM`. Returns false if the command has already ended. */
  kill(signal?: NodeJS.Signals): boolean;
  /** Changes the size of the command's terminal, if it has one. */
  resize(size: TerminalSize): void;
}
