// Mounts overlayfs. No path is ever spliced into an option string: commas, colons and backslashes mean things there.

import { OvermountError, systemCode } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { Handle } from '../../sys/files/handle.js';
import { MAX_MOUNT_DATA, MountFlags, mount, mountFilesystem } from '../../sys/mounts/mount-calls.js';
import { hasSelinux, inUserNamespace } from '../../sys/process/process.js';
import type { ParsedMountOptions } from '../options.js';

export interface OverlayMount {
  /** Absolute. */
  target: string;
  /** What the mount table shows as its source. */
  source?: string | undefined;
  /** Top first. */
  lower: readonly string[];
  /** A directory that stays empty. The kernel wants two layers, and this stands in for one that is lacking. */
  empty?: string;
  upper?: { path: string; work: string } | undefined;
  options?: ParsedMountOptions;
  /** Never sync. */
  volatile?: boolean;
  /** An SELinux context. */
  label?: string | undefined;
}

/** The kernel's OVL_MAX_STACK. */
const MAX_LOWER = 500;

/**
 * Stated, because the host's defaults vary. Metadata-only copies would leave the upper directory without content,
 * and an index ties it to one set of lower inodes. Redirects let a lower directory be renamed, and views follow them.
 * With xino, layers on different filesystems show one device number.
 */
function featuresOf({ upper, volatile, options }: OverlayMount): string[] {
  // Redirects need trusted xattrs, which a user namespace cannot have.
  const own = ['index=off', 'metacopy=off', inUserNamespace() ? 'userxattr' : 'redirect_dir=on', 'xino=auto'];
  return [...own, ...(volatile ? ['volatile'] : []), ...(options?.rest ?? [])].filter(
    (word) => upper || word !== 'volatile',
  );
}

/** Without SELinux the kernel knows no such option, and a label means nothing. */
export const contextOf = (label: string | undefined): string[] => (label !== undefined && hasSelinux() ? [label] : []);

/** fsconfig takes 255 bytes a value. */
const PLAIN_PATH = /^[\w./+@-]{1,255}$/;

export function checkStackDepth(layers: number): void {
  if (layers <= MAX_LOWER) return;
  const message = `cannot mount ${layers} layers: the kernel's overlayfs takes at most ${MAX_LOWER}`;
  throw new OvermountError('IMAGE_CANNOT_BE_COMPOSED', `${message}; flatten the image with export and import`);
}

export async function mountOverlay(options: OverlayMount, api?: 'legacy'): Promise<void> {
  const { target, upper } = options;
  const lower =
    options.empty && options.lower.length < (upper ? 1 : 2) ? [...options.lower, options.empty] : options.lower;
  checkStackDepth(lower.length);
  const handles: Handle[] = [];
  const open = (path: string): Handle => handles[handles.push(Handle.directory(path)) - 1] as Handle;
  const upperOptions = (nameOf: (path: string) => string): (readonly [string, string])[] =>
    upper
      ? [
          ['upperdir', nameOf(upper.path)],
          ['workdir', nameOf(upper.work)],
        ]
      : [];
  const flags = (options.options?.flags ?? 0) | (upper ? 0 : MountFlags.RDONLY);
  const [features, contexts] = [featuresOf(options), contextOf(options.label)];
  const [source, type] = [options.source ?? 'overlay', 'overlay'];
  try {
    if (api !== 'legacy') {
      // Real paths where they are harmless, so that the mount table is of some use to a reader.
      const nameOf = (path: string): string => (PLAIN_PATH.test(path) ? path : open(path).procPath);
      const layers = lower.map((path) => ['lowerdir+', nameOf(path)] as const);
      try {
        return await mountFilesystem({
          source,
          type,
          target,
          flags,
          parameters: [
            ...layers,
            ...upperOptions(nameOf),
            ...features.map((word) => word.split('=') as [string, string?]),
            ...contexts.map((context) => ['context', context] as const),
          ],
        });
      } catch (error) {
        // "lowerdir+" came with Linux 6.8, and seccomp may refuse fsopen. Older kernels fail at varying steps.
        if (!['ENOSYS', 'EINVAL', 'EPERM'].includes(systemCode(error) ?? '')) throw error;
        return await mountOverlay(options, 'legacy').catch((second) => {
          throw (error as OvermountError).kernelMessage && !/lowerdir\+/.test((error as Error).message)
            ? error
            : second;
        });
      }
    }
    // Relative to /proc/self/fd, a directory's whole path is its descriptor's number.
    const nameOf = (path: string): string => String(open(path).fd);
    const pairs = [['lowerdir', lower.map(nameOf).join(':')], ...upperOptions(nameOf)];
    const data = [
      ...pairs.map((pair) => pair.join('=')),
      ...features,
      ...contexts.map((context) => `context="${context}"`),
    ].join();
    if (data.length > MAX_MOUNT_DATA) {
      throw new OvermountError('MOUNT_CANNOT_PROCEED', `too many layers to mount on ${quote(target)} before Linux 6.8`);
    }
    await mount({ source, type, target, flags, data, cwd: '/proc/self/fd' });
  } finally {
    for (const handle of handles) handle[Symbol.dispose]();
  }
}

/**
 * Whether any overlay still writes to a directory, even in a namespace that we cannot see, or after a lazy unmount.
 * With `index=on` the kernel refuses an upper directory that is in use, before it finds fault with the work directory.
 * So this mounts nothing, but leaves a line in the kernel's log. Undefined without the privilege to ask.
 * An overlay's work directory is in use in the same way.
 */
export async function isUpperInUse(path: string): Promise<boolean | undefined> {
  using upper = Handle.directory(path);
  const data = `lowerdir=${upper.fd},upperdir=${upper.fd},workdir=${upper.fd},index=on`;
  const refusal = await mount({ source: 'overlay', type: 'overlay', target: path, data, cwd: '/proc/self/fd' }).catch(
    systemCode,
  );
  return refusal === 'EPERM' || refusal === 'EACCES' ? undefined : refusal === 'EBUSY';
}
