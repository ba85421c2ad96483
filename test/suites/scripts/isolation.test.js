import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { homedir, userInfo } from 'node:os';
import { expect, test } from 'vitest';
import { machine } from '../../support/machine.js';
import { needs, tempFile } from '../../support/system.js';

needs('mount');

// A word of two parts, so that no path to this checkout holds it.
const MARK = ['the', 'users-own'].join('-');

test("a test sees nothing of the user's", () => {
  expect(Object.entries(process.env).filter((pair) => `${pair}`.includes(MARK))).toEqual([]);
  expect([process.env.OVERMOUNT_ROOT, process.env.NODE_OPTIONS, process.execArgv.join()]).toEqual([
    undefined,
    undefined,
    expect.not.stringContaining(MARK),
  ]);
  expect(readFileSync('/proc/self/status', 'latin1')).toMatch(/^Umask:\s0022$/m);
  expect([readdirSync(homedir()), userInfo().homedir]).toEqual([[], homedir()]);
  expect([readdirSync('/etc/containers'), readFileSync('/etc/subuid', 'utf8')]).toEqual([['policy.json'], '']);
  expect(readFileSync('/etc/containers/policy.json', 'utf8')).not.toContain(MARK);
  const hidden = ['/etc/docker', '/etc/added-later', '/var/lib/containers', '/var/lib/overmount', '/run/containers'];
  expect([...hidden, '/dev/shm/libpod_lock'].filter(existsSync)).toEqual([]);
});

test('that holds on a machine that is full of settings', () => {
  const files = [
    'containers/storage.conf',
    'containers/policy.json',
    'docker/certs.d/a/ca.crt',
    'subuid',
    'added-later',
  ];
  const here = machine(Object.fromEntries(files.map((name) => [`etc/${name}`, MARK])));
  const names = [
    ...['OVERMOUNT_ROOT', 'OVERMOUNT_RESOLVER', 'OVERMOUNT_PREBUILD', 'STORAGE_DRIVER', 'CONTAINERS_STORAGE_CONF'],
    ...['XDG_CONFIG_HOME', 'XDG_RUNTIME_DIR', 'DOCKER_CONFIG', 'REGISTRY_AUTH_FILE', 'HTTPS_PROXY', 'http_proxy'],
    ...['SSL_CERT_FILE', 'SOURCE_DATE_EPOCH', 'TAR_OPTIONS', 'LANG', 'VITE_ANYTHING', 'ADDED_LATER'],
  ];
  const env = {
    ...Object.fromEntries(names.map((name) => [name, MARK])),
    NODE_OPTIONS: `--require=${tempFile(`process.env.PRELOADED = '${MARK}'`, 'preload.cjs')}`,
    // The temporary folder is kept even where all around it is hidden.
    TMPDIR: '/var/lib/tmp',
    NO_COLOR: '1',
    OVERMOUNT_OWN_MOUNTS: '1',
  };
  const script = `
    mount -t tmpfs tmpfs /var/lib
    mount -t tmpfs tmpfs /run
    mount -t tmpfs tmpfs /dev/shm
    touch /dev/shm/libpod_lock
    mkdir -p /var/lib/tmp /var/lib/containers /var/lib/overmount /run/containers "$HOME/.docker"
    umask 077
    PATH=$PATH:/${MARK} node node_modules/vitest/vitest.mjs run --configLoader=native --no-cache scripts/isolation -t 'sees nothing'
    echo "left: $(ls /var/lib/tmp | grep overmount)."`;
  expect(here.ok(['sh', '-ec', script], { user: false, env })).toMatch(/Tests {2}1 passed.*left: \.$/s);
});
