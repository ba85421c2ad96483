// Boots Debian's Linux 6.1 under QEMU's software emulation, and runs test/vm/ in it. The guest sees this machine's
// files read-only, has no network, and writes only to disk images of its own.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { root, run, setup } from './setup.js';

const PACKAGES = {
  'qemu-system-x86_64': 'qemu-system-x86',
  cpio: 'cpio',
  modprobe: 'kmod',
  busybox: 'busybox-static',
  'mkfs.xfs': 'xfsprogs',
};
const MODULES = [
  'virtio_pci',
  'virtio_blk',
  '9pnet_virtio',
  '9p',
  'crc32c_generic',
  'xfs',
  'btrfs',
  'overlay',
  'erofs',
  'fuse',
  'loop',
];
const TIMEOUT_MS = 40 * 60_000;
const cache = join(root, '.cache/vm');
const output = (program, args, options) => execFileSync(program, args, { encoding: 'utf8', ...options }).trim();
const shellWord = (text) => `'${text.replaceAll("'", `'\\''`)}'`;
const which = (program) =>
  process.env.PATH.split(':')
    .map((folder) => join(folder, program))
    .find(fs.existsSync);

/** Unpacked, not installed. Gives its version. */
function fetchKernel() {
  const modules = join(cache, 'kernel/lib/modules');
  if (!fs.existsSync(join(cache, 'kernel/ready'))) {
    const name = /linux-image-6\.1\.\S+/.exec(output('apt-cache', ['depends', 'linux-image-amd64']))?.[0];
    if (!name) throw new Error("this needs Debian 12's package lists, which have Linux 6.1; run apt-get update");
    run('apt-get', ['download', name], { cwd: cache, stdio: 'pipe' });
    const deb = join(
      cache,
      fs.readdirSync(cache).find((each) => each.endsWith('.deb')),
    );
    run('dpkg-deb', ['-x', deb, join(cache, 'kernel')]);
    fs.rmSync(deb);
    run('depmod', ['-b', join(cache, 'kernel'), fs.readdirSync(modules)[0]]);
    fs.writeFileSync(join(cache, 'kernel/ready'), '');
  }
  return fs.readdirSync(modules)[0];
}

function makeInitramfs(version) {
  const tree = join(cache, 'initramfs');
  fs.rmSync(tree, { recursive: true, force: true });
  fs.mkdirSync(tree);
  fs.copyFileSync(which('busybox'), join(tree, 'busybox'));
  const listing = output('modprobe', ['-d', join(cache, 'kernel'), '-S', version, '--show-depends', '-a', ...MODULES]);
  const modules = [...new Set(listing.match(/\/.*\.ko\b/g))];
  for (const [at, path] of modules.entries()) fs.copyFileSync(path, join(tree, `${at}.ko`));
  const vitest = [
    process.execPath,
    'node_modules/vitest/vitest.mjs',
    'run',
    '--configLoader=native',
    '--no-cache',
    ...process.argv.slice(2),
  ];
  const inside = `mount -t proc proc /proc; mount -t sysfs sys /sys;
    cd /run/project && (${vitest.map(shellWord).join(' ')}; echo "overmount-vm-status $?") 2>&1 | cat; exec busybox poweroff -f`;
  const init = `#!/busybox sh
    for at in ${modules.map((_, at) => at).join(' ')}; do /busybox insmod /$at.ko 2>/dev/null; done
    /busybox mkdir /new
    share() { /busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 $1 $2; }
    share machine /new
    /busybox mount -t devtmpfs dev /new/dev
    /busybox mount -t tmpfs run /new/run
    /busybox mkdir /new/run/project /new/run/tmp
    share project /new/run/project
    /busybox mount -t xfs -o prjquota /new/dev/vda /new/run/tmp
    /busybox chmod 1777 /new/run/tmp
    export PATH=${shellWord(dirname(process.execPath))}:/usr/sbin:/usr/bin:/sbin:/bin HOME=/run/tmp TMPDIR=/run/tmp NO_COLOR=1
    export OVERMOUNT_SUITE=vm OVERMOUNT_OWN_MOUNTS=1 OVERMOUNT_NO_SKIPS=1
    exec /busybox switch_root /new /bin/sh -c ${shellWord(inside)}`;
  fs.writeFileSync(join(tree, 'init'), init, { mode: 0o755 });
  const archive = execFileSync('cpio', ['-o', '-H', 'newc', '--quiet'], {
    cwd: tree,
    input: fs.readdirSync(tree).join('\n'),
    maxBuffer: 2 ** 28,
  });
  fs.writeFileSync(join(cache, 'initramfs.cpio'), archive);
}

function makeDisk() {
  const path = join(cache, 'disk');
  fs.writeFileSync(path, '');
  fs.truncateSync(path, 2 ** 32);
  run('mkfs.xfs', ['-q', path]);
  return path;
}

const missing = Object.keys(PACKAGES).filter((program) => !which(program));
if (missing.length > 0 || process.arch !== 'x64') {
  console.error(`this needs Debian 12 on x86-64, with: ${Object.values(PACKAGES).join(' ')}`);
  process.exit(1);
}
setup();
fs.mkdirSync(cache, { recursive: true });
const version = fetchKernel();
makeInitramfs(version);
const disk = makeDisk();
const escaped = (path) => path.replaceAll(',', ',,');
const share = (tag, path) => [
  '-virtfs',
  `local,path=${escaped(path)},mount_tag=${tag},security_model=none,readonly=on,multidevs=remap`,
];
const qemu = spawn(
  'qemu-system-x86_64',
  [
    ...[
      '-accel',
      'tcg',
      '-cpu',
      'Nehalem',
      '-smp',
      '2',
      '-m',
      '3072',
      '-nographic',
      '-no-reboot',
      '-nic',
      'none',
      '-monitor',
      'none',
    ],
    ...['-kernel', join(cache, `kernel/boot/vmlinuz-${version}`), '-initrd', join(cache, 'initramfs.cpio')],
    ...['-append', 'console=ttyS0 loglevel=1 panic=-1 mitigations=off security=selinux'],
    ...[
      '-drive',
      `file=${escaped(disk)},format=raw,if=virtio,cache=unsafe`,
      ...share('machine', '/'),
      ...share('project', root),
    ],
  ],
  { stdio: ['ignore', 'pipe', 'inherit'], timeout: TIMEOUT_MS },
);
process.exitCode = 1;
let started = false;
for await (const line of createInterface({ input: qemu.stdout })) {
  const status = /^overmount-vm-status (\d+)/.exec(line)?.[1];
  if (status !== undefined) process.exitCode = Number(status);
  // Before that is the firmware, which resets the terminal.
  else if (started && line.trim()) console.log(line);
  started ||= line.includes('Probing EDD');
}
if (qemu.exitCode === null) await once(qemu, 'exit');
fs.rmSync(disk);
