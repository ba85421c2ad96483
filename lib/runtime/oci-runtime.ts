// Finds runc or crun, and reads what they say of their own failures.

import { access, constants, readFile } from 'node:fs/promises';
import { delimiter, join, resolve } from 'node:path';
import { ifExists, OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';

/** If it returns a promise, no more is read from that stream until the promise settles. */
export type OnOutput = (chunk: Buffer, stream: 'stdout' | 'stderr') => unknown;

/** How a run ended. */
export interface Exit {
  /** Null if `killer`, a signal, ended the runtime. */
  exitCode: number | null;
  killer: NodeJS.Signals | null;
  /** What the runtime said, if the failure is its own and not the command's. */
  runtimeError: string | undefined;
}

/** Returns the runtime's path. `subject` names what needs it, for the error message. */
export async function findRuntime(name: string | undefined, subject = 'RUN'): Promise<string> {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  const places = (each: string): string[] =>
    each.includes('/') ? [resolve(each)] : folders.map((folder) => resolve(folder, each));
  const candidates = (name === undefined ? ['runc', 'crun'] : [name]).flatMap(places);
  const attempts = await Promise.allSettled(candidates.map((path) => access(path, constants.X_OK)));
  const found = candidates.find((_, at) => attempts[at]?.status === 'fulfilled');
  if (found) return found;
  const problem = name === undefined ? 'neither runc nor crun is on PATH' : `${quote(name)} cannot be run`;
  const advice = 'install one ("apt install runc", "dnf install crun" or "apk add runc"), or name it with --runtime';
  throw new OvermountError('UNSUPPORTED', `${subject} needs an OCI runtime, and ${problem}; ${advice}`);
}

function messageOf(line: string): string {
  try {
    return `${JSON.parse(line).msg ?? line}`;
  } catch {
    return line;
  }
}

/** The runtime's last error message. */
export async function runtimeErrorIn(bundle: string): Promise<string | undefined> {
  const lines = (await ifExists(readFile(join(bundle, 'log'), 'utf8')))?.split('\n') ?? [];
  const last = lines.findLast((line) => /"level":\s*"(error|fatal)"/.test(line));
  return last && messageOf(last);
}

/**
 * By the time that execve fails, as it does for a missing interpreter or another machine's program, the runtime has
 * reported a start. All that it can do then is to print one line as the command, and end with 1 or 255.
 */
export function execErrorIn(program: string, exitCode: number | null, output: string): string | undefined {
  if (exitCode !== 1 && exitCode !== 255) return undefined;
  const line = messageOf(output.trimEnd());
  const [, ofCrun, ofRunc] = /^exec (?:container process[^`]*`(.+)`|(.+)): [\w /]+$/.exec(line) ?? [];
  const path = ofRunc ?? ofCrun;
  return path === program || path?.endsWith(`/${program.replace(/^\.\//, '')}`) ? line : undefined;
}

const ADVICE = [
  [/could not join or create cgroup/, '; limits need a cgroup, which on cgroup v1 only root can make'],
  [/cgroup.*read-only file system/i, '; if this is inside a container, give that --privileged'],
] as const;

/** `exitCode` is what podman and a shell end with for the same fault. */
export function startFailure(program: string, runtimeError: string): OvermountError {
  const reason = runtimeError.replace(
    /^(runc run failed: |unable to start container process: |error during .*?: )+/,
    '',
  );
  const isAboutProgram = /^(exec\b|executable file|open executable)/.test(reason);
  const isAbsent = /not found|no such file/i.test(reason.slice(reason.lastIndexOf(program) + program.length));
  const exitCode = !isAboutProgram ? 125 : isAbsent ? 127 : 126;
  const advice = isAboutProgram ? '' : (ADVICE.find(([pattern]) => pattern.test(reason))?.[1] ?? '');
  return new OvermountError('START_FAILED', `cannot start ${quote(program)}: ${reason}${advice}`, { exitCode });
}

/** Where runc has put a container's memory cgroup, on cgroup v1. */
export async function memoryCgroupOf(bundle: string, id: string): Promise<string | undefined> {
  const state = await ifExists(readFile(join(bundle, 'state', id, 'state.json'), 'utf8'));
  return state && JSON.parse(state).cgroup_paths?.memory;
}
