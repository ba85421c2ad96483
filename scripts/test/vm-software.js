// The guest's kernel, ZFS module and storage tools. They come from apt's mirror of Debian 12, and are unpacked in
// .cache/vm: nothing is installed on this machine. Remove that folder to update them.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { root, run } from '../setup.js';

export const cache = join(root, '.cache/vm');
export const kernel = join(cache, 'kernel');
/** What the guest has in /usr besides this machine's. */
export const tools = join(cache, 'tools/usr');

const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
const TOOLS = [
  ...['dmsetup', 'libdevmapper1.02.1', 'lvm2', 'libdevmapper-event1.02.1', 'libaio1', 'libedit2'],
  ...['dmeventd', 'liblvm2cmd2.03', 'thin-provisioning-tools', 'libexpat1', 'udev'],
  ...['zfsutils-linux', 'libzfs4linux', 'libzpool5linux', 'libnvpair3linux', 'libuutil3linux', 'libtirpc3'],
];

export const output = (program, args, options) => execFileSync(program, args, { encoding: 'utf8', ...options }).trim();
const quietly = (program, args, cwd) => run(program, args, { cwd, stdio: 'pipe', maxBuffer: 2 ** 28 });

/** Calls `make`, unless an earlier run finished it from the same `inputs`. */
function once(description, directory, inputs, make) {
  const stamp = join(directory, 'ready');
  if (fs.existsSync(stamp) && fs.readFileSync(stamp, 'utf8') === inputs) return;
  console.error(`${description}…`);
  fs.rmSync(directory, { recursive: true, force: true });
  fs.mkdirSync(directory, { recursive: true });
  make(directory);
  fs.writeFileSync(stamp, inputs);
}

/** Options that give apt package lists of our own, since ZFS is in "contrib", which a machine seldom lists. */
function ownLists() {
  const apt = join(cache, 'apt');
  const settings = {
    'Dir::Etc::SourceList': join(apt, 'sources.list'),
    'Dir::Etc::SourceParts': join(apt, 'none'),
    'Dir::State::Lists': join(apt, 'lists'),
    'Dir::Cache': apt,
    'Acquire::Languages': 'none',
  };
  const options = Object.entries(settings).flatMap(([name, value]) => ['-o', `${name}=${value}`]);
  once('Reading the package lists', apt, '', () => {
    const sources = output('apt-get', ['indextargets', '--format', '$(REPO_URI) $(RELEASE)', 'Origin: Debian'])
      .split('\n')
      .filter((line) => / bookworm(-security)?$/.test(line));
    if (sources.length === 0) throw new Error("this needs Debian 12's package lists; run apt-get update");
    const lines = [...new Set(sources)].map((source) => `deb [signed-by=${KEYRING}] ${source} main contrib\n`);
    fs.writeFileSync(settings['Dir::Etc::SourceList'], lines.join(''));
    for (const folder of ['none', 'lists/partial']) fs.mkdirSync(join(apt, folder), { recursive: true });
    quietly('apt-get', [...options, 'update']);
  });
  return options;
}

function unpack(packages, directory) {
  quietly('apt-get', [...ownLists(), 'download', ...packages], directory);
  for (const deb of fs.readdirSync(directory).filter((name) => name.endsWith('.deb'))) {
    run('dpkg-deb', ['-x', join(directory, deb), directory]);
    fs.rmSync(join(directory, deb));
  }
}

/** Gives its version. */
export function fetchKernel() {
  const version = () => fs.readdirSync(join(kernel, 'lib/modules'))[0];
  once('Fetching the kernel', kernel, '', () => {
    const depends = output('apt-cache', [...ownLists(), 'depends', 'linux-image-amd64']);
    unpack([/linux-image-6\.1\.\S+/.exec(depends)[0]], kernel);
    run('depmod', ['-b', kernel, version()]);
  });
  return version();
}

export function fetchTools() {
  once('Fetching the storage tools', join(tools, '..'), TOOLS.join(), (directory) => {
    unpack(TOOLS, directory);
    // As on an installed system, where these are links into /usr.
    for (const top of ['bin', 'sbin', 'lib'].filter((name) => fs.existsSync(join(directory, name)))) {
      run('cp', ['-a', '--link', '--remove-destination', join(directory, top), tools]);
    }
  });
}

/** Adds ZFS to the kernel's modules. */
export function buildZfs(version) {
  const built = join(kernel, 'lib/modules', version, 'zfs');
  once('Building the ZFS module, which takes a quarter of an hour, once', built, version, () => {
    const work = join(cache, 'zfs-build');
    fs.rmSync(work, { recursive: true, force: true });
    fs.mkdirSync(work);
    const names = [version, version.replace(/amd64$/, 'common')].map((name) => `linux-headers-${name}`);
    unpack([...names, 'linux-kbuild-6.1', 'zfs-dkms'], work);
    const sources = join(work, 'usr/src');
    const [headers, common] = names.map((name) => join(sources, name));
    fs.writeFileSync(join(headers, 'Makefile'), `include ${common}/Makefile\n`);
    const zfs = join(
      sources,
      fs.readdirSync(sources).find((name) => name.startsWith('zfs-')),
    );
    // Without debugging information and the slower optimizations, it compiles in about half the time.
    const env = { ...process.env, KCFLAGS: '-g0 -O1' };
    const options = { cwd: zfs, env, stdio: 'pipe', maxBuffer: 2 ** 28 };
    const kernelOptions = ['--with-config=kernel', `--with-linux=${common}`, `--with-linux-obj=${headers}`];
    run('./configure', ['--disable-dependency-tracking', ...kernelOptions], options);
    run('make', ['-C', 'module', `-j${availableParallelism()}`], options);
    const modules = fs.readdirSync(join(zfs, 'module'), { recursive: true }).filter((name) => name.endsWith('.ko'));
    run('cp', [...modules, built], { cwd: join(zfs, 'module') });
    run('depmod', ['-b', kernel, version]);
    fs.rmSync(work, { recursive: true });
  });
}
