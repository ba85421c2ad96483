// The command lines of the contenders, each with a store of its own under `directory`.
import { fileURLToPath } from 'node:url';

const MAIN = fileURLToPath(new URL('../dist/bin/overmount.cjs', import.meta.url));

export const overmount = (directory, ...args) => [process.execPath, MAIN, '--root', `${directory}/store`, ...args];

const storage = (directory) => [
  '--root',
  `${directory}/root`,
  '--runroot',
  `${directory}/run`,
  '--storage-driver',
  'overlay',
];

export const podman = (directory, ...args) => [
  ...['podman', ...storage(directory), '--tmpdir', `${directory}/tmp`],
  ...['--cgroup-manager', 'cgroupfs', '--events-backend', 'none', ...args],
];

export const buildah = (directory, ...args) => ['buildah', ...storage(directory), ...args];
