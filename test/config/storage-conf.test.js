import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readStorageConfig } from 'overmount';
import { describe, expect, test, vi } from 'vitest';
import { machine, USER } from '../support/machine.js';
import { fails, needs, tempDir, tempFile } from '../support/system.js';

needs('mount');

async function read(content, options) {
  const warnings = [];
  const onWarning = (message) => warnings.push(message.replace(/^".*?", /, ''));
  const {
    path,
    options: { onWarning: _, ...rest },
  } = await readStorageConfig({ file: tempFile(content), onWarning, ...options });
  return JSON.parse(JSON.stringify({ path, ...rest, warnings }));
}

const FULL = `# Café
[storage]
driver = "overlay"
graphroot = "/srv/graph"
runroot = "/srv/run/"

[storage.options]
additionalimagestores = [
  "/mnt/a",  # read-only
  "/mnt/b",
]
remap-uids = 0:1668442479:65536
remap-gids = "0:100000:1000,1000:200000:10"
root-auto-userns-user = "pool"
auto-userns-min-size=2048
auto-userns-max-size = "4096"
disable-volatile=true
pull_options = {enable_partial_images = "false", ostree_repos=""}

[storage.options.overlay]
ignore_chown_errors = "true"
mount_program = "/usr/bin/fuse-overlayfs"
force_mask = "shared"
mountopt = "nodev, metacopy=on"
size = "1.5G"
inodes = "1000"
skip_mount_home = "false"

[storage.options.btrfs]
min_space = 10m # the least
size = "2gb"

[storage.options.vfs]
ignore_chown_errors = false

[storage.options.thinpool]
basesize = ""
`;

const EXPECTED = {
  path: '/srv/graph/overmount',
  partialPulls: false,
  preferredDrivers: ['overlay', 'fuse-overlayfs'],
  runRoot: '/srv/run',
  additionalStores: ['/mnt/a', '/mnt/b'],
  allowVolatile: false,
  idPool: { user: 'pool', minSize: 2048, maxSize: 4096 },
  uidMap: [{ containerId: 0, hostId: 1668442479, size: 65536 }],
  gidMap: [
    { containerId: 0, hostId: 100000, size: 1000 },
    { containerId: 1000, hostId: 200000, size: 10 },
  ],
  overlay: {
    mountProgram: '/usr/bin/fuse-overlayfs',
    forceMask: 0o755,
    mountOptions: ['nodev', 'metacopy=on'],
    privateMounts: true,
    ignoreChownErrors: true,
    size: 1.5 * 2 ** 30,
    inodes: 1000,
  },
  vfs: { ignoreChownErrors: false },
  btrfs: { size: 2 ** 31, minSpace: 10 * 2 ** 20 },
  warnings: [],
};

test.each([
  ['plain', FULL],
  ['a byte-order mark', `\ufeff${FULL}`],
  ['CRLF', FULL.replaceAll('\n', '\r\n')],
  ['CR', FULL.replaceAll('\n', '\r')],
  ['keys in capitals', FULL.replace(/^[a-z_-]+ ?=|^\[.*\]$/gm, (key) => key.toUpperCase())],
  ['UTF-16', Buffer.from(`\ufeff${FULL}`, 'utf16le')],
  ['indented, with trailing spaces', FULL.replaceAll('\n', '  \n\t')],
])('every option is read: %s', async (_name, content) => {
  expect(await read(content)).toEqual(EXPECTED);
});

test.each([
  ['"10G"', 10 * 2 ** 30],
  ['"10g"', 10 * 2 ** 30],
  ['"512 MiB"', 2 ** 29],
  ['"3kB"', 3072],
  ['"7b"', 7],
  ['4096', 4096],
])('the size %s', async (text, bytes) => {
  expect((await read(`[storage.options.overlay]\nsize = ${text}`)).overlay.size).toBe(bytes);
});

test.each([
  ['"private"', 0o700],
  ['"0750"', 0o750],
  ['0750', 0o750],
  ['750', 0o750],
  ['0o750', 0o750],
  ['"0000"', undefined],
])('the force_mask %s, where older files have it', async (text, mask) => {
  expect((await read(`[storage.options]\nmount_program = "x"\nforce_mask = ${text}`)).overlay.forceMask).toBe(mask);
});

