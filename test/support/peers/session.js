// Runs Debian 13's programs. Nothing here needs vitest, so that the benchmark can use it too.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, realpathSync } from 'node:fs';
import { networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { hasPeerRoot, PEER_ROOT } from './rootfs.js';

const ENVIRONMENT = ['PATH=/usr/sbin:/usr/bin', 'HOME=/root', 'LANG=C.UTF-8'];

// The first process of the session. The kernel ends all the others with it, and it ends when its input is closed.
// Runtimes refuse to work in a chroot, hence pivot_root.
const INIT = `
lower=$1 scratch=$2 temporary=$3; shift 3
mount -t tmpfs tmpfs "$scratch"
cd "$scratch"
mkdir lower upper work root
mount --bind "$lower" lower
mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay root
mount -t proc proc root/proc
mount -t tmpfs -o mode=755 tmpfs root/run
mount --bind -o X-mount.mkdir "$temporary" "root$temporary"
for path in /dev /sys "$@"; do mount --rbind -o X-mount.mkdir "$path" "root$path"; done
cd root
pivot_root . mnt
/usr/bin/umount -l /mnt
echo ready
while read -r _; do :; done`;

/**
 * Opens a mount and a PID namespace on the peers' root filesystem, whose changes are discarded. It shares the caller's
 * network, which must have only loopback. Its programs see the temporary folder, and with the mounts that are beneath
 * them now, `directory` and the folders of `share`. The peers keep their data in `directory`.
 */
export async function openPeers(directory, { share = [] } = {}) {
  if (!hasPeerRoot()) throw new Error(`the peers are not in ${PEER_ROOT}; "npm run test:lane -- peers" installs them`);
  if (Object.keys(networkInterfaces()).some((name) => name !== 'lo'))
    throw new Error('the peers run only in a network namespace that has nothing but loopback');

  const places = [PEER_ROOT, mkdtempSync(join(directory, 'session-')), tmpdir(), directory, ...share];
  const holder = spawn('unshare', [
    ...['--mount', '--pid', '--fork', '--kill-child', 'bash', '-euc', INIT, 'bash'],
    ...places.map((path) => realpathSync(path)),
  ]);
  let complaint = '';
  holder.stderr.on('data', (chunk) => {
    complaint += chunk;
  });
  const closed = once(holder, 'close');
  const isReady = await Promise.race([once(holder.stdout, 'data').then(() => true), closed.then(() => false)]);
  if (!isReady) throw new Error(`cannot enter ${PEER_ROOT}: ${complaint}`);

  const namespaces = [`--mount=/proc/${holder.pid}/ns/mnt`, `--pid=/proc/${holder.pid}/ns/pid_for_children`];
  /** The command line that runs `words` in the session. `cwd` is a path in there, and `env` is added to a bare one. */
  const argv = (words, { cwd = directory, env = {} } = {}) => [
    ...['nsenter', ...namespaces, '/usr/bin/env', '-i', `--chdir=${cwd}`, ...ENVIRONMENT],
    ...Object.entries(env).map((pair) => pair.join('=')),
    ...words,
  ];

  /** Gives standard output, trimmed, and throws with standard error if the program fails. */
  function run(words, { cwd, env, input } = {}) {
    const [program, ...args] = argv(words, { cwd, env });
    const { status, error, stdout, stderr } = spawnSync(program, args, { input, encoding: 'utf8', maxBuffer: 2 ** 30 });
    if (status !== 0) throw new Error(`${words.join(' ')}: ${error ?? ''}${stderr}${stdout}`);
    return stdout.trimEnd();
  }

  return {
    directory,
    argv,
    run,
    /** A function that runs `prefix` with more words. Its `argv` gives that command line, to time or to spawn. */
    command: (...prefix) =>
      Object.assign((...words) => run([...prefix, ...words]), { argv: (...words) => argv([...prefix, ...words]) }),
    /** Ends every process of the session, and with them its mounts. */
    async close() {
      holder.stdin.end();
      await closed;
    },
  };
}
