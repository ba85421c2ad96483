// The EROFS mounts of layers, in shared/<id>/, which images share so that they share a page cache too. An overlay mount
// keeps its layers alive by itself, so releasing one too early loses only the sharing.
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { ifExists } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { Lock } from '../../sys/files/lock.js';
import { removeTree } from '../../sys/io/batch.js';
import { isMountPoint, unmount } from '../../sys/mounts/mount-calls.js';
import type { DriverContext } from '../driver.js';
import { isMounted } from '../guard.js';
import { inMountFolder } from '../private-mounts.js';
import { type ErofsFiles, mountErofs } from './mount.js';

export class SharedMounts {
  readonly #context: DriverContext;
  readonly #folder: string;
  readonly #overlays: string;

  constructor(context: DriverContext) {
    this.#context = context;
    this.#folder = join(context.root, 'shared');
    this.#overlays = join(context.root, 'mount');
  }

  /** Hold this from the first `use` until the overlay is mounted. */
  async lock(): Promise<Lock> {
    await mkdir(this.#folder, { recursive: true, mode: 0o700 });
    return Lock.acquire(this.#folder);
  }

  /** Where a layer is mounted, for the overlay at `target`. */
  async use(id: string, files: ErofsFiles, target: string): Promise<string> {
    const [path, users] = [join(this.#folder, id, 'fs'), join(this.#folder, id, 'users')];
    await Promise.all([path, users].map((each) => mkdir(each, { recursive: true })));
    await writeFile(join(users, basename(target)), '');
    if (!(await isMountPoint(path))) await inMountFolder(this.#context, 'shared', () => mountErofs(files, path));
    return path;
  }

  /** With the lock held: unmounts those of these layers, or of all, that no mounted overlay uses. */
  async sweep(ids?: readonly string[]): Promise<void> {
    for (const id of ids ?? (await readdir(this.#folder))) {
      if (await this.#isUsed(id)) continue;
      await unmount(join(this.#folder, id, 'fs'), { lazy: true });
      await removeTree(join(this.#folder, id));
    }
  }

  async release(ids?: () => Promise<readonly string[] | undefined>): Promise<void> {
    using lock = await ifExists(Lock.acquire(this.#folder));
    if (lock) await this.sweep(await ids?.());
  }

  async #isUsed(id: string): Promise<boolean> {
    const users = join(this.#folder, id, 'users');
    for (const user of await namesIn(users)) {
      if (await isMounted(join(this.#overlays, user))) return true;
      await rm(join(users, user), { force: true });
    }
    return false;
  }
}