test.each([
  ['[storage]\ndriver = "aufs"', 2, 'storage.driver: overmount has no aufs driver; the drivers are overlay,'],
  ['[storage]\n\ndriver = "overlai"', 3, 'storage.driver: expected the driver to be one of overlay,'],
  ['[storage]\ndriver = overlay', 2, 'driver: '],
  ['[storage]\ndriver = "vfs"\ndriver = "vfs"', 3, 'driver: '],
  ['[storage]\ngraphroot = “/srv”', 2, 'graphroot: '],
  ['[storage]\ngraphroot = 7', 2, 'storage.graphroot: expected text in quotes, but got 7'],
  ['[storage]\ngraphroot = "~/store"', 2, 'storage.graphroot: expected an absolute path'],
  ['[storage]\ngraphroot = "$NO_SUCH_VARIABLE/x"', 2, 'storage.graphroot: the variable NO_SUCH_VARIABLE is not set'],
  [
    '[storage]\noptions.disable-volatile = "yes"',
    2,
    'storage.options.disable-volatile: expected true or false, but got "yes"',
  ],
  ['[storage]\noptions = { overlay = { size = "big" } }', 2, 'storage.options.overlay.size: expected a size'],
  ['[storage.options]\nadditionalimagestores = "/a"', 2, 'additionalimagestores: expected a list'],
  ['[storage.options]\nremap-uids = 0:1000', 2, 'remap-uids: expected CONTAINER:HOST:SIZE'],
  [
    '[storage.options]\nremap-gids = "0:10:5,3:50:5"',
    2,
    'remap-gids: expected options.uidMap to be ranges that do not overlap',
  ],
  ['[storage.options]\nremap-uids = "1:10:5"', 2, 'remap-uids: the uid map must have a range for 0'],
  [
    '[storage.options]\nremap-user = "nobody-has-this"',
    2,
    'remap-user: /etc/subuid has no range for "nobody-has-this"',
  ],
  ['[storage.options]\nremap-uids = "0:1:1"\nremap-user = "x"', 3, 'remap-user: it cannot stand beside remap-uids'],
  [
    '[storage.options]\nauto-userns-min-size = 9\nauto-userns-max-size = 8',
    3,
    'it is smaller than auto-userns-min-size',
  ],
  ['[storage.options.overlay]\nforce_mask = "shared"', 2, 'force_mask: it needs mount_program'],
  [
    '[storage.options.overlay]\nmount_program = "x"\nforce_mask = "4755"',
    3,
    'force_mask: expected "shared", "private" or',
  ],
  [
    '[storage.options.overlay]\nmountopt = "nodev,upperdir=/"',
    2,
    'the mount option "upperdir=/" is set by the driver alone',
  ],
  ['[storage.options.overlay]\ninodes = -1', 2, 'inodes: expected a whole number'],
  ['[storage.options.btrfs]\nsize = "1m"\nmin_space = "2m"', 2, 'size: it is smaller than min_space'],
])('an error names the file, the line and the key: %j', async (content, line, message) => {
  const file = tempFile(content.replaceAll('\n', '\r\n'), 'storage.conf');
  const error = await fails(readStorageConfig({ file }), 'INVALID_CONFIG', `"${file}", line ${line}: `);
  expect(error.message).toContain(message);
});

test('a legacy code page and a missing file are errors that say so', async () => {
  await fails(read(Buffer.from(FULL, 'latin1')), 'INVALID_CONFIG', 'is not valid UTF-8 on line 1; save it as UTF-8');
  await fails(readStorageConfig({ file: join(tempDir(), 'absent') }), 'SYSTEM', /the configuration .*no such file/);
});

test('what is not used is a warning with its reason', async () => {
  const text =
    'driver = "vfs"\n[storage]\ngraphrot = "/x"\nimagestore = "/y"\n[storage.options.aufs]\nmountopt = "nodev"';
  expect((await read(text)).warnings).toEqual([
    'line 1: driver: unknown key, ignored',
    'line 3: storage.graphrot: unknown key, ignored',
    'line 4: storage.imagestore: ignored, since only podman has this',
    'line 6: storage.options.aufs.mountopt: ignored, since overmount has no aufs driver',
  ]);
});

