import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { PROJECT, run, tempDir } from './system.js';

export const MAIN = join(PROJECT, 'dist/bin/overmount.js');

/** The command, over a new repository. `ok` gives trimmed output and throws on failure; `attempt` gives everything. */
export function command(...globalFlags) {
  const root = join(tempDir(), 'store');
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
  return (...args) => run('podman', [...flags, ...rest, ...args]).trimEnd();
}
