// Joins a container's command to this process: its streams, its terminal, its signals and its status.
import { constants } from 'node:os';
import type { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { isatty } from 'node:tty';
import { throwIfAborted } from '../common/errors.js';
import type { Container, RunningCommand, SpawnOptions, TerminalSize } from '../index.js';
import { warn } from './display/print.js';
import { onLauncherDeath, PASSED_SIGNALS } from './rootless.js';

export interface AttachOptions extends SpawnOptions {
  /** Connect this process's standard input to the command. */
  interactive: boolean;
}

function ownSize(): TerminalSize | undefined {
  const { columns, rows } = [process.stdout, process.stderr].find(({ isTTY }) => isTTY) ?? {};
  return columns && rows ? { columns, rows } : undefined;
}

function passSignals(command: RunningCommand, hasTerminal: boolean): Disposable {
  const pass = (signal: NodeJS.Signals): void => void command.kill(signal);
  const resize = (): void => {
    const size = ownSize();
    if (size && hasTerminal) command.resize(size);
  };
  for (const signal of PASSED_SIGNALS) process.on(signal, pass);
  for (const stream of [process.stdout, process.stderr]) stream.on('resize', resize);
  return {
    [Symbol.dispose]() {
      for (const signal of PASSED_SIGNALS) process.off(signal, pass);
      for (const stream of [process.stdout, process.stderr]) stream.off('resize', resize);
    },
  };
}

function passInput(command: RunningCommand, hasTerminal: boolean): Disposable {
  // The command's own terminal does the echoing, and turns Ctrl-C into a signal.
  const isRaw = hasTerminal && isatty(0);
  if (isRaw) process.stdin.setRawMode(true);
  process.stdin.on('error', () => command.stdin.end()).pipe(command.stdin);
  return {
    [Symbol.dispose]() {
      if (isRaw) process.stdin.setRawMode(false);
      process.stdin.destroy();
    },
  };
}

async function passOutput(command: RunningCommand, from: Readable, to: NodeJS.WriteStream): Promise<void> {
  // The output was closed early, as by `head`.
  to.on('error', () => {
    command.kill('SIGPIPE');
    from.destroy();
  });
  from.pipe(to, { end: false });
  await finished(from).catch(() => {});
}

/** `signal` can abort this only until the command is spawned. After that, signals are forwarded to the command. */
export async function attach(container: Container, argv: string[], options: AttachOptions, signal?: AbortSignal) {
  throwIfAborted(signal);
  const { interactive, terminal, ...rest } = options;
  const command = container.spawn(argv, { ...rest, terminal: terminal && (ownSize() ?? true) });
  using _signals = passSignals(command, Boolean(terminal));
  using _launcher = onLauncherDeath(() => command.kill('SIGKILL'));
  using _input = interactive ? passInput(command, Boolean(terminal)) : undefined;
  if (!interactive && !terminal) command.stdin.end();
  await Promise.all([
    passOutput(command, command.stdout, process.stdout),
    passOutput(command, command.stderr, process.stderr),
  ]);
  const exit = await command.exited;
  if (exit.timedOut) warn(`the command was killed after ${(options.timeout ?? 0) / 1000} s`);
  else if (exit.outOfMemory && exit.signal) warn('the command ran out of memory');
  process.exitCode = exit.signal ? 128 + constants.signals[exit.signal] : (exit.exitCode as number);
}