describe('the tables of zfs and devmapper', () => {
  const THINPOOL = `[storage]\ndriver = "devicemapper"\n[storage.options.thinpool]\n`;

  test('have every key read', async () => {
    const text = `${THINPOOL}autoextend_percent = "30"\nautoextend_threshold = "60%"\nbasesize = 20G\nblocksize = "128k"
      directlvm_device = "/dev/spare"\ndirectlvm_device_force = "True"\nfs = "ext4"\nlog_level = "0"\nmetadata_size = "256k"
      min_free_space = "15%"\nmkfsarg = "-O ^has_journal  -m0"\nmountopt = "nodev,discard"\nsize = "30g"
      use_deferred_deletion = "False"\nuse_deferred_removal = "True"\nxfs_nospace_max_retries = "5"
      [storage.options.zfs]\nfsname = "tank/my images"\nmountopt = "nodev"\nskip_mount_home = "false"\nsize = "1g"`;
    const { preferredDrivers, devmapper, zfs, warnings } = await read(text);
    expect([preferredDrivers, warnings]).toEqual([['devmapper'], []]);
    expect(zfs).toEqual({ fsname: 'tank/my images', mountOptions: ['nodev'], privateMounts: true, size: 2 ** 30 });
    expect(devmapper).toEqual({
      ...{ autoextendPercent: 30, autoextendThreshold: 60, baseSize: 20 * 2 ** 30, blockSize: 2 ** 17 },
      ...{ directlvmDevice: '/dev/spare', directlvmDeviceForce: true, filesystem: 'ext4', metadataSize: 2 ** 18 },
      ...{ minFreeSpace: 15, mkfsArgs: ['-O', '^has_journal', '-m0'], mountOptions: ['nodev', 'discard'] },
      ...{ size: 30 * 2 ** 30, deferredDeletion: false, deferredRemoval: true, xfsNospaceMaxRetries: 5 },
    });
  });

  test('take the older, shared keys only for the driver that is named', async () => {
    const { zfs, devmapper } = await read('[storage]\ndriver = "zfs"\n[storage.options]\nsize = "1g"');
    expect([zfs, devmapper]).toEqual([{ size: 2 ** 30 }, undefined]);
  });

  test.each([
    ['log_level = "7"', 'only 0 works, since overmount keeps no log'],
    ['fs = "btrfs"', 'one of ext4, xfs'],
    ['min_free_space = "100%"', 'from 0 to 99'],
    ['min_free_space = "1G"', 'a whole percentage'],
    ['autoextend_threshold = 20', 'from 50 to 100'],
    ['blocksize = "100k"', 'a multiple of 64 KiB'],
    ['directlvm_device = "sdb"', 'an absolute path'],
    ['mkfsarg = "-J device=UUID=1"', 'names another file or device'],
    ['mountopt = "ro"', 'set by the driver alone'],
    ['use_deferred_deletion = true\nuse_deferred_removal = false', 'deferred deletion needs deferred removal'],
    ['thinpooldev = "pool"\ndirectlvm_device = "/dev/spare"', 'not both'],
  ])('refuse %j with the reason, or only warn if another driver is named', async (lines, reason) => {
    const { message } = await fails(read(THINPOOL + lines), 'INVALID_CONFIG', /line [45]: storage.options.thinpool./);
    expect(message).toContain(reason);
    const { devmapper, warnings } = await read(THINPOOL + lines, { driver: 'vfs' });
    expect([devmapper, warnings]).toEqual([undefined, [expect.stringContaining(reason)]]);
  });
});

test("the caller's driver, and then STORAGE_DRIVER, win over the file's", async () => {
  vi.stubEnv('STORAGE_DRIVER', 'btrfs');
  const [named, given] = [
    await read('storage.driver = "zfs"'),
    await read('storage.driver = "zfs"', { driver: 'vfs' }),
  ];
  vi.unstubAllEnvs();
  expect([named.preferredDrivers, given.preferredDrivers, given.driver, given.warnings]).toEqual([
    ['btrfs'],
    undefined,
    'vfs',
    [],
  ]);
});

