// What `run` and `spawn` give.
import type { Readable, Writable } from 'node:stream';
import type { TerminalSize } from './supervision/command-streams.js';

/** How a command ended. */
export interface CommandExit {
  /** Null if `signal` ended it. */
  exitCode: number | null;
  /** The signal that `kill`, a timeout or a limit ended it with. One that it brought on itself is `exitCode` 128 + N. */
  signal: NodeJS.Signals | null;
  timedOut: boolean;
  /** The kernel killed one of its processes to keep it within `memory`. */
  outOfMemory: boolean;
}

/** What `container.run` gives. */
export interface RunResult<Output extends string | Buffer = string> extends CommandExit {
  stdout: Output;
  stderr: Output;
  /** It printed more than `maxBuffer`. */
  truncated: boolean;
}

/** A command that `container.spawn` has begun to start. Disposing of it kills it, and waits for its end. */
export interface RunningCommand extends AsyncDisposable {
  readonly stdin: Writable;
  /** Read both outputs: a command waits while one of them is full. */
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Settles when nothing of it is left. Rejects if it could not start, or was aborted. */
  readonly exited: Promise<CommandExit>;
  /** Default `SIGTERM`. False if it has ended. */
  kill(signal?: NodeJS.Signals): boolean;
  /** For a command that has a terminal. */
  resize(size: TerminalSize): void;
}
