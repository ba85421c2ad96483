// Follows a page's steps in one shell, in a new project that has overmount installed, on a machine with only loopback.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { importRootfs, pushIndex } from 'overmount';
import { startRegistry } from '../../support/docker-registry.js';
import { HOST, openRepo } from '../../support/images.js';
import { machine, SUBORDINATE, USER } from '../../support/machine.js';
import { run, tempDir } from '../../support/system.js';
import { dir, file, symlink, tar } from '../../support/tar.js';

/** `blocked` keeps a pull from going on to Docker Hub itself if the mirror fails. */
const REGISTRIES_CONF = `
[[registry]]
location = "docker.io"
blocked = true

[[registry.mirror]]
location = "127.0.0.1:5001"
insecure = true
`;

// Port 5001 is that mirror. Port 5000 is the empty registry that a page may ask the reader to have.
const ENTER = `
place=$1 user=$2 hub=$3 own=$4
busybox ip link set lo up
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
serve() {
  REGISTRY_HTTP_ADDR=127.0.0.1:$1 REGISTRY_STORAGE_FILESYSTEM_ROOTDIRECTORY=$2 docker-registry serve "$hub/config.yml" &>>"$hub/log" &
  until (: <>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; do kill -0 $!; sleep 0.02; done
}
[ -z "$hub" ] || serve 5001 "$hub/data"
[ -z "$own" ] || serve 5000 "$own"
mount --bind -o ro . "$place/node_modules/overmount"
cd "$place"
export SHELL=/bin/bash CONTAINERS_REGISTRIES_CONF=/etc/containers/registries.conf
# On standard input, as if typed, so that a shell which a step starts takes the steps after it.
setpriv --reuid="$user" --regid="$user" --clear-groups env SHELLOPTS=errexit:pipefail bash <../typed 2>&1`;

/** A registry's files, with a stand-in for Docker Hub's busybox: Debian's, for this platform and in name for another. */
async function makeHub() {
  const busybox = run('sh', ['-c', 'command -v busybox']).trim();
  const applets = run(busybox, ['--list']).trim().split('\n');
  const layer = tar(
    [dir('bin'), dir('etc'), dir('home'), dir('root'), dir('tmp', { mode: 0o1777 })],
    file('bin/busybox', fs.readFileSync(busybox), { mode: 0o755 }),
    applets.filter((name) => name !== 'busybox').map((name) => symlink(`bin/${name}`, 'busybox')),
    file('etc/passwd', 'root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/home:/bin/false\n'),
    file('etc/group', 'root:x:0:\nnogroup:x:65534:\n'),
  );
  const [repo, hub, images] = [await openRepo({ virtual: true }), tempDir(), []];
  for (const architecture of [HOST.architecture, 's390x'])
    images.push(await importRootfs(repo, layer, { config: { architecture, cmd: ['sh'] } }));
  const { host, stop } = await startRegistry(hub);
  try {
    for (const tag of ['1.36', '1.37'])
      await pushIndex(repo, images, `${host}/library/busybox:${tag}`, { tlsVerify: false });
  } finally {
    await Promise.all([stop(), repo.close()]);
  }
  return hub;
}

function makeProject(home, uid) {
  const place = join(home, 'app');
  const modules = join(place, 'node_modules');
  for (const name of ['overmount', '.bin']) fs.mkdirSync(join(modules, name), { recursive: true });
  fs.writeFileSync(join(place, 'package.json'), '{}');
  fs.symlinkSync('overmount/node_modules/vitest', join(modules, 'vitest'));
  fs.symlinkSync('../vitest/vitest.mjs', join(modules, '.bin/vitest'));
  for (const path of [place, modules]) fs.chownSync(path, uid, uid);
  return place;
}

const MARK = '@@ end of step @@';
const typed = ({ file: name, code }) =>
  `${name ? `cat >${name} <<'${MARK}'\n${code}\n${MARK}` : code}\necho '${MARK}'\n`;

/**
 * Gives the steps that were begun, each with what it `printed`, and the last with `failed` if it did. `mounts` are those
 * that the steps left. With `hub`, Docker Hub's busybox can be pulled. With `registry`, localhost:5000 is a registry.
 */
export async function follow(steps, { root = true, hub = false, registry = false } = {}) {
  const { home, attempt } = machine({ ...SUBORDINATE, 'etc/containers/registries.conf': REGISTRIES_CONF });
  const uid = root ? 0 : USER;
  const place = makeProject(home, uid);
  fs.writeFileSync(join(home, 'typed'), `${steps.map(typed).join('')}cat /proc/self/mounts\n`);
  const servers = [hub ? await makeHub() : '', registry ? tempDir() : ''];
  const { stdout, stderr } = attempt(['unshare', '-n', 'bash', '-ec', ENTER, 'bash', place, `${uid}`, ...servers], {
    user: false,
  });
  if (stderr) throw new Error(stderr);
  const parts = stdout.split(`${MARK}\n`);
  const points = (parts[steps.length] ?? '').split('\n').map((line) => line.split(' ')[1]);
  return {
    done: steps
      .slice(0, parts.length)
      .map((step, at) => ({ ...step, printed: parts[at], failed: at === parts.length - 1 })),
    mounts: points.filter((path) => path?.startsWith(home) && !path.endsWith('/node_modules/overmount')),
  };
}