describe('the search', () => {
  const PRINT = `import { readStorageConfig } from 'overmount';
    const { path, file, options } = await readStorageConfig({ onWarning: console.log });
    console.log(JSON.stringify({ path, file, ...options }));`;
  const find = (here, options) => JSON.parse(here.script(PRINT, options));
  const SHIPPED = { 'usr/share/containers/storage.conf': '[storage]\ndriver = "overlay"\ngraphroot = "/shipped"' };
  const SYSTEM = `[storage]\ndriver = "zfs"\ngraphroot = "/system"\nrunroot = "/system-run"
    [storage.options]\nremap-uids = "0:1000:1000"\n[storage.options.overlay]\nmountopt = "nodev"\nsize = "1g"`;

  test("root takes the administrator's file alone, else the distribution's, and the variable's before both", () => {
    const shipped = find(machine(SHIPPED), { user: false });
    expect([shipped.path, shipped.preferredDrivers, shipped.runRoot]).toEqual([
      '/shipped/overmount',
      undefined,
      '/run/containers/storage',
    ]);
    const here = machine({ ...SHIPPED, 'etc/containers/storage.conf': '' });
    expect(find(here, { user: false })).toMatchObject({
      path: '/var/lib/containers/storage/overmount',
      file: '/etc/containers/storage.conf',
    });
    const env = { CONTAINERS_STORAGE_CONF: tempFile('storage.graphroot = "/named"') };
    expect(find(here, { user: false, env }).path).toBe('/named/overmount');
  });

  test("a user takes the system's driver options, but not its paths, mappings or quotas", () => {
    const here = machine({ 'etc/containers/storage.conf': SYSTEM });
    const found = find(here);
    expect(found).toMatchObject({
      path: `${here.home}/.local/share/containers/storage/overmount`,
      preferredDrivers: ['overlay', 'fuse-overlayfs', 'vfs'],
    });
    expect([found.overlay, found.uidMap, found.runRoot]).toEqual([{ mountOptions: ['nodev'] }, undefined, undefined]);
    const env = { XDG_DATA_HOME: '/data', XDG_RUNTIME_DIR: '/runtime' };
    expect(find(here, { env })).toMatchObject({
      path: '/data/containers/storage/overmount',
      runRoot: '/runtime/containers',
    });
    const moved = machine({ 'etc/containers/storage.conf': `[storage]\nrootless_storage_path = "/fast/$UID/\${WHO}"` });
    expect(find(moved, { env: { WHO: 'me' } }).path).toBe(`/fast/${USER}/me/overmount`);
  });

  test("a user's own file hides the system's", () => {
    const here = machine({ 'etc/containers/storage.conf': SYSTEM });
    for (const folder of ['.config', 'other']) {
      mkdirSync(join(here.home, folder, 'containers'), { recursive: true });
      writeFileSync(
        join(here.home, folder, 'containers/storage.conf'),
        `[storage]\ngraphroot = "$HOME/${folder}-graph"`,
      );
    }
    expect([find(here).path, find(here).overlay]).toEqual([`${here.home}/.config-graph/overmount`, {}]);
    expect(find(here, { env: { XDG_CONFIG_HOME: join(here.home, 'other') } }).path).toBe(
      `${here.home}/other-graph/overmount`,
    );
  });

  test("drop-ins follow the main file, each user has their own, and root does not take a user's", () => {
    const stores = (list) => `[storage.options]\nadditionalimagestores = ${list}\n`;
    const here = machine({
      'etc/containers/storage.conf': SYSTEM,
      'usr/share/containers/storage.conf.d/1.conf': stores('["/a"]'),
      'etc/containers/storage.conf.d/2.conf': `${stores('["/b", { append = true }]')}overlay.mountopt = ""`,
      'etc/containers/storage.rootful.conf.d/3.conf': `${stores('["/c"]')}[Storage]\ndriver = "vfs"`,
      [`etc/containers/storage.rootless.conf.d/${USER}/3.conf`]: 'storage.graphroot = "/users/$UID"',
    });
    const found = find(here);
    expect([found.path, found.additionalStores, found.overlay]).toEqual([`/users/${USER}/overmount`, ['/a', '/b'], {}]);
    const own = join(here.home, '.config/containers');
    mkdirSync(own, { recursive: true });
    writeFileSync(join(own, 'storage.conf'), 'storage.graphroot = "/own"');
    const env = { CONTAINERS_STORAGE_CONF_OVERRIDE: tempFile('storage.runroot = "/last"') };
    expect(find(here, { user: false, env })).toMatchObject({
      path: '/system/overmount',
      runRoot: '/last',
      preferredDrivers: ['vfs'],
      additionalStores: ['/a', '/b', '/c'],
    });
  });

  test("a drop-in does not hide a repository that lies in the main file's graphroot", () => {
    const [old, moved] = [tempDir(), tempDir()];
    const here = machine({
      'etc/containers/storage.conf': `storage.graphroot = "${old}"`,
      'etc/containers/storage.conf.d/1.conf': `storage.graphroot = "${moved}"`,
    });
    const found = () => find(here, { user: false }).path;
    expect(found()).toBe(join(moved, 'overmount'));
    mkdirSync(join(old, 'overmount'));
    expect(found()).toBe(join(old, 'overmount'));
    mkdirSync(join(moved, 'overmount'));
    expect(found()).toBe(join(moved, 'overmount'));
  });

  test('remap-user takes the lowest ranges first, by name or by ID, and serves for groups too', () => {
    const here = machine({
      'etc/containers/storage.conf': '[storage.options]\nremap-user = "alice"',
      'etc/subuid': `\ufeff# ranges\r\nalice:500000:10\r\nbob:1:1\r\n${USER}:100000:1000\r\n`,
      'etc/subgid': 'alice:700000:5',
    });
    expect(find(here, { user: false })).toMatchObject({
      uidMap: [
        { containerId: 0, hostId: 100000, size: 1000 },
        { containerId: 1000, hostId: 500000, size: 10 },
      ],
      gidMap: [{ containerId: 0, hostId: 700000, size: 5 }],
    });
  });
});
