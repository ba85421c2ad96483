// The config.json that an OCI runtime is given for one command.
import { existsSync, readFileSync } from 'node:fs';
import type { Mapping } from '../drivers/index.js';
import { inUserNamespace } from '../sys/process/process.js';
import type { IdRange } from '../sys/process/user-namespace.js';
import type { Account } from './accounts.js';
import { DEFAULT_GRANT, type Granted } from './capabilities.js';
import type { PreparedMount, RuntimeSpecMount } from './mounts/extra-mounts.js';
import { isUnified } from './supervision/cgroup.js';
import type { TerminalSize } from './supervision/command-streams.js';

export interface Sandbox {
  rootfs: string;
  args: string[];
  env: string[];
  cwd: string;
  account: Account;
  network: 'host' | 'none';
  mapping: Mapping | undefined;
  /** On top of /proc, /dev and /sys, in order. */
  mounts: readonly PreparedMount[];
  terminal?: TerminalSize | undefined;
  readOnly?: boolean | undefined;
  memory?: number | undefined;
  cpus?: number | undefined;
  pids?: number | undefined;
  capabilities?: Granted | undefined;
  cgroupsPath?: string | undefined;
}

/** A config.json, as the OCI runtime specification describes it. */
export interface RuntimeSpec {
  /** The version of the specification. */
  ociVersion: string;
  /** The container's host name. */
  hostname: string;
  /** Where the container's files are. */
  root: { path: string; readonly?: boolean };
  /** The command, with its environment, user and capabilities. */
  process: { args: string[]; env: string[]; cwd: string; terminal?: boolean; [field: string]: unknown };
  /** The filesystems to mount in the container. */
  mounts: RuntimeSpecMount[];
  /** Namespaces, resource limits, and the other settings for Linux. */
  linux: { namespaces: { type: string; path?: string }[]; [field: string]: unknown };
  [field: string]: unknown;
}

export const HOSTNAME = 'overmount';

/** Parts of the kernel that need no capability, that no namespace confines, and that a build has no use for. */
const REFUSED_CALLS =
  'add_key keyctl request_key bpf perf_event_open userfaultfd io_uring_setup setns open_by_handle_at'.split(' ');
const CLONE_NEWUSER = 0x1000_0000;
const ENOSYS = 38;

const SECCOMP = {
  defaultAction: 'SCMP_ACT_ALLOW',
  architectures: {
    x64: ['SCMP_ARCH_X86_64', 'SCMP_ARCH_X86', 'SCMP_ARCH_X32'],
    arm64: ['SCMP_ARCH_AARCH64', 'SCMP_ARCH_ARM'],
  }[process.arch as string],
  syscalls: [
    { names: REFUSED_CALLS, action: 'SCMP_ACT_ERRNO' },
    {
      names: ['unshare', 'clone'],
      action: 'SCMP_ACT_ERRNO',
      args: [{ index: 0, value: CLONE_NEWUSER, valueTwo: CLONE_NEWUSER, op: 'SCMP_CMP_MASKED_EQ' }],
    },
    // Its flags are out of a filter's sight. Told that it does not exist, libc uses clone.
    { names: ['clone3'], action: 'SCMP_ACT_ERRNO', errnoRet: ENOSYS },
  ],
};

const MASKED = ['acpi', 'kcore', 'keys', 'latency_stats', 'sched_debug', 'scsi', 'timer_list', 'timer_stats'].map(
  (name) => `/proc/${name}`,
);
const READ_ONLY = ['asound', 'bus', 'fs', 'irq', 'sys', 'sysrq-trigger'].map((name) => `/proc/${name}`);

