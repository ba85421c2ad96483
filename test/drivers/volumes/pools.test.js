// What zfs and devmapper do before they reach a kernel. Scripts stand in for their programs; test/suites/vm/ has the real ones.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Repository } from 'overmount';
import { expect, onTestFinished, test, vi } from 'vitest';
import { command } from '../../support/cli.js';
import { loadLayers, openRepo } from '../../support/images.js';
import { fails, needs, run, tempDir, tempFile } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

needs('mount');

/** Leaves only these scripts in PATH until `body` ends. Gives the calls that they had. */
async function withPrograms(scripts, body) {
  const [folder, log] = [tempDir(), tempFile('')];
  for (const [name, script] of Object.entries(scripts))
    writeFileSync(join(folder, name), `#!/bin/sh\necho ${name} "$@" >>${log}\n${script}\n`, { mode: 0o755 });
  vi.stubEnv('PATH', folder);
  onTestFinished(() => vi.unstubAllEnvs());
  await body().finally(() => vi.unstubAllEnvs());
  return readFileSync(log, 'utf8').split('\n').slice(0, -1);
}

const failing = (words) => `echo '${words}' >&2; exit 1`;
const ZFS = { driver: 'zfs', zfs: { fsname: 'tank' } };
const THIN = { driver: 'devmapper', devmapper: { pool: '/dev/mapper/thin' } };
const DIRECT = { driver: 'devmapper', devmapper: { directlvmDevice: '/nowhere' } };
const TOOLS = { dmsetup: '', 'mkfs.xfs': '' };
const thinPool = (used) => ({ ...TOOLS, dmsetup: `echo 0 2048 thin-pool 0 1/100 ${used}/100 - rw discard_passdown` });

test.each([
  ['install the package zfsutils-linux', ZFS, {}],
  ...[
    'The ZFS modules are not loaded.',
    'The ZFS modules cannot be auto-loaded.',
    '/dev/zfs and /proc/self/mounts are required.',
  ].map((words) => ['install the package zfs-dkms', ZFS, { zfs: failing(words) }]),
  ['there is no ZFS dataset "tank"', ZFS, { zfs: failing('cannot open tank: dataset does not exist') }],
  ['does not lie on ZFS; move it there, or name a dataset with fsname', { driver: 'zfs' }, { zfs: '' }],
  ['install the package dmsetup', THIN, {}],
  ['install the package xfsprogs', THIN, { dmsetup: '' }],
  ['modprobe dm-thin-pool', THIN, { ...TOOLS, dmsetup: failing('Is device-mapper driver missing from kernel?') }],
  ['there is no active thin pool "thin"', THIN, { ...TOOLS, dmsetup: failing('Device does not exist.') }],
  ['"thin" is not a thin pool', THIN, { ...TOOLS, dmsetup: 'echo 0 2048 linear' }],
  ['needs a thin pool; name one with thinpooldev', { driver: 'devmapper' }, TOOLS],
  ['install the package lvm2', DIRECT, TOOLS],
  ['install the package thin-provisioning-tools', DIRECT, { ...TOOLS, lvm: '' }],
])('a new repository is refused, and nothing is made: %s', async (message, options, programs) => {
  const path = tempDir();
  await withPrograms(programs, async () => {
    await fails(Repository.open(path, options), 'UNSUPPORTED', message);
    expect(readdirSync(path)).toEqual([]);
    const { driver, ...rest } = options;
    expect((await Repository.open(path, { ...rest, preferredDrivers: [driver, 'virtual'] })).driver).toBe('virtual');
  });
});

test('neither is chosen unasked, even with its options set, and a file is no directlvm_device', async () => {
  const path = tempFile('precious');
  const devmapper = { directlvmDevice: path, directlvmDeviceForce: true };
  const calls = await withPrograms(
    { ...thinPool(0), zfs: 'echo tank', lvm: '', thin_check: '', wipefs: '' },
    async () => {
      expect((await openRepo({ zfs: ZFS.zfs, devmapper })).driver).toBe('overlay');
      await fails(openRepo({ driver: 'devmapper', devmapper }), 'INVALID_CONFIG', 'is not a block device');
    },
  );
  expect([calls, readFileSync(path, 'utf8')]).toEqual([[], 'precious']);
});

test('neither stands in for a driver whose quota it would drop', async () => {
  const options = { zfs: ZFS.zfs, devmapper: THIN.devmapper, overlay: { mountProgram: '/nowhere', size: 2 ** 20 } };
  const calls = await withPrograms({ ...thinPool(0), zfs: 'echo tank' }, () =>
    fails(openRepo({ ...options, preferredDrivers: ['overlay', 'zfs', 'devmapper'] }), 'UNSUPPORTED', '/nowhere'),
  );
  expect(calls).toEqual([]);
});

