// A runtime makes the mount points that it lacks, and leaves them. So they are made here, and taken away again.

import { mkdir, rmdir, unlink, writeFile } from 'node:fs/promises';
import type { Owner } from '../archive/ownership/id-map.js';
import { ancestorsOf, splitPath } from '../archive/path.js';
import { nodeAt, realPathIn } from '../archive/view/dir.js';
import { viewOf } from '../archive/view/view.js';
import { OvermountError } from '../common/errors.js';
import { encodeName } from '../common/text.js';
import { Handle, O_PATH } from '../sys/files/handle.js';
import { runBatch } from '../sys/io/batch.js';

export class MountPoints implements AsyncDisposable {
  readonly #root: Handle;
  readonly #owner: Owner;
  readonly #made: { path: string; isFile: boolean }[] = [];

  /** `owner` is the container's root. Nothing may be running in the tree while this works. */
  constructor(tree: string, owner: Owner) {
    this.#root = Handle.directory(tree);
    this.#owner = owner;
  }

  /** For what the runtime mounts itself. It would follow a symlink there on the host, and write where that leads. */
  async ensureDirectory(name: string): Promise<void> {
    const { type = 'directory' } = nodeAt(viewOf([this.#root]), name) ?? {};
    if (type === 'directory') return void (await this.ensure(name, false));
    throw new OvermountError('UNSAFE_PATH', `RUN needs /${name} to be a directory, and the image has a ${type} there`, {
      path: `/${name}`,
    });
  }

  /** False if something of another kind is in the way. */
  async ensure(unsafePath: string, isFile: boolean): Promise<boolean> {
    const target = await realPathIn(this.#root, unsafePath);
    for (const path of [...ancestorsOf(target), target]) {
      const [node, wantsFile] = [nodeAt(viewOf([this.#root]), path), isFile && path === target];
      if (node && node.type !== (wantsFile ? 'file' : 'directory')) return false;
      if (node) continue;
      await this.#keepingTime(path, (name) => (wantsFile ? writeFile(name, '', { flag: 'wx' }) : mkdir(name)));
      this.#made.push({ path, isFile: wantsFile });
      if (!wantsFile)
        await runBatch((batch) => batch.adjust({ root: this.#root, path }, { ...this.#owner, mode: 0o755 }));
    }
    return true;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    using root = this.#root;
    for (const { path, isFile } of this.#made.reverse()) {
      // The command may have filled a directory, or put something else in its place.
      const node = nodeAt(viewOf([root]), path);
      const isUntouched = isFile
        ? node?.type === 'file' && node.size === 0
        : (await node?.folder?.list())?.length === 0;
      if (isUntouched) await this.#keepingTime(path, isFile ? unlink : rmdir);
    }
  }

  /** Changes one name, and gives its directory back the time that it had. `path` holds no symlink. */
  async #keepingTime(path: string, change: (name: Buffer) => Promise<unknown>): Promise<void> {
    const [directory, name] = splitPath(path);
    const { mtimeNs } = nodeAt(viewOf([this.#root]), directory) ?? {};
    using parent = this.#root.resolve(directory, O_PATH);
    await change(encodeName(`${parent.procPath}/${name}`));
    await runBatch((batch) => batch.adjust({ root: this.#root, path: directory }, { mtimeNs }));
  }
}
