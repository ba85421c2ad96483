// Mounts overlayfs. No path is ever spliced into an option string: commas, colons and backslashes mean things there.
import { OvermountError, systemCode } from '../errors.js';
import { Handle } from '../sys/handle.js';
import { MAX_MOUNT_DATA, MountFlags, mount, mountFilesystem } from '../sys/mount.js';
import { quote } from '../text.js';

export interface OverlayMount {
  /** Absolute. */
  target: string;
  /** What the mount table shows as its source. */
  source?: string;
  /** Top first. Without an upper directory the kernel wants at least two. */
  lower: readonly string[];
  upper?: { path: string; work: string } | undefined;
}

/** The kernel's OVL_MAX_STACK. */
export const MAX_LOWER = 500;

/**
 * Stated, because the host's defaults vary. Metadata-only copies would leave the upper directory without content,
 * and an index ties it to one set of lower inodes. Redirects let a lower directory be renamed, and views follow them.
 */
const FEATURES = [
  ['index', 'off'],
  ['metacopy', 'off'],
] as const;
const REDIRECTS = ['redirect_dir', 'on'] as const;

/** fsconfig takes 255 bytes a value. */
const PLAIN_PATH = /^[\w./+@-]{1,255}$/;

export async function mountOverlay(options: OverlayMount, api?: 'legacy'): Promise<void> {
  const { target, lower, upper } = options;
  if (lower.length > MAX_LOWER) {
    const message = `cannot mount ${lower.length} layers: the kernel's overlayfs takes at most ${MAX_LOWER}`;
    throw new OvermountError('IMAGE_CANNOT_BE_COMPOSED', `${message}; flatten the image with export and import`);
  }
  const handles: Handle[] = [];
  const open = (path: string): Handle => handles[handles.push(Handle.directory(path)) - 1] as Handle;
  const upperOptions = (spell: (path: string) => string): (readonly [string, string])[] =>
    upper
      ? [
          ['upperdir', spell(upper.path)],
          ['workdir', spell(upper.work)],
        ]
      : [];
  const common = { source: options.source ?? 'overlay', type: 'overlay', target, flags: upper ? 0 : MountFlags.RDONLY };
  try {
    if (api !== 'legacy') {
      // Real paths where they are harmless, so that the mount table is of some use to a reader.
      const spell = (path: string): string => (PLAIN_PATH.test(path) ? path : open(path).procPath);
      const layers = lower.map((path) => ['lowerdir+', spell(path)] as const);
      try {
        return await mountFilesystem({
          ...common,
          parameters: [...layers, ...upperOptions(spell), ...FEATURES, REDIRECTS],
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
    const spell = (path: string): string => String(open(path).fd);
    const pairs = [['lowerdir', lower.map(spell).join(':')], ...upperOptions(spell), ...FEATURES, REDIRECTS];
    const data = pairs.map((pair) => pair.join('=')).join(',');
    if (data.length > MAX_MOUNT_DATA) {
      throw new OvermountError('MOUNT_CANNOT_PROCEED', `too many layers to mount on ${quote(target)} before Linux 6.8`);
    }
    await mount({ ...common, data, cwd: '/proc/self/fd' });
  } finally {
    for (const handle of handles) handle[Symbol.dispose]();
  }
}
