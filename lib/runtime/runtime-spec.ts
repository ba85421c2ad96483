// The config.json that an OCI runtime is given for one command.
import { readFileSync } from 'node:fs';
import type { Mapping } from '../drivers/ownership/mapping.js';
import { inUserNamespace } from '../sys/process/process.js';
import type { IdRange } from '../sys/process/user-namespace.js';
import type { Account } from './accounts.js';
import type { SpecMount } from './extra-mounts.js';

export interface Sandbox {
  rootfs: string;
  args: string[];
  env: string[];
  cwd: string;
  account: Account;
  network: 'host' | 'none';
  mapping: Mapping | undefined;
  /** On top of /proc, /dev and /sys, in order. */
  mounts: readonly SpecMount[];
}

export const HOSTNAME = 'overmount';

/** As podman grants them. Without MKNOD and NET_RAW, which on the host's network would reach its traffic. */
const CAPABILITIES = 'CHOWN DAC_OVERRIDE FOWNER FSETID KILL NET_BIND_SERVICE SETFCAP SETGID SETPCAP SETUID SYS_CHROOT'
  .split(' ')
  .map((name) => `CAP_${name}`);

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
    ...mounts.map(({ destination, type, source, options }) => ({ destination, type, source, options })),
  ];
}

export function runtimeSpec(sandbox: Sandbox): object {
  const { rootfs, args, env, cwd, account, network, mapping } = sandbox;
  const { uid, gid = 0 } = account;
  const ranges = (map: readonly IdRange[] = []) =>
    map.map(({ containerId, hostId, size }) => ({ containerID: containerId, hostID: hostId, size }));
  const maySetGroups = !inUserNamespace() || readFileSync('/proc/self/setgroups', 'latin1').startsWith('allow');
  const held = uid === 0 ? CAPABILITIES : [];
  return {
    ociVersion: '1.0.2',
    hostname: HOSTNAME,
    root: { path: rootfs },
    process: {
      args,
      env,
      cwd,
      user: { uid, gid, umask: 0o022, additionalGids: maySetGroups ? [...new Set([gid, ...account.groups])] : [] },
      capabilities: { bounding: CAPABILITIES, effective: held, permitted: held },
    },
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
      // An image's device nodes are real. The runtime adds its own few to this.
      ...(!inUserNamespace() && { resources: { devices: [{ allow: false, access: 'rwm' }] } }),
      seccomp: SECCOMP,
      maskedPaths: [...MASKED, '/sys/firmware', '/sys/fs/cgroup', '/sys/fs/selinux', '/sys/devices/virtual/powercap'],
      readonlyPaths: READ_ONLY,
    },
  };
}
