// What the kernel says of a thin pool, and of the devices of device-mapper.
import { readdirSync, readFileSync } from 'node:fs';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { ifSaid, runTool } from '../volumes/programs.js';

export interface ActiveDevice {
  /** As in `dm-3`. */
  kernelName: string;
  /** As `major:minor`. */
  number: string;
  suspended: boolean;
}

/** Reads one of a device's files in sysfs. Empty if the device has just gone. */
function attribute(kernelName: string, name: string): string {
  try {
    return readFileSync(`/sys/block/${kernelName}/${name}`, 'latin1').trim();
  } catch {
    return '';
  }
}

/** Asks sysfs, since a node in /dev/mapper may be missing or stale where udev does not run. */
export function findActive(name: string): ActiveDevice | undefined {
  const all = readdirSync('/sys/block').filter((each) => each.startsWith('dm-'));
  const kernelName = all.find((each) => attribute(each, 'dm/name') === name);
  if (kernelName === undefined) return undefined;
  return { kernelName, number: attribute(kernelName, 'dev'), suspended: attribute(kernelName, 'dm/suspended') === '1' };
}

export const NO_SUCH_DEVICE = /does not exist|No such device|not found/i;

/** How many mounts and descriptors a device has. All mounts of its filesystem count as one. */
export async function openCount(name: string): Promise<number> {
  if (!findActive(name)) return 0;
  const args = ['info', '--columns', '--noheadings', '-o', 'open', name];
  return Number(await runTool('look at a device', 'dmsetup', args).catch(ifSaid(NO_SUCH_DEVICE, '0')));
}

export interface PoolStatus {
  /** The device that takes the pool's messages. */
  name: string;
  /** In percent. */
  free: { data: number; metadata: number };
  /** It takes no more writes. */
  isFull: boolean;
}

export async function requirePool(given: string): Promise<PoolStatus> {
  // Once LVM has volumes in a pool, the pool's own name is that of a mere wrapper.
  const name = findActive(`${given}-tpool`) ? `${given}-tpool` : given;
  const asking = runTool('look at the thin pool', 'dmsetup', ['status', name]);
  const status = await asking.catch(ifSaid(NO_SUCH_DEVICE, undefined));
  if (status === undefined) {
    const advice = 'activate it, as with "vgchange -ay". "dmsetup ls --target thin-pool" lists the pools';
    throw new OvermountError('UNSUPPORTED', `there is no active thin pool ${quote(given)}; ${advice}`);
  }
  const [, , target, , metadata = '', data = '', , mode] = status.split(' ');
  if (target !== 'thin-pool') throw new OvermountError('UNSUPPORTED', `the device ${quote(name)} is not a thin pool`);
  if (mode === undefined)
    throw new OvermountError('SYSTEM', `the thin pool ${quote(name)} has failed; see dmesg, and thin_check(8)`);
  const percentFree = (fraction: string): number => {
    const [used, total] = fraction.split('/').map(Number) as [number, number];
    return (100 * (total - used)) / total;
  };
  const free = { data: percentFree(data), metadata: percentFree(metadata) };
  return { name, free, isFull: mode !== 'rw' || free.data === 0 };
}

/** Fails if the pool is full, or has less than `least` percent free. */
export function requireFreeSpace({ name, free, isFull }: PoolStatus, least = 0): void {
  const kind = free.metadata < free.data ? 'metadata' : 'data';
  if (!isFull && free[kind] >= least) return;
  const left = `${Math.floor(free[kind])}% of its ${kind} space free`;
  const state = isFull ? `is full or read-only, with ${left}` : `has ${left}, and min_free_space is ${least}%`;
  const problem = `the thin pool ${quote(name)} ${state}; remove containers or images, or extend the pool`;
  throw new OvermountError('SYSTEM', problem, { systemCode: 'ENOSPC', errno: -28 });
}
