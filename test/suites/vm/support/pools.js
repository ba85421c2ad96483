// Pools on files of the guest's own disk. They last until the guest is switched off.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from '../../../support/system.js';

export const IS_SAMPLED = !process.env.OVERMOUNT_UNSAMPLED;
export const MiB = 2 ** 20;

export const lines = (program, ...args) => run(program, args).split('\n').filter(Boolean);
const newName = () => `test${randomBytes(4).toString('hex')}`;

function sparseFile(megabytes) {
  const path = join(mkdtempSync(join(tmpdir(), 'pool-')), 'image');
  writeFileSync(path, '');
  truncateSync(path, megabytes * MiB);
  return path;
}

/** Another test may be running udev, which opens every device for a moment. */
const removeDevice = (name) => run('dmsetup', ['remove', '--retry', name]);
const attach = (image) => lines('losetup', '--find', '--show', image)[0];
export const newLoopDevice = (megabytes) => attach(sparseFile(megabytes));

/** Stops and starts a pool, which is left with only what had reached its files when this was called. */
function withoutUnwritten(images, stop, start) {
  for (const image of images) run('cp', ['--reflink=always', image, `${image}.cut`]);
  stop();
  for (const image of images) run('mv', [`${image}.cut`, image]);
  start();
}

export function newZpool({ megabytes = 4096, properties = [] } = {}) {
  const [name, image] = [newName(), sparseFile(megabytes)];
  run('zpool', [
    'create',
    '-m',
    'none',
    '-o',
    'cachefile=none',
    ...properties.flatMap((each) => ['-O', each]),
    name,
    image,
  ]);
  const start = () => run('zpool', ['import', '-f', '-o', 'cachefile=none', '-d', image, name]);
  return {
    name,
    options: { driver: 'zfs', zfs: { fsname: name } },
    config: `[storage]\ndriver = "zfs"\n[storage.options.zfs]\nfsname = "${name}"\n`,
    /** Every dataset and snapshot. */
    contents: () => lines('zfs', 'list', '-H', '-t', 'all', '-o', 'name', '-r', name).slice(1),
    /** There is a snapshot for each clone, and no other. */
    volumes() {
      const rows = lines('zfs', 'list', '-H', '-t', 'all', '-o', 'name,clones', '-r', name).slice(1);
      return rows.filter((row) => !/@.*\t[^-]/.test(row)).map((row) => row.split('\t')[0].slice(-24));
    },
    destroy: (id) =>
      run('zfs', [
        'destroy',
        '-r',
        lines('zfs', 'list', '-H', '-o', 'name', '-r', name).find((each) => each.endsWith(id)),
      ]),
    cutPower: () => withoutUnwritten([image], () => run('zpool', ['export', name]), start),
  };
}

export function newThinPool({
  megabytes = 8192,
  filesystem = 'ext4',
  baseSize = filesystem === 'xfs' ? 320 : 64,
} = {}) {
  const [name, images] = [newName(), [sparseFile(32), sparseFile(megabytes)]];
  let loops;
  const message = (text) => run('dmsetup', ['message', name, '0', text]);
  const start = () => {
    loops = images.map(attach);
    const table = `0 ${megabytes * 2048} thin-pool ${loops.join(' ')} 128 0 1 error_if_no_space`;
    run('dmsetup', ['create', name, '--table', table]);
  };
  /** As name and number. */
  const active = () => {
    const [own] = lines('dmsetup', 'info', '-c', '--noheadings', '-o', 'devno', name);
    const rows = lines('dmsetup', 'table', '--target', 'thin').map((row) => row.split(/:? /));
    return rows.filter((row) => row[4] === own).map((row) => [row[0], row[5]]);
  };
  const stop = () => {
    for (const device of [...active().map(([each]) => each), name]) removeDevice(device);
    run('losetup', ['--detach', ...loops]);
  };
  start();
  return {
    name,
    message,
    active,
    options: { driver: 'devmapper', devmapper: { pool: name, filesystem, baseSize: baseSize * MiB } },
    config: `[storage]\ndriver = "devmapper"\n[storage.options.thinpool]\nthinpooldev = "${name}"\nfs = "${filesystem}"\nbasesize = "${baseSize}m"\n`,
    /** The number of every thin device, from the pool's own metadata. */
    contents() {
      message('reserve_metadata_snap');
      const numbers = lines('thin_ls', '--metadata-snap', '--no-headers', '-o', 'DEV', loops[0]);
      message('release_metadata_snap');
      return numbers.map((each) => each.trim());
    },
    volumes() {
      return this.contents();
    },
    destroy(id) {
      const [device, number] = active().find(([each]) => each.endsWith(id));
      removeDevice(device);
      message(`delete ${number}`);
    },
    cutPower: () => withoutUnwritten(images, stop, start),
  };
}

export const newPool = (driver, options) => (driver === 'zfs' ? newZpool : newThinPool)(options);

/** The IDs that a repository's directories lay claim to, beneath one of them. */
export const claimsIn = (directory) =>
  lines('find', directory, '-xdev', '-name', 'volume-*', '-printf', '%f\\n').map((name) =>
    name.slice('volume-'.length),
  );
