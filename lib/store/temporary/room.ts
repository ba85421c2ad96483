// Finds a kernel overlay a place. Where the disk cannot hold one, as in a Docker container with no volume, that is a tmpfs.
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { expectInteger } from '../../common/expect.js';
import { DEFAULT_DRIVERS } from '../../drivers/index.js';
import { attempt } from '../../drivers/layer/attachment.js';
import { unfitFilesystemOf } from '../../drivers/stacking/upper-filesystem.js';
import { mount } from '../../sys/mounts/mount-calls.js';
import { FORMAT_FILE } from '../format.js';
import type { RepositoryOptions } from '../options.js';

/** The options of `Repository.temporary`. */
export interface TemporaryRepositoryOptions extends RepositoryOptions {
  /** The directory to make the repository in. Default: `os.tmpdir()`. */
  directory?: string | undefined;
  /**
   * The most bytes of memory that the repository may take, if it needs a tmpfs of its own. With 0, it stays on the disk
   * and may fall back on a slower driver. Default: half the memory that this process may use.
   */
  tmpfsSize?: number | undefined;
}

export function tmpfsSizeOf({ tmpfsSize }: Pick<TemporaryRepositoryOptions, 'tmpfsSize'>): number {
  if (tmpfsSize !== undefined) return expectInteger('options.tmpfsSize', tmpfsSize);
  // Without a cgroup limit, that is undefined, 0 or about 2^63, depending on Node's version.
  return Math.floor(Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2);
}

function wantsKernelOverlay({ driver, virtual, overlay, preferredDrivers = DEFAULT_DRIVERS }: RepositoryOptions) {
  return !virtual && !overlay?.mountProgram && ['overlay', 'erofs'].includes(driver ?? preferredDrivers[0] ?? '');
}

/** Makes the directory of a repository, unless one is there. Nobody else may be doing the same. */
export async function makeRoom(path: string, options: TemporaryRepositoryOptions): Promise<void> {
  const size = tmpfsSizeOf(options);
  await mkdir(path, { recursive: true, mode: 0o700 });
  if (size === 0 || existsSync(join(path, FORMAT_FILE)) || !wantsKernelOverlay(options)) return;
  if (!(await unfitFilesystemOf(path))) return;
  // If this is refused, so is an overlay, and the choice of a driver gives the reason.
  await attempt(mount({ source: 'overmount-temporary', type: 'tmpfs', target: path, data: `size=${size},mode=0700` }));
}
