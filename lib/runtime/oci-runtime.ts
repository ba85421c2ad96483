// Drives runc, crun, or another program with their command line.

import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, closeSync, openSync } from 'node:fs';
import { access, constants, readFile } from 'node:fs/promises';
import { Socket } from 'node:net';
import { delimiter, join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { ifExists, OvermountError, throwIfAborted } from '../common/errors.js';
import { quote } from '../common/text.js';
import { mknod } from '../sys/files/mknod.js';

export type OnOutput = (chunk: Buffer, stream: 'stdout' | 'stderr') => void;

/** How a run ended. */
export interface Exit {
  /** Null if `killer`, a signal, ended the runtime. */
  exitCode: number | null;
  killer: NodeJS.Signals | null;
  /** What the runtime said, if the failure is its own and not the command's. */
  complaint: string | undefined;
}

/** Gives its path. */
export async function findRuntime(name: string | undefined): Promise<string> {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  const places = (each: string): string[] =>
    each.includes('/') ? [resolve(each)] : folders.map((folder) => resolve(folder, each));
  for (const path of (name === undefined ? ['runc', 'crun'] : [name]).flatMap(places)) {
    if (
      await access(path, constants.X_OK).then(
        () => true,
        () => false,
      )
    )
      return path;
  }
  const problem = name === undefined ? 'neither runc nor crun is on PATH' : `${quote(name)} cannot be run`;
  throw new OvermountError(
    'UNSUPPORTED',
    `RUN needs an OCI runtime, and ${problem}; install one, or name it with --runtime`,
  );
}

/** The runtime's own last complaint. It tells its failure from the command's. */
async function complaintIn(log: string): Promise<string | undefined> {
  const lines = (await ifExists(readFile(log, 'utf8')))?.split('\n') ?? [];
  const last = lines.findLast((line) => /"level":\s*"(error|fatal)"/.test(line));
  return last && (/"msg":\s*"((?:[^"\\]|\\.)*)"/.exec(last)?.[1]?.replace(/\\(["\\])/g, '$1') ?? last);
}

/** Node's own pipes are sockets, which a command cannot open again as /dev/stderr. crun hands them on as they are. */
function pipeAt(path: string): { reader: Socket; writer: number } {
  mknod(path, { type: 'fifo' });
  // The command's user opens it again by its descriptor. Its directory keeps others out.
  chmodSync(path, 0o622);
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return { writer: openSync(path, constants.O_WRONLY), reader: new Socket({ fd, writable: false }) };
}

/** Runs a command if this process dies before it has disposed of the result. The container may be only starting. */
function onOurDeath(bundle: string, command: string[]): Disposable {
  const script = 'read -r _ || for pause in 0 0.2 1; do sleep $pause; test -d "$0" && "$@"; done';
  const guard = spawn('/bin/sh', ['-c', script, bundle, ...command], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  // Without a shell there is no guard, and the command runs without one.
  for (const emitter of [guard, guard.stdin]) emitter.on('error', () => {});
  return { [Symbol.dispose]: () => void guard.stdin.end('\n') };
}

/** Runs the bundle's config.json to its end. By the time that this returns, nothing of it is running. */
export async function runBundle(
  runtime: string,
  bundle: string,
  onOutput: OnOutput | undefined,
  signal: AbortSignal | undefined,
): Promise<Exit> {
  throwIfAborted(signal);
  const [id, log] = [`overmount-${randomBytes(12).toString('hex')}`, join(bundle, 'log')];
  const state = ['--root', join(bundle, 'state')];
  const control = (...args: string[]): Promise<unknown> =>
    promisify(execFile)(runtime, [...state, ...args]).catch(() => {});
  using _guard = onOurDeath(bundle, [runtime, ...state, 'delete', '--force', id]);
  const pipes = { stdout: pipeAt(join(bundle, 'stdout')), stderr: pipeAt(join(bundle, 'stderr')) };
  // In a session of its own, the command has no terminal to type into.
  const child = spawn(runtime, [...state, '--log', log, '--log-format', 'json', 'run', '--bundle', bundle, id], {
    stdio: ['ignore', pipes.stdout.writer, pipes.stderr.writer],
    detached: true,
  });
  for (const { writer } of Object.values(pipes)) closeSync(writer);
  const drained = Promise.allSettled(Object.values(pipes).map(({ reader }) => once(reader, 'close')));
  let [running, thrown] = [true, undefined as { error: unknown } | undefined];
  // There may be no container to kill yet.
  const stop = async (): Promise<void> => {
    while (running) await control('kill', id, 'KILL').then(() => setTimeout(20));
  };
  for (const stream of ['stdout', 'stderr'] as const) {
    pipes[stream].reader.on('data', (chunk) => {
      try {
        if (!thrown) onOutput?.(chunk, stream);
      } catch (error) {
        thrown = { error };
        void stop();
      }
    });
  }
  signal?.addEventListener('abort', stop);
  const [exitCode, killer] = await once(child, 'close').finally(() => {
    running = false;
    signal?.removeEventListener('abort', stop);
  });
  if (exitCode !== 0) await control('delete', '--force', id);
  await drained;
  if (thrown) throw thrown.error;
  throwIfAborted(signal);
  return { exitCode, killer, complaint: exitCode === 0 ? undefined : await complaintIn(log) };
}
