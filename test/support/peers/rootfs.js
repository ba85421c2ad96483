// A root filesystem with Debian 13's container tools. It is made once, and kept in the temporary folder.
import { execFileSync } from 'node:child_process';
import { existsSync, lstatSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const PEER_ROOT = join(tmpdir(), 'overmount-peers');

const SUITE = 'trixie';
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
const PACKAGES = [
  ...['docker.io', 'docker-cli', 'docker-buildx', 'containerd', 'stargz-snapshotter', 'runc'],
  ...['podman', 'buildah', 'skopeo', 'cosign', 'gnupg'],
  ...['ca-certificates', 'erofs-utils', 'fuse3', 'git', 'pigz'],
];

const output = (program, ...args) => execFileSync(program, args, { encoding: 'utf8' }).trim();
const show = (program, ...args) =>
  execFileSync(program, args, { stdio: ['ignore', 2, 2], env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' } });

/** Whether it is there with every package. Root runs what is in it, so one that another user could change is refused. */
export function hasPeerRoot() {
  const stats = lstatSync(PEER_ROOT, { throwIfNoEntry: false });
  if (!stats) return false;
  if (!stats.isDirectory() || stats.uid !== 0 || stats.mode & 0o022)
    throw new Error(`${PEER_ROOT} is not a directory that only root can write; remove it, or set TMPDIR`);
  return PACKAGES.every((name) => existsSync(join(PEER_ROOT, `var/lib/dpkg/info/${name}.list`)));
}

/** Where this machine's apt gets Debian's main archive. */
const mirror = () => output('apt-get', 'indextargets', '--format', '$(REPO_URI)', 'Label: Debian').split('\n')[0];

/** Makes it, unless it is there. That takes root, apt's mirror and a few minutes. */
export function makePeerRoot() {
  if (hasPeerRoot()) return;
  console.error(`Installing Debian 13's container tools in ${PEER_ROOT}…`);
  const lacksTools = !existsSync('/usr/bin/mmdebstrap') || !existsSync(KEYRING);
  if (lacksTools || !mirror()) show('apt-get', 'update');
  if (lacksTools) show('apt-get', 'install', '-y', '--no-install-recommends', 'mmdebstrap', 'debian-archive-keyring');
  if (!mirror()) throw new Error("none of apt's sources is a mirror of Debian");
  const proxies = output('apt-config', 'dump', 'Acquire').match(/^Acquire::https?::Proxy.*/gim) ?? [];

  // Beside its place, so that an interrupted run is never taken for a finished one.
  const staging = mkdtempSync(`${PEER_ROOT}-`);
  try {
    const made = join(staging, 'root');
    show(
      ...['unshare', '-m', 'mmdebstrap', '--quiet', '--variant=minbase', `--include=${PACKAGES}`],
      ...proxies.map((line) => `--aptopt=${line}`),
      ...[SUITE, made, `deb [signed-by=${KEYRING}] ${mirror()} ${SUITE} main`],
    );
    // A proxy's address may hold a password.
    rmSync(join(made, 'etc/apt/apt.conf.d/99mmdebstrap'), { force: true });
    if (hasPeerRoot()) return;
    if (existsSync(PEER_ROOT)) renameSync(PEER_ROOT, join(staging, 'outdated'));
    renameSync(made, PEER_ROOT);
  } finally {
    show('rm', '-rf', '--one-file-system', staging);
  }
}
