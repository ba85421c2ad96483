// A runtime makes the mount points that it lacks, and leaves them. So they are made here, and taken away again.

import { mkdir, rmdir, unlink, writeFile } from 'node:fs/promises';
import type { Owner } from '../archive/ownership/id-map.js';
import { ancestorsOf, isWithin, splitPath } from '../archive/path.js';
import { nodeAt, realPathIn } from '../archive/view/dir.js';
import { viewOf } from '../archive/view/view.js';
import { OvermountError } from '../common/errors.js';
import { encodeName, quote } from '../common/text.js';
import { Handle, O_PATH } from '../sys/files/handle.js';
import { runBatch } from '../sys/io/batch.js';
import type { PreparedMount } from './extra-mounts.js';

const OWN = ['proc', 'sys', 'dev'];

export class MountPoints implements AsyncDisposable {
  readonly #root: Handle;
  readonly #owner: Owner;
  readonly #made: { path: string; isFile: boolean }[] = [];

  /** `owner` is the container's root. Nothing may be running in the tree while this works. */
  constructor(tree: string, owner: Owner) {
    this.#root = Handle.directory(tree);
    this.#owner = owner;
  }

  /**
   * Gives the mounts in the order in which to make them. One of `optional` is left out if the image has something else
   * there, or if one of `required` covers it.
   */
  async provide(required: PreparedMount[], optional: PreparedMount[]): Promise<PreparedMount[]> {
    for (const name of OWN) await this.#ensureDirectory(name);
    const depthOf = (path: string): number => path.split('/').length;
    const located = [];
    for (const mount of [...required, ...optional])
      located.push({ mount, path: await realPathIn(this.#root, mount.destination) });
    const placed: typeof located = [];
    for (const { mount, path } of located.sort((a, b) => depthOf(a.path) - depthOf(b.path))) {
      // Inside another mount, the runtime makes the point, and the tree is not touched.
      const isCovered = [...OWN, ...placed.map((each) => each.path)].some((outer) => isWithin(path, outer));
      const isPlaced = isCovered ? required.includes(mount) : path !== '' && (await this.#ensure(path, mount.isFile));
      if (isPlaced) placed.push({ mount, path });
      else if (required.includes(mount)) {
        const problem = `cannot mount a ${mount.isFile ? 'file' : 'directory'} on ${quote(mount.destination)}`;
        throw new OvermountError('TYPE_CONFLICT', `${problem}: the image has something else there, or on the way`, {
          path: mount.destination,
        });
      }
    }
    return placed.map(({ mount }) => mount);
  }

  /** For what the runtime mounts itself. It would follow a symlink there on the host, and write where that leads. */
  async #ensureDirectory(name: string): Promise<void> {
    const { type = 'directory' } = nodeAt(viewOf([this.#root]), name) ?? {};
    if (type === 'directory') return void (await this.#ensure(name, false));
    throw new OvermountError('UNSAFE_PATH', `RUN needs /${name} to be a directory, and the image has a ${type} there`, {
      path: `/${name}`,
    });
  }

  /** False if something of another kind is in the way. */
  async #ensure(target: string, isFile: boolean): Promise<boolean> {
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
