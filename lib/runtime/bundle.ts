// The directory that a runtime is pointed at. It is a tmpfs, since variables and secrets must not reach a disk.

import { chmod, chown, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { systemCode } from '../common/errors.js';
import { MountFlags, mount, unmount } from '../sys/mounts/mount-calls.js';
import { mountScratch, type Scratch } from '../sys/mounts/scratch.js';

/** Room for the runtime's files, and for what a command adds to its /etc/hosts. */
const SPARE_BYTES = 16 * 2 ** 20;

export class RuntimeBundle implements AsyncDisposable {
  readonly path: string;

  private constructor(readonly scratch: Scratch) {
    this.path = join(scratch.path, 'bundle');
  }

  /**
   * `gid` is the group of the container's root, who cannot enter a repository if it is mapped. So `stage` is used only
   * where there is no temporary folder.
   */
  static async make(bytes: number, gid: number, stage: () => Promise<Scratch>): Promise<RuntimeBundle> {
    const scratch = await mountScratch().catch((error) =>
      ['EROFS', 'ENOENT', 'EACCES'].includes(systemCode(error) ?? '') ? stage() : Promise.reject(error),
    );
    const bundle = new RuntimeBundle(scratch);
    try {
      await Promise.all([mkdir(bundle.path), chown(scratch.path, -1, gid), chmod(scratch.path, 0o710)]);
      const [flags, data] = [MountFlags.NOSUID | MountFlags.NODEV, `size=${bytes + SPARE_BYTES},mode=710,gid=${gid}`];
      await mount({ source: 'overmount-bundle', type: 'tmpfs', target: bundle.path, flags, data });
      return bundle;
    } catch (error) {
      await scratch[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Shows a tree at a path that a mapped root can reach. */
  async expose(tree: string): Promise<string> {
    const target = join(this.path, 'rootfs');
    await mkdir(target);
    await mount({ source: tree, target, flags: MountFlags.BIND });
    return target;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await using _scratch = this.scratch;
    await unmount(this.path, { lazy: true });
  }
}
