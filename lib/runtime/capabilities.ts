// Which capabilities a command has.
import { OvermountError } from '../common/errors.js';
import { expectKeys, expectStrings, wrongArgument } from '../common/expect.js';
import { boundingSet } from '../sys/process/process.js';

/** Changes to the default capabilities. A name is like `NET_ADMIN` or `CAP_NET_ADMIN`, or is `ALL`. */
export interface Capabilities {
  /** Capabilities to add. A user who is not root gets them too. */
  add?: readonly string[] | undefined;
  /** Capabilities to take away. */
  drop?: readonly string[] | undefined;
}

export interface Granted {
  /** What root has, and what no process can exceed. */
  all: string[];
  /** What any other user has. */
  added: string[];
}

/** Every capability, in the order of the kernel's numbers. */
const KNOWN = `CHOWN DAC_OVERRIDE DAC_READ_SEARCH FOWNER FSETID KILL SETGID SETUID SETPCAP LINUX_IMMUTABLE
  NET_BIND_SERVICE NET_BROADCAST NET_ADMIN NET_RAW IPC_LOCK IPC_OWNER SYS_MODULE SYS_RAWIO SYS_CHROOT SYS_PTRACE SYS_PACCT
  SYS_ADMIN SYS_BOOT SYS_NICE SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG MKNOD LEASE AUDIT_WRITE AUDIT_CONTROL SETFCAP
  MAC_OVERRIDE MAC_ADMIN SYSLOG WAKE_ALARM BLOCK_SUSPEND AUDIT_READ PERFMON BPF CHECKPOINT_RESTORE`
  .split(/\s+/)
  .map((name) => `CAP_${name}`);

/** As podman grants them. Without MKNOD and NET_RAW, which on the host's network would reach its traffic. */
const USUAL = 'CHOWN DAC_OVERRIDE FOWNER FSETID KILL NET_BIND_SERVICE SETFCAP SETGID SETPCAP SETUID SYS_CHROOT'
  .split(' ')
  .map((name) => `CAP_${name}`);

export const DEFAULT_GRANT: Granted = { all: USUAL, added: [] };
const ALL = 'CAP_ALL';

function namesIn(parameter: string, given: readonly string[] = []): string[] {
  return expectStrings(parameter, given).map((text) => {
    const name = `CAP_${text.toUpperCase().replace(/^CAP_/, '')}`;
    if (name === ALL || KNOWN.includes(name)) return name;
    throw wrongArgument(`each of ${parameter}`, 'a capability such as NET_ADMIN, or ALL', text);
  });
}

/** Applies `add` and `drop`. A capability that one list names wins over `ALL` in the other. */
export function grant(asked: Capabilities): Granted {
  expectKeys('options.capabilities', asked, ['add', 'drop']);
  const [add, drop] = [
    namesIn('options.capabilities.add', asked.add),
    namesIn('options.capabilities.drop', asked.drop),
  ];
  const both = add.find((name) => drop.includes(name));
  if (both) throw wrongArgument('each capability', 'either added or dropped', both);
  const bounds = boundingSet();
  const possible = KNOWN.filter((_, number) => (bounds >> BigInt(number)) & 1n);
  const lacking = add.find((name) => name !== ALL && !possible.includes(name));
  if (lacking)
    throw new OvermountError('PRIVILEGE_REQUIRED', `cannot give a command ${lacking}: this process lacks it`);
  const added = (add.includes(ALL) ? possible : add).filter((name) => !drop.includes(name));
  const kept = drop.includes(ALL) ? [] : USUAL.filter((name) => !drop.includes(name));
  return { all: [...new Set([...kept, ...added])], added };
}
