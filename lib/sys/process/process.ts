// Facts about this process that Node does not give, or gives only by changing them.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { isNotExist } from '../../common/errors.js';

function statusField(name: string): string | undefined {
  if (process.platform !== 'linux') return undefined;
  try {
    return readFileSync('/proc/self/status', 'latin1').match(new RegExp(`^${name}:\\s*(\\w+)`, 'm'))?.[1];
  } catch (error) {
    if (isNotExist(error)) return undefined;
    throw error;
  }
}

/** `process.umask()` reads the mask by setting it, which races with other threads. Elsewhere there is no other way. */
export function readUmask(): number {
  if (process.platform !== 'linux') return process.umask();
  return Number.parseInt(statusField('Umask') ?? '022', 8);
}

const CAPABILITIES = { CHOWN: 0n, DAC_OVERRIDE: 1n, SYS_ADMIN: 21n, MKNOD: 27n, SETFCAP: 31n };

/** In this process's own user namespace. */
export function hasCapability(name: keyof typeof CAPABILITIES): boolean {
  return ((BigInt(`0x${statusField('CapEff') ?? 0}`) >> CAPABILITIES[name]) & 1n) === 1n;
}

/** The capabilities that a child could ever have, one bit each. */
export function boundingSet(): bigint {
  return BigInt(`0x${statusField('CapBnd') ?? 0}`);
}

/** In any user namespace but the first, capabilities do not reach `trusted.*` xattrs or devices. */
export function inUserNamespace(): boolean {
  const INITIAL_USER_NAMESPACE = 0xeffffffd;
  const namespace = statSync('/proc/self/ns/user', { throwIfNoEntry: false });
  return namespace !== undefined && namespace.ino !== INITIAL_USER_NAMESPACE;
}

/** Differs between mount namespaces that exist at the same time. */
export function mountNamespace(): number {
  return statSync('/proc/self/ns/mnt').ino;
}

export function pidNamespace(): number {
  return statSync('/proc/self/ns/pid').ino;
}

/** Whether the processes of a PID namespace are sure to show in our /proc. */
export function canSeeProcesses(namespace: number): boolean {
  const INITIAL_PID_NAMESPACE = 0xeffffffc;
  return [namespace, INITIAL_PID_NAMESPACE].includes(pidNamespace());
}

let boot: string | undefined;

/** Differs after every reboot. */
export function bootId(): string {
  boot ??= readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
  return boot;
}

/** Whether SELinux is on, enforcing or not. */
export function hasSelinux(): boolean {
  return existsSync('/sys/fs/selinux/enforce');
}

export function isRoot(): boolean {
  return process.geteuid?.() === 0;
}
