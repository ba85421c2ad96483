// Runs another program to its end, and collects what it prints.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { OvermountError, offAbort, onAbort, systemCode, throwIfAborted } from './errors.js';

const DEFAULT_MAX_OUTPUT = 2 ** 20;
const STDERR_KEPT = 2 ** 16;

/** Reads a process group's ID, and kills that group when its input closes, as it does when this process dies. */
const WATCHDOG = 'read -r group || exit; read -r _; kill -s KILL -- "-$group"';

export interface ProgramOptions {
  cwd?: string;
  /** The whole environment. By default, ours. */
  env?: NodeJS.ProcessEnv;
  /** Standard input. By default, it is empty. */
  input?: string | Buffer;
  /** Descriptors from 3 on. A number is one of ours to inherit. A string is sent down a pipe that is also read. */
  descriptors?: readonly (number | string)[];
  /** For a program that may print secrets there, or start a daemon that would hold the pipe open. */
  ignoreStderr?: boolean;
  /** The most bytes that standard output, or a pipe of `descriptors`, may give. By default, 1 MiB. */
  maxOutput?: number;
  /** Receives standard output as it comes, which is then neither kept nor bounded. It must not throw. */
  onStdout?: ((chunk: Buffer) => void) | undefined;
  /** In milliseconds. By default, there is none. */
  timeout?: number | undefined;
  signal?: AbortSignal | undefined;
  /**
   * Gives the program a session of its own: it has no terminal, gets no Ctrl-C, and is stopped together with its
   * children. It also says what becomes of them all if this process dies first, even by SIGKILL.
   */
  session?: 'outlives-parent' | 'dies-with-parent';
}

export interface ProgramResult {
  /** The exit status, or the name of the signal that ended it. */
  status: number | NodeJS.Signals;
  stdout: Buffer;
  /** Its last 64 KiB. */
  stderr: string;
  /** What it wrote to each of `descriptors`. */
  outputs: Buffer[];
}

function kill(child: ChildProcess, wholeGroup: boolean): void {
  try {
    if (wholeGroup && child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
    else child.kill('SIGKILL');
  } catch {
    // The group has already ended.
  }
  // A child of its own may still hold the pipes.
  for (const pipe of child.stdio) pipe?.destroy();
}

function cannotStart(program: string, cause: unknown): OvermountError {
  const code = systemCode(cause) ?? 'EINVAL';
  const details = { systemCode: code, cause };
  if (code === 'ENOENT') return new OvermountError('UNSUPPORTED', `the program ${program} is not installed`, details);
  return new OvermountError('SYSTEM', `cannot run the program ${program} (${code})`, details);
}

async function startWatchdog(): Promise<ChildProcess> {
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG], {
    cwd: '/',
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  await once(watchdog, 'spawn').catch((error) => Promise.reject(cannotStart('/bin/sh', error)));
  watchdog.stdin.on('error', () => {});
  return watchdog;
}

/** Feeds a child's pipes and reads them until all have closed. */
async function collect(child: ChildProcess, program: string, options: ProgramOptions): Promise<ProgramResult> {
  const { input, descriptors = [], maxOutput = DEFAULT_MAX_OUTPUT, timeout, signal, session } = options;
  await once(child, 'spawn').catch((error) => Promise.reject(cannotStart(program, error)));
  let excess: string | undefined;
  const stop = (): void => kill(child, session !== undefined);
  const exceed = (how: string): void => {
    excess ??= how;
    stop();
  };
  const read = (fd: number): Buffer[] => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    child.stdio[fd]?.on('data', (chunk: Buffer) => {
      if (fd === 1 && options.onStdout) return options.onStdout(chunk);
      bytes += chunk.length;
      if (bytes > maxOutput) exceed(`printed more than ${maxOutput} bytes`);
      else chunks.push(chunk);
    });
    return chunks;
  };
  // A program need not read its input, so a broken pipe is no failure. Its status tells.
  for (const pipe of child.stdio) pipe?.on('error', () => {});
  const [stdout, outputs] = [read(1), descriptors.map((_, index) => read(3 + index))];
  let stderr = '';
  child.stderr?.setEncoding('utf8').on('data', (text: string) => {
    stderr = (stderr + text).slice(-STDERR_KEPT);
  });
  child.stdin?.end(input);
  for (const [index, text] of descriptors.entries()) (child.stdio[3 + index] as Duplex | null)?.end(text);

  const timer = timeout === undefined ? undefined : setTimeout(exceed, timeout, `did not finish in ${timeout} ms`);
  onAbort(signal, stop);
  if (signal?.aborted) stop();
  const [code, signalName] = await once(child, 'close').finally(() => {
    clearTimeout(timer);
    offAbort(signal, stop);
  });
  throwIfAborted(signal);
  if (excess) throw new OvermountError('LIMIT_EXCEEDED', `the program ${program} ${excess}`);
  const joined = outputs.map((chunks) => Buffer.concat(chunks));
  return { status: code ?? signalName, stdout: Buffer.concat(stdout), stderr, outputs: joined };
}

/**
 * Resolves whatever the exit status is. Rejects with `UNSUPPORTED` if the program is not installed and `SYSTEM` if it
 * cannot be started, and kills it and rejects with `ABORTED` or `LIMIT_EXCEEDED`. Unless it is to die with its parent,
 * it has started by the time this returns, so the caller may close the descriptors that it inherits.
 */
export async function runProgram(
  program: string,
  args: readonly string[],
  options: ProgramOptions = {},
): Promise<ProgramResult> {
  const { cwd, env, input, descriptors = [], ignoreStderr, signal, session } = options;
  throwIfAborted(signal);
  const watchdog = session === 'dies-with-parent' ? await startWatchdog() : undefined;
  try {
    const extra = descriptors.map((each) => (typeof each === 'number' ? each : 'pipe'));
    const child = spawn(program, args, {
      cwd,
      env,
      detached: session !== undefined,
      stdio: [input === undefined ? 'ignore' : 'pipe', 'pipe', ignoreStderr ? 'ignore' : 'pipe', ...extra],
    });
    if (child.pid !== undefined) watchdog?.stdin?.write(`${child.pid}\n`);
    return await collect(child, program, options);
  } finally {
    watchdog?.kill('SIGKILL');
  }
}
