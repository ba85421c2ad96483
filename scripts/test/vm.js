// Boots Debian's Linux 6.1 under QEMU's software emulation, and runs test/suites/vm/ in it. The guest sees this machine's
// files read-only, has no network, and writes only to disk images of its own. Arguments go to vitest, as in
// `npm run test:lane -- vm zfs devmapper`. With `--unsampled`, those two drivers get the whole of each suite.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { root, run } from '../setup.js';
import { buildZfs, cache, fetchKernel, fetchTools, kernel, output, tools } from './vm-software.js';

const PACKAGES = {
  'qemu-system-x86_64': 'qemu-system-x86',
  cpio: 'cpio',
  modprobe: 'kmod',
  busybox: 'busybox-static',
  'mkfs.xfs': 'xfsprogs',
  'mkfs.ext4': 'e2fsprogs',
  'mkfs.btrfs': 'btrfs-progs',
  'fuse-overlayfs': 'fuse-overlayfs',
  runc: 'runc',
  make: 'make',
  'gcc-12': 'gcc-12',
  'g++': 'g++',
  // The kernel's build tools need the library that this brings.
  ip: 'iproute2',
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
  'ext4',
  'dm_thin_pool',
];
const TIMEOUT_MS = 6 * 60 * 60_000;
const shellWord = (text) => `'${text.replaceAll("'", `'\\''`)}'`;
const which = (program) =>
  process.env.PATH.split(':')
    .map((folder) => join(folder, program))
    .find(fs.existsSync);

/** Whether the filters choose a test of ZFS, whose module is slow to build. */
function wantsZfs() {
  const all = fs.readdirSync(join(root, 'test/suites/vm')).map((name) => `test/suites/vm/${name}`);
  const chosen = all.filter((path) => process.argv.slice(2).some((filter) => path.includes(filter)));
  return chosen.length === 0 || chosen.some((path) => path.includes('zfs'));
}

function makeInitramfs(version, wanted) {
  const tree = join(work, 'initramfs');
  fs.mkdirSync(tree);
  fs.copyFileSync(which('busybox'), join(tree, 'busybox'));
  const listing = output('modprobe', ['-d', kernel, '-S', version, '--show-depends', '-a', ...wanted]);
  const modules = [...new Set(listing.match(/\/.*\.ko\b/g))];
  for (const [at, path] of modules.entries()) fs.copyFileSync(path, join(tree, `${at}.ko`));
  const vitest = [
    process.execPath,
    'node_modules/vitest/vitest.mjs',
    'run',
    '--configLoader=native',
    '--no-cache',
    `--tags-filter=!imported or pool-sample${process.argv.includes('--unsampled') ? ' or pool' : ''}`,
    ...process.argv.slice(2).filter((word) => word !== '--unsampled'),
  ];
  const inside = `mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t cgroup2 cgroup /sys/fs/cgroup;
    cd /run/project && (${vitest.map(shellWord).join(' ')}; echo "overmount-vm-status $?") 2>&1 | cat; exec busybox poweroff -f`;
  const init = `#!/busybox sh
    for at in ${modules.map((_, at) => at).join(' ')}; do /busybox insmod /$at.ko 2>/dev/null; done
    /busybox mkdir /new
    share() { /busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 $1 $2; }
    share machine /new
    /busybox mount -t devtmpfs dev /new/dev
    /busybox ln -s /proc/self/fd /new/dev/fd
    /busybox mkdir /new/dev/shm
    /busybox mount -t tmpfs run /new/run
    /busybox mkdir /new/run/project /new/run/tmp
    share project /new/run/project
    share tools /new/run/tmp
    /busybox mount -t overlay -o lowerdir=/new/run/tmp:/new/usr usr /new/usr
    /busybox umount /new/run/tmp
    /busybox mount -t tmpfs cache /new/run/project/.cache
    /busybox mount -t xfs -o prjquota /new/dev/vda /new/run/tmp
    /busybox chmod 1777 /new/run/tmp
    export PATH=${shellWord(dirname(process.execPath))}:/usr/sbin:/usr/bin:/sbin:/bin HOME=/run/tmp TMPDIR=/run/tmp NO_COLOR=1
    export OVERMOUNT_LANE=vm OVERMOUNT_OWN_MOUNTS=1 OVERMOUNT_NO_SKIPS=1
    ${process.argv.includes('--unsampled') ? `export OVERMOUNT_TEST_ENV='{"OVERMOUNT_UNSAMPLED":"1"}'` : ''}
    exec /busybox switch_root /new /bin/sh -c ${shellWord(inside)}`;
  fs.writeFileSync(join(tree, 'init'), init, { mode: 0o755 });
  const archive = execFileSync('cpio', ['-o', '-H', 'newc', '--quiet'], {
    cwd: tree,
    input: fs.readdirSync(tree).join('\n'),
    maxBuffer: 2 ** 28,
  });
  fs.writeFileSync(join(work, 'initramfs.cpio'), archive);
}

function makeDisk() {
  const path = join(work, 'disk');
  fs.writeFileSync(path, '');
  fs.truncateSync(path, 2 ** 35);
  run('mkfs.xfs', ['-q', path]);
  return path;
}

const missing = Object.keys(PACKAGES).filter((program) => !which(program));
if (missing.length > 0 || process.arch !== 'x64') {
  console.error(`this needs Debian 12 on x86-64, with: apt-get install ${Object.values(PACKAGES).join(' ')}`);
  process.exit(1);
}
fs.mkdirSync(cache, { recursive: true });
const version = fetchKernel();
fetchTools();
if (wantsZfs()) buildZfs(version);
const work = fs.mkdtempSync(join(cache, 'run-'));
process.on('exit', () => fs.rmSync(work, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => qemu.kill());
makeInitramfs(version, wantsZfs() ? [...MODULES, 'zfs'] : MODULES);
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
    ...['-kernel', join(kernel, `boot/vmlinuz-${version}`), '-initrd', join(work, 'initramfs.cpio')],
    // With random addresses, QEMU would translate each program anew whenever it starts.
    ...[
      '-append',
      'console=ttyS0 loglevel=1 panic=-1 mitigations=off init_on_alloc=0 norandmaps nosoftlockup security=selinux',
    ],
    ...[
      '-drive',
      `file=${escaped(disk)},format=raw,if=virtio,cache=unsafe`,
      ...share('machine', '/'),
      ...share('project', root),
      ...share('tools', tools),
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
if (qemu.exitCode === null && qemu.signalCode === null) await once(qemu, 'exit');
