import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { placeFor } from './images.js';
import { collect, PROJECT, run, tempDir } from './system.js';

export const MAIN = join(PROJECT, 'dist/bin/overmount.cjs');

/** The command, over a new repository. `ok` gives trimmed output and throws on failure; `attempt` gives everything. */
export function command(...globalFlags) {
  const root = join(placeFor(globalFlags[globalFlags.indexOf('--driver') + 1]), 'store');
  const prefix = [MAIN, '--root', root, ...globalFlags];
  return {
    root,
    argv: [process.execPath, ...prefix],
    ok: (...args) => run(process.execPath, [...prefix, ...args]).trimEnd(),
    attempt: (args, options) => spawnSync(process.execPath, [...prefix, ...args], { encoding: 'utf8', ...options }),
  };
}

/** podman with a store of its own. */
export function podman() {
  const base = tempDir();
  const flags = ['--root', `${base}/root`, '--runroot', `${base}/run`, '--tmpdir', `${base}/tmp`];
  const rest = ['--storage-driver', 'overlay', '--cgroup-manager', 'cgroupfs', '--events-backend', 'none'];
  return Object.assign((...args) => run('podman', [...flags, ...rest, ...args]).trimEnd(), { root: `${base}/root` });
}

/** For when this process has to go on serving. Gives the child, with `ended`: its status, signal and output. */
export function launch([program, ...args], options) {
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  onTestFinished(() => child.kill('SIGKILL'));
  const parts = [collect(child.stdout), collect(child.stderr), once(child, 'close')];
  const ended = Promise.all(parts).then(([stdout, stderr, [status, signal]]) => ({
    status,
    signal,
    stdout: `${stdout}`,
    stderr: `${stderr}`,
  }));
  return Object.assign(child, { ended });
}
