// Starts a program as root of a new user namespace. Node has threads, so it cannot enter one itself.

import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { userInfo } from 'node:os';
import type { Duplex } from 'node:stream';
import { OvermountError, operation, systemCode } from '../../common/errors.js';
import { expectPath, expectStrings } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { runProgram } from '../../common/run-program.js';
import { expectAddon } from '../addon.js';
import { mapSpans, subordinateIds } from './subordinate.js';
import { formatIdRanges, type IdRange } from './user-namespace.js';

/** The options of `unshare`. */
export interface UnshareOptions {
  /** The program's environment. Default: this process's. */
  env?: NodeJS.ProcessEnv;
  /** The program's standard input, output and error. Default: `inherit`. */
  stdio?: 'inherit' | 'pipe' | 'ignore';
  /** Called with each warning, such as subordinate IDs that cannot be used. */
  onWarning?: (message: string) => void;
}

/** The variables that tell a program in the namespace its real user's ID. podman sets the second. */
const MARKS = ['OVERMOUNT_ROOTLESS_UID', '_CONTAINERS_ROOTLESS_UID'] as const;

/** Reports that the namespace exists, and waits for its ID maps. A program that ran before them would get no capabilities. */
const WAIT_THEN_RUN = 'echo >&3 && read -r _ <&3 && exec "$@" 3>&-';

/** The ID of the user who is not root, even inside `unshare`. Undefined for root. */
export function rootlessUser(): number | undefined {
  const marked = MARKS.map((name) => process.env[name]).find((value) => /^\d+$/.test(value ?? ''));
  return process.geteuid?.() || Number(marked) || undefined;
}

function userNames(): string[] {
  try {
    return [userInfo().username];
  } catch {
    // A container may run under an ID that has no name.
    return [];
  }
}

async function writeMap(pid: number, kind: 'uid' | 'gid', { onWarning }: UnshareOptions): Promise<void> {
  const own: IdRange = {
    containerId: 0,
    hostId: (kind === 'uid' ? process.geteuid : process.getegid)?.() ?? 0,
    size: 1,
  };
  const spans = await subordinateIds(kind, `${process.geteuid?.()}`, ...userNames());
  if (spans.length > 0) {
    const ranges = [own, ...mapSpans(spans, 1)];
    const numbers = ranges.flatMap(({ containerId, hostId, size }) => [containerId, hostId, size]);
    const program = `new${kind}map`;
    const { status, stderr } = await runProgram(program, [pid, ...numbers].map(String)).catch((error) => ({
      status: undefined,
      stderr: systemCode(error) === 'ENOENT' ? `${program} is missing; install uidmap or shadow-utils` : error.message,
    }));
    if (status === 0) return;
    onWarning?.(`the IDs in /etc/sub${kind} cannot be used, so only root exists in the namespace: ${stderr.trim()}`);
  }
  if (kind === 'gid') await writeFile(`/proc/${pid}/setgroups`, 'deny');
  await writeFile(`/proc/${pid}/${kind}_map`, formatIdRanges([own]));
}

/**
 * Starts a program as root of a new user namespace, with mounts of its own. The user's subordinate IDs, if any, become
 * the IDs from 1 on. It needs the programs `unshare` and `sh`, and for subordinate IDs `newuidmap` and `newgidmap`.
 */
export function unshare(
  program: string,
  args: readonly string[] = [],
  options: UnshareOptions = {},
): Promise<ChildProcess> {
  return operation('unshare', async () => {
    checkOptions('unshare', options);
    expectAddon();
    const command = [expectPath('program', program), ...expectStrings('args', args)];
    const { stdio: own = 'inherit', env = process.env } = options;
    const stdio: StdioOptions = [own, own, own, 'pipe'];
    const child = spawn('unshare', ['--user', '--mount', 'sh', '-c', WAIT_THEN_RUN, 'overmount', ...command], {
      stdio,
      env: { ...env, [MARKS[0]]: `${rootlessUser() ?? 0}` },
    });
    await once(child, 'spawn').catch((cause) => {
      throw new OvermountError('UNSUPPORTED', 'cannot run the program unshare; install util-linux', { cause });
    });
    const channel = (child.stdio[3] as Duplex).on('error', () => {});
    try {
      const isReady = await new Promise((resolve) => channel.once('data', resolve).once('close', () => resolve(false)));
      if (!isReady) {
        const ways = 'allow them (the sysctl user.max_user_namespaces, seccomp, AppArmor), or use the vfs driver';
        throw new OvermountError('PRIVILEGE_REQUIRED', `cannot make a user namespace; ${ways}`);
      }
      for (const kind of ['uid', 'gid'] as const) await writeMap(child.pid as number, kind, options);
      channel.end('\n');
      return child;
    } catch (error) {
      child.kill('SIGKILL');
      throw error;
    }
  });
}
