// What this machine can do, found by trying. Version numbers say too little: kernels are patched, and filtered.
import { access, constants, mkdir, mkdtemp, rmdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { normalizeError } from '../common/errors.js';
import { runProgram } from '../common/run-program.js';
import { drain } from '../common/source.js';
import { addon } from '../sys/addon.js';
import { removeTree } from '../sys/io/batch.js';
import { encode } from '../sys/io/codec.js';
import { bindReadOnly, createUserNamespace } from '../sys/mounts/bind.js';
import { mountFilesystem, unmount } from '../sys/mounts/mount-calls.js';
import { inUserNamespace } from '../sys/process/process.js';
import { requirePrivilege } from './ownership/privilege.js';
import { mountOverlay } from './stacking/overlay-mount.js';

/** Something that overmount can use, and whether this machine has it. */
export interface Feature {
  /** A short name for the feature. */
  name: string;
  /** Whether the feature works here. */
  available: boolean;
  /** Why the feature is missing. */
  reason?: string;
  /** What cannot be done without the feature. */
  consequence?: string;
}

/** Mounts two empty directories on a third, and takes it all away again. */
async function tryOverlay(mount: (target: string, lower: string[]) => Promise<void>): Promise<void> {
  const base = await mkdtemp(join(tmpdir(), 'overmount-probe-'));
  const [target, ...lower] = ['target', 'a', 'b'].map((name) => join(base, name)) as [string, ...string[]];
  try {
    for (const path of [target, ...lower]) await mkdir(path);
    await mount(target, lower);
    await unmount(target, { lazy: true });
  } finally {
    for (const path of [target, ...lower, base]) await rmdir(path).catch(() => {});
  }
}

async function tryErofs(): Promise<void> {
  const { probeErofs } = await import('./erofs/write-index.js');
  const scratch = await mkdtemp(join(tmpdir(), 'overmount-probe-'));
  await probeErofs(scratch).finally(() => removeTree(scratch));
}

async function tryFuse(): Promise<void> {
  await access('/dev/fuse', constants.R_OK | constants.W_OK);
  const result = await runProgram('fuse-overlayfs', ['--version']).catch(() => undefined);
  if (result?.status !== 0) throw new Error('it is not installed');
}

async function mountIdMapped(target: string, [source]: string[]): Promise<void> {
  const root = [{ containerId: 1, hostId: 0, size: 1 }];
  using namespace = await createUserNamespace(root, root);
  await bindReadOnly(source as string, target, namespace);
}

const PROBES: [name: string, consequence: string, probe: () => unknown][] = [
  [
    'CAP_SYS_ADMIN',
    'only vfs, btrfs and virtual repositories work',
    () => requirePrivilege('overlay', inUserNamespace()),
  ],
  [
    'overlayfs',
    'the overlay and erofs drivers do not work',
    () => tryOverlay((target, lower) => mountOverlay({ target, lower })),
  ],
  [
    'overlayfs lowerdir+',
    'mounts use mount(2), and their errors say less',
    () =>
      tryOverlay((target, lower) =>
        mountFilesystem({ target, type: 'overlay', parameters: lower.map((path) => ['lowerdir+', path]) }),
      ),
  ],
  ['fuse-overlayfs', 'that driver does not work', tryFuse],
  ['ID-mapped mounts', 'a mapping costs a copy of the image', () => tryOverlay(mountIdMapped)],
  ['EROFS', 'the erofs driver and in-place mounts do not work', tryErofs],
  [
    'openat2',
    'paths are resolved one name at a time, which is as safe and slower',
    () => addon.hasOpenat2() || Promise.reject(new Error('it needs Linux 5.6, and a seccomp profile that allows it')),
  ],
  ...(['zstd', 'xz', 'bzip2'] as const).map((format): (typeof PROBES)[number] => [
    format,
    `${format} streams can be neither read nor written`,
    () => drain(encode((async function* () {})(), format, 1)),
  ]),
];

/** Tries each feature that overmount can use. It needs no repository. */
export async function probeFeatures(): Promise<Feature[]> {
  const features: Feature[] = [];
  for (const [name, consequence, probe] of PROBES) {
    try {
      await probe();
      features.push({ name, available: true });
    } catch (error) {
      // The probe's own temporary paths would only distract.
      const reason = (normalizeError(error) as Error).message.replace(/^cannot mount .*? with flags \w+: /, '');
      features.push({ name, available: false, reason, consequence });
    }
  }
  return features;
}
