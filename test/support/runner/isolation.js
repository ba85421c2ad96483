// All that the tests get from the user and the machine. What is not listed here does not reach them.
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const PROJECT = fs.realpathSync(fileURLToPath(new URL('../../..', import.meta.url)));

/** These are meant for the tests themselves. */
const VARIABLES = ['TMPDIR', 'OVERMOUNT_SEED', 'OVERMOUNT_EFFORT', 'OVERMOUNT_OWN_MOUNTS'];

/** Copied from /etc, since the distribution's programs need them. */
const ETC = ['alternatives', 'ld.so.cache', 'login.defs', 'mke2fs.conf', 'mtab', 'os-release', 'ssl/openssl.cnf'];
/** Copied too where npm must reach its registry. */
const ETC_ONLINE = ['ca-certificates', 'gitconfig', 'hosts', 'npmrc', 'pki', 'resolv.conf', 'ssl'];

const madeEtc = (home) => ({
  // A program that is started without HOME finds it here.
  passwd: `root:x:0:0::${home}:/bin/sh\nnobody:x:65534:65534::/nonexistent:/bin/false\n`,
  group: 'root:x:0:\nnogroup:x:65534:\n',
  subuid: '',
  subgid: '',
  'nsswitch.conf': 'passwd: files\ngroup: files\nhosts: files dns\n',
  hosts: '127.0.0.1 localhost\n::1 localhost\n',
  'resolv.conf': 'nameserver 127.0.0.1\n',
  // podman and buildah load nothing without a policy.
  'containers/policy.json': '{ "default": [{ "type": "insecureAcceptAnything" }] }\n',
});

function writeEtc(etc, home, copied) {
  for (const [name, text] of Object.entries(madeEtc(home))) {
    fs.mkdirSync(dirname(join(etc, name)), { recursive: true });
    fs.writeFileSync(join(etc, name), text);
  }
  for (const name of copied.filter((each) => fs.existsSync(join('/etc', each)))) {
    // resolv.conf is often a symlink into /run, which is hidden.
    const options = { recursive: true, verbatimSymlinks: true };
    const source = name === 'resolv.conf' ? fs.realpathSync('/etc/resolv.conf') : join('/etc', name);
    fs.rmSync(join(etc, name), { recursive: true, force: true });
    fs.cpSync(source, join(etc, name), options);
  }
}

/**
 * Prepares this process to start vitest's workers, which inherit its environment and umask. Files outside HOME can be
 * hidden only from a run that may mount. Gives the environment that the user had.
 */
export function isolate({ online = false } = {}) {
  const user = { ...process.env };
  const node = process.execPath;
  process.umask(0o022);
  const temporary = fs.realpathSync(tmpdir());
  const scratch = fs.mkdtempSync(join(temporary, 'overmount-run-'));
  process.on('exit', () => fs.rmSync(scratch, { recursive: true, force: true }));
  const home = join(scratch, 'home');
  fs.mkdirSync(home);

  const system = ['/usr/local/sbin', '/usr/local/bin', '/usr/sbin', '/usr/bin', '/sbin', '/bin'];
  for (const name of Object.keys(user)) if (!VARIABLES.includes(name)) delete process.env[name];
  Object.assign(process.env, {
    PATH: [...new Set([dirname(node), ...system, join(PROJECT, 'node_modules/.bin')])].join(':'),
    HOME: home,
    LANG: 'C.UTF-8',
    TZ: 'UTC',
    NO_COLOR: '1',
  });

  if (user.OVERMOUNT_OWN_MOUNTS && process.geteuid() === 0) {
    writeEtc(join(scratch, 'etc'), home, online ? [...ETC, ...ETC_ONLINE] : ETC);
    // Any of these may lie in a folder that is hidden.
    const kept = [PROJECT, dirname(dirname(node)), temporary, ...(online && user.HOME ? [user.HOME] : [])];
    Object.assign(process.env, { OVERMOUNT_NODE: node, OVERMOUNT_KEPT_PATHS: kept.join(':') });
    // vitest starts its workers with this.
    process.execPath = fileURLToPath(new URL('unshared-node', import.meta.url));
  }
  return user;
}
