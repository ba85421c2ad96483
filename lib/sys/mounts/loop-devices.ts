// Finds loop devices by the names of their files, through sysfs, so that nobody else's is ever opened.
import { constants, readdirSync, readFileSync } from 'node:fs';
import { systemCode } from '../../common/errors.js';
import { Handle } from '../files/handle.js';

/** Any device may be clearing itself at this moment. */
const GONE = ['ENOENT', 'ENXIO', 'ENODEV'];

function unlessCleared<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch (error) {
    if (GONE.includes(systemCode(error) ?? '')) return undefined;
    throw error;
  }
}

/** A file of a mount that is attached nowhere shows as its name after a slash. */
function isOver(device: string, name: string): boolean {
  const path = unlessCleared(() => readFileSync(`/sys/block/${device}/loop/backing_file`, 'latin1'));
  return path === `/${name}\n` || path === `/${name} (deleted)\n`;
}

/** The devices, as `loop0`, that lie over a `ServedFile` of this name, whether its server lives or not. */
export function loopsOver(name: string): string[] {
  return readdirSync('/sys/block').filter((device) => /^loop\d+$/.test(device) && isOver(device, name));
}

/** Undefined if it no longer lies over that file. While it is open, it cannot be cleared and given to another. */
export function openLoop(device: string, name: string): Handle | undefined {
  const handle = unlessCleared(() => Handle.open(`/dev/${device}`, constants.O_RDONLY));
  if (handle && isOver(device, name)) return handle;
  handle?.[Symbol.dispose]();
  return undefined;
}

/** Throws if there is no way to make loop devices, or to find them. */
export function checkLoops(): void {
  Handle.open('/dev/loop-control', constants.O_RDWR)[Symbol.dispose]();
  readdirSync('/sys/block');
}