test.each([
  ...['-r', 'tank@snapshot', 'tank/', '/tank', 'tank,x', 'tank\nx', '', 'x'.repeat(161)].map((fsname) => ({
    zfs: { fsname },
  })),
  ...['--force', 'a b', '../sda', '/dev/sda', ''].map((pool) => ({ devmapper: { pool } })),
  ...[{ directlvmDevice: '-ff' }, { filesystem: 'vfat' }, { basesize: 1 }].map((devmapper) => ({ devmapper })),
])('%j is a wrong argument', async (options) => {
  await expect(openRepo(options)).rejects.toThrow(TypeError);
});

test.each([
  ...['/dev/other', '-Jdevice=LABEL=x', 'name=other', 'size=1,logdev=other'].map((word) => ({ mkfsArgs: [word] })),
  { mountOptions: ['journal_dev=2049'] },
])('%j would reach another device, and is refused', async (devmapper) => {
  await fails(openRepo({ devmapper }), 'INVALID_CONFIG', 'names another file or device');
});

test("no name of a user's or an image's reaches a program, and a failure repeats the program's words", async () => {
  const zfs = `case "$*" in create*) ${failing('out of space')};; *' tank') echo tank;; *) ${failing('dataset does not exist')};; esac`;
  const calls = await withPrograms({ zfs }, async () => {
    const repo = await openRepo(ZFS);
    const image = await loadLayers(repo, [tar(file('mine'))], ['mine:1']);
    for (const making of [() => repo.containers.create(image, { name: 'mine' }), () => repo.createLayer('mine')])
      expect((await fails(making(), 'SYSTEM', 'cannot make a dataset: out of space')).systemCode).toBe('ENOSPC');
    expect(readdirSync(join(repo.path, 'tmp'))).toEqual([]);
  });
  const made = calls.filter((call) => call.startsWith('zfs create'));
  expect(made).toEqual(Array(2).fill(expect.stringMatching(/ tank\/overmount-[0-9a-f]{12}-[0-9a-f]{24}$/)));
  expect(calls.join()).not.toContain('mine');
});

test('a temporary repository destroys its datasets when it is closed', async () => {
  const listing = tempFile('');
  const zfs = `case "$*" in *clones*) read -r name <${listing}; printf '%s\\t-\\n' $name;; *) echo tank;; esac`;
  let dataset;
  const calls = await withPrograms({ zfs }, async () => {
    const repo = await Repository.temporary({ ...ZFS, directory: tempDir() });
    dataset = `tank/overmount-${JSON.parse(readFileSync(join(repo.path, 'format.json'))).pool.owner}-${'0'.repeat(24)}`;
    writeFileSync(listing, `${dataset}\n`);
    await repo.close();
  });
  expect(calls.at(-1)).toBe(`zfs destroy ${dataset}`);
});

test('under min_free_space, no device is made', async () => {
  const calls = await withPrograms(thinPool(95), async () => {
    const repo = await openRepo(THIN);
    await fails(repo.createLayer('open'), 'SYSTEM', 'has 5% of its data space free, and min_free_space is 10%');
  });
  expect(new Set(calls)).toEqual(new Set(['dmsetup status thin']));
});

test('a repository remembers its pool, and is read without it', async () => {
  const path = tempDir();
  await withPrograms(thinPool(0), async () => loadLayers(await Repository.open(path, THIN), [tar(file('a'))]));
  await withPrograms({}, async () => expect(await (await Repository.open(path)).images.list()).toHaveLength(1));
  await fails(Repository.open(path, { devmapper: { pool: 'other' } }), 'INVALID_REPOSITORY', 'the thin pool "thin"');
  await fails(Repository.open(path, { devmapper: { filesystem: 'ext4' } }), 'INVALID_REPOSITORY', 'filesystem "xfs"');
  const format = join(path, 'format.json');
  writeFileSync(format, readFileSync(format, 'utf8').replace('"thin"', '"--force"'));
  await fails(Repository.open(path), 'INVALID_REPOSITORY', 'no longer names its pool');
});

test.each(['zfs', 'devmapper'])("%s needs the host's root", (driver) => {
  const attempt = () => run('unshare', ['-Ur', ...command('--driver', driver).argv, 'images']);
  expect(attempt).toThrow(`the ${driver} driver needs the host's CAP_SYS_ADMIN`);
});

test('only devmapper has devices', async () => {
  const repo = await openRepo();
  const container = await repo.containers.create(await loadLayers(repo, [tar(file('a'))]));
  await fails(container.device(), 'UNSUPPORTED', 'the overlay driver has no block devices');
});
