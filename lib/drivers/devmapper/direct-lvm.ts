// Makes a thin pool on a whole device, with LVM. Each step can be repeated, so a start that was cut short is finished by the
// next, and several repositories may name one device.
import { constants, existsSync } from 'node:fs';
import { mkdir, open, realpath, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ifExists, OvermountError, systemCode } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { Lock } from '../../sys/files/lock.js';
import type { DevmapperOptions } from '../volumes/options.js';
import { newOwner } from '../volumes/pool.js';
import { findProgram, ifSaid, runTool } from '../volumes/programs.js';

const [KiB, MiB] = [2 ** 10, 2 ** 20];
/** Every known signature lies within this many bytes of one end of its device. */
const EDGE = 4 * MiB;
const [OUR_GROUP, POOL] = [/^overmount_[0-9a-f]{12}$/, 'pool'];

/** Where udev does not run, as in a container, LVM must be told to make the nodes in /dev itself. */
function lvm(what: string, ...args: string[]): Promise<string> {
  const settings = existsSync('/run/udev/control') ? [] : ['--config', 'activation/verify_udev_operations=1'];
  return runTool(what, 'lvm', [...args, ...settings]);
}

const refuse = (device: string, problem: string): OvermountError =>
  new OvermountError('INVALID_CONFIG', `the directlvm_device ${quote(device)} ${problem}`, { path: device });

/** Fails if the device is mounted, or part of some other device. */
async function isBlank(device: string): Promise<boolean> {
  await using file = await open(device, constants.O_RDONLY | constants.O_EXCL).catch((error) => {
    throw systemCode(error) === 'EBUSY' ? refuse(device, 'is in use, and is not wiped even with force') : error;
  });
  const size = Number(await runTool('measure the device', 'blockdev', ['--getsize64', device]));
  for (const position of [0, Math.max(0, size - EDGE)]) {
    const { buffer } = await file.read(Buffer.alloc(EDGE), { position });
    if (!buffer.equals(Buffer.alloc(EDGE))) return false;
  }
  return true;
}

/** Such as `ext4` or `gpt`. blkid fails if it knows none. */
function signatureOn(device: string): Promise<string> {
  const args = ['--probe', '--output', 'value', '--match-tag', 'TYPE', '--match-tag', 'PTTYPE', device];
  return runTool('look at the device', 'blkid', args).catch(ifSaid(/it ended with 2$/, ''));
}

/** The volume group that we have made on the device, now or earlier. Force never wipes one of those. */
async function groupOn(device: string, options: DevmapperOptions): Promise<string> {
  const signature = await signatureOn(device);
  if (signature === 'LVM2_member') {
    const group = await lvm('look at the device', 'pvs', '--noheadings', '-o', 'vg_name', device);
    if (OUR_GROUP.test(group)) return group;
  }
  if (!(await isBlank(device)) || signature) {
    if (!options.directlvmDeviceForce) {
      const what = signature ? `data (${signature.replaceAll('\n', ', ')})` : 'data';
      throw refuse(device, `holds ${what}; choose a blank device, or set directlvm_device_force to destroy that`);
    }
    await runTool('wipe the device', 'wipefs', ['--all', device]);
  }
  const [group, records] = [`overmount_${newOwner()}`, Math.ceil((options.metadataSize || 128 * KiB) / KiB)];
  await lvm('make a volume group', 'vgcreate', '--metadatasize', `${records}k`, group, device);
  return group;
}

async function makePool(group: string, options: DevmapperOptions): Promise<void> {
  const { autoextendThreshold: threshold = 80, autoextendPercent: percent = 20 } = options;
  const profiles = join(process.env.LVM_SYSTEM_DIR || '/etc/lvm', 'profile');
  const settings = [`thin_pool_autoextend_threshold = ${threshold}`, `thin_pool_autoextend_percent = ${percent}`];
  await mkdir(profiles, { recursive: true });
  await writeFile(join(profiles, `${group}.profile`), `activation {\n\t${settings.join('\n\t')}\n}\n`, { flush: true });
  // Room is left for the pool to grow once. One that cannot grow has no reason to keep its writers waiting.
  const grows = threshold < 100 && percent > 0;
  const share = grows ? Math.floor(9600 / (100 + percent)) : 100;
  await lvm(
    'make a thin pool',
    ...['lvcreate', '--yes', '--type', 'thin-pool', '--name', POOL, '--extents', `${share}%FREE`],
    // Without zeroing, a guest could read what a removed container left in a block.
    ...['--chunksize', `${(options.blockSize ?? 64 * KiB) / KiB}k`, '--zero', 'y'],
    ...['--metadataprofile', group, group],
  );
  // The lvcreate of LVM 2.03.16 refuses this option.
  if (!grows) await lvm('set up the thin pool', 'lvchange', '--errorwhenfull', 'y', `${group}/${POOL}`);
}

/** Gives the pool's name in device-mapper. */
export async function poolOnDevice(given: string, options: DevmapperOptions): Promise<string> {
  for (const program of ['lvm', 'thin_check'] as const) findProgram(program);
  const stats = await ifExists(stat(given));
  if (!stats?.isBlockDevice()) throw refuse(given, stats ? 'is not a block device' : 'does not exist');
  const device = await realpath(given);
  // Not the device itself, whose lock tells udev to look away.
  using _alone = await Lock.acquire(dirname(device));
  const group = await groupOn(device, options);
  const volumes = await lvm('list logical volumes', 'lvs', '--noheadings', '-o', 'lv_name', group);
  if (volumes.split(/\s+/).includes(POOL)) await lvm('activate the thin pool', 'lvchange', '-ay', `${group}/${POOL}`);
  else await makePool(group, options);
  return `${group}-${POOL}`;
}