function mountsOf({ network, mapping, mounts }: Sandbox) {
  const safe = ['nosuid', 'noexec', 'nodev'];
  const own = (destination: string, type: string, ...options: string[]) => ({
    destination,
    type,
    source: type,
    options,
  });
  // sysfs belongs to a network namespace, so a user namespace may not mount the host's.
  const isBorrowed = network === 'host' && (mapping || inUserNamespace());
  return [
    own('/proc', 'proc', ...safe),
    own('/dev', 'tmpfs', 'nosuid', 'mode=755', 'size=65536k'),
    own('/dev/pts', 'devpts', 'nosuid', 'noexec', 'newinstance', 'ptmxmode=0666', 'mode=0620'),
    own('/dev/shm', 'tmpfs', ...safe, 'mode=1777', 'size=65536k'),
    own('/dev/mqueue', 'mqueue', ...safe),
    isBorrowed
      ? { ...own('/sys', 'bind', 'rbind', ...safe, 'ro'), source: '/sys' }
      : own('/sys', 'sysfs', ...safe, 'ro'),
    ...mounts.flatMap(({ destination, type, source, options, beneath }) => [
      ...(beneath ? [{ ...own(destination, 'bind', 'bind'), source: beneath }] : []),
      { destination, type, source, options },
    ]),
  ];
}

const CPU_PERIOD_US = 100_000;

export function controllersFor({ memory, cpus, pids }: Pick<Sandbox, 'memory' | 'cpus' | 'pids'>): string[] {
  return Object.entries({ memory, cpu: cpus, pids }).flatMap(([name, limit]) => (limit === undefined ? [] : name));
}

function resourcesOf({ memory, cpus, pids }: Sandbox) {
  // It bounds memory and swap together. On cgroup v1 a kernel may not count swap, and then the runtime fails on it.
  const countsSwap = (): boolean => isUnified() || existsSync('/sys/fs/cgroup/memory/memory.memsw.limit_in_bytes');
  return {
    // An image's device nodes are real. The runtime adds its own few to this.
    ...(!inUserNamespace() && { devices: [{ allow: false, access: 'rwm' }] }),
    ...(memory && { memory: { limit: memory, ...(countsSwap() && { swap: memory }) } }),
    ...(cpus && { cpu: { quota: Math.round(cpus * CPU_PERIOD_US), period: CPU_PERIOD_US } }),
    ...(pids && { pids: { limit: pids } }),
  };
}

function processOf({ args, env, cwd, account, terminal, capabilities = DEFAULT_GRANT }: Sandbox) {
  const { uid, gid = 0 } = account;
  const maySetGroups = !inUserNamespace() || readFileSync('/proc/self/setgroups', 'latin1').startsWith('allow');
  const { all, added } = capabilities;
  const held = uid === 0 ? all : added;
  return {
    args,
    env,
    cwd,
    ...(terminal && { terminal: true, consoleSize: { width: terminal.columns, height: terminal.rows } }),
    user: { uid, gid, umask: 0o022, additionalGids: maySetGroups ? [...new Set([gid, ...account.groups])] : [] },
    capabilities: {
      bounding: all,
      effective: held,
      permitted: held,
      // Only ambient ones outlast an execve by a user who is not root.
      ...(uid !== 0 && added.length > 0 && { inheritable: added, ambient: added }),
    },
  };
}

export function runtimeSpec(sandbox: Sandbox): RuntimeSpec {
  const { rootfs, readOnly, network, mapping, cgroupsPath } = sandbox;
  const ranges = (map: readonly IdRange[] = []) =>
    map.map(({ containerId, hostId, size }) => ({ containerID: containerId, hostID: hostId, size }));
  const resources = resourcesOf(sandbox);
  return {
    ociVersion: '1.0.2',
    hostname: HOSTNAME,
    root: { path: rootfs, ...(readOnly && { readonly: true }) },
    process: processOf(sandbox),
    mounts: mountsOf(sandbox),
    linux: {
      namespaces: [
        'pid',
        'mount',
        'ipc',
        'uts',
        ...(network === 'none' ? ['network'] : []),
        ...(mapping ? ['user'] : []),
      ].map((type) => ({ type })),
      ...(mapping && { uidMappings: ranges(mapping.uidMap), gidMappings: ranges(mapping.gidMap) }),
      ...(Object.keys(resources).length > 0 && { resources }),
      cgroupsPath,
      seccomp: SECCOMP,
      maskedPaths: [...MASKED, '/sys/firmware', '/sys/fs/cgroup', '/sys/fs/selinux', '/sys/devices/virtual/powercap'],
      readonlyPaths: READ_ONLY,
    },
  };
}
