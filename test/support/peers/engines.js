// Docker, containerd and podman in a session of `openPeers`, each with new roots and sockets. Each function gives the
// engine's client as a command of that session, with `root`, the folder of its data, and `stop`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, mkdtempSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';

const START_TIMEOUT_MS = 120_000;

/** `state` is in the session's own /run, which keeps the paths of sockets short enough. */
function placesFor(peers, name) {
  const base = mkdtempSync(join(peers.directory, `${name}-`));
  return { base, root: join(base, 'root'), state: join('/run', basename(base)) };
}

/** Waits until `probe` no longer throws. Gives a function that stops the daemon. */
async function startDaemon(peers, base, words, probe) {
  const [log, pidFile] = [join(base, 'log'), join(base, 'pid')];
  const [program, ...args] = peers.argv(['sh', '-c', 'echo $$ > "$0"; exec "$@"', pidFile, ...words]);
  // To a file, since a pipe fills up while this process waits for a client.
  const output = openSync(log, 'w');
  const child = spawn(program, args, { stdio: ['ignore', output, output] });
  closeSync(output);
  const exited = once(child, 'exit');
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  async function stop() {
    // nsenter passes no signal on, and the number means something only in the session.
    if (isRunning() && existsSync(pidFile)) peers.run(['sh', '-c', 'kill "$(cat "$0")" || true', pidFile]);
    await exited;
  }
  for (const deadline = Date.now() + START_TIMEOUT_MS; ; ) {
    await Promise.race([exited, setTimeout(100)]);
    try {
      probe();
      return stop;
    } catch (cause) {
      if (isRunning() && Date.now() < deadline) continue;
      await stop();
      throw new Error(`${words[0]} did not start: ${readFileSync(log)}`, { cause });
    }
  }
}

/** Gives `ctr`. `config` is more TOML for the daemon. */
export async function startContainerd(peers, { config = '' } = {}) {
  const { base, root, state } = placesFor(peers, 'containerd');
  const [file, address] = [join(base, 'config.toml'), `${state}.sock`];
  writeFileSync(file, `version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri"]\n${config}`);
  const ctr = peers.command('ctr', '--address', address);
  const words = ['containerd', '--config', file, '--root', root, '--state', state, '--address', address];
  const stop = await startDaemon(peers, base, words, () => ctr('version'));
  return Object.assign(ctr, { root, address, stop });
}

/** Gives `docker`. It has no bridge, so give `build` and `run` `--network none`. `flags` are for the daemon. */
export async function startDocker(peers, { flags = [] } = {}) {
  const { base, root, state } = placesFor(peers, 'docker');
  const address = `unix://${state}.sock`;
  const docker = peers.command('docker', '--config', join(base, 'client'), '--host', address);
  const words = [
    ...['dockerd', '--host', address, '--data-root', root, '--exec-root', state, '--pidfile', `${state}.pid`],
    ...['--bridge=none', '--iptables=false', '--ip6tables=false', '--ip-forward=false', '--ip-masq=false', ...flags],
  ];
  const stop = await startDaemon(peers, base, words, () => docker('version'));
  return Object.assign(docker, { root, address, stop });
}

/** Gives `podman`, which has no daemon to stop. `flags` are global ones. */
export function startPodman(peers, { flags = [] } = {}) {
  const { root, state } = placesFor(peers, 'podman');
  const podman = peers.command(
    ...['podman', '--root', root, '--runroot', join(state, 'run'), '--tmpdir', join(state, 'tmp')],
    ...['--storage-driver=overlay', '--runtime=runc', '--cgroup-manager=cgroupfs', '--events-backend=none', ...flags],
  );
  return Object.assign(podman, { root, stop: async () => {} });
}
