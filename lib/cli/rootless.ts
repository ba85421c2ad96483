// unshare, and how a user who is not root gets a user namespace without asking.
import { type ChildProcess, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { isatty } from 'node:tty';
import type { Command } from 'commander';
import { warn } from './display/print.js';

const TRANSIENT = 'OVERMOUNT_TRANSIENT_NAMESPACE';
const LAUNCHER = 'OVERMOUNT_LAUNCHER';

/** Whether this process has a mount namespace of its own, so that its mounts end with it. */
export const isTransient = (): boolean => process.env[TRANSIENT] === '1';

/** The signals that are forwarded to the child. */
export const PASSED_SIGNALS = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'] as const;

/** Notices the death of the process that ran us again in a user namespace, since a kill of it is meant for us. */
export function onLauncherDeath(react: () => void): Disposable | undefined {
  const launcher = Number(process.env[LAUNCHER]);
  if (!isTransient() || !launcher) return undefined;
  const timer = setInterval(() => process.ppid === launcher || react(), 100);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

/** Ends this process as the child ends. */
async function follow(child: ChildProcess): Promise<void> {
  // A terminal sends its own signals to the child as well.
  const isFromKeys = (signal: string): boolean => /INT|QUIT/.test(signal) && [0, 1, 2].some(isatty);
  const forward = (signal: NodeJS.Signals): void => void (isFromKeys(signal) || child.kill(signal));
  for (const signal of PASSED_SIGNALS) process.on(signal, forward);
  if (child.exitCode === null && child.signalCode === null) await once(child, 'exit');
  for (const signal of PASSED_SIGNALS) process.off(signal, forward);
  process.exitCode = child.exitCode ?? 1;
  if (child.signalCode) process.kill(process.pid, child.signalCode);
}

/** Runs the whole command again in a user namespace, if it needs one and can have one. Says whether it did. */
export async function rerunUnshared(): Promise<boolean> {
  if (process.platform !== 'linux') return false;
  if (process.geteuid?.() === 0 || !/^CapEff:\s*0+$/m.test(readFileSync('/proc/self/status', 'latin1'))) return false;
  if (spawnSync('unshare', ['--user', '--map-root-user', '--mount', 'true'], { stdio: 'ignore' }).status !== 0)
    return false;
  const { unshare } = await import('../sys/index.js');
  const args = [...process.execArgv, ...process.argv.slice(1)];
  const env = { ...process.env, [TRANSIENT]: '1', [LAUNCHER]: `${process.pid}` };
  await follow(await unshare(process.execPath, args, { env, onWarning: warn }));
  return true;
}

export function addUnshareCommand(program: Command): void {
  program
    .command('unshare')
    .description('run a program as root of a user namespace, in which a user who is not root can mount')
    .argument('[command...]', 'default: $SHELL')
    .action(async ([name = process.env.SHELL || 'sh', ...args]: string[]) => {
      const { unshare } = await import('../sys/index.js');
      await follow(await unshare(name, args, { onWarning: warn }));
    });
}
