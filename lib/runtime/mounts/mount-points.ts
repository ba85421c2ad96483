// A runtime makes the mount points that it lacks, and leaves them. So they are made here, and taken away again.

import { mkdir, rmdir, unlink, writeFile } from 'node:fs/promises';
import type { Owner } from '../../archive/ownership/id-map.js';
import { ancestorsOf, splitPath } from '../../archive/path.js';
import { nodeAt } from '../../archive/view/dir.js';
import { type Node, viewOf } from '../../archive/view/view.js';
import { ifExists, tolerate } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { openDirectory } from '../../sys/executor.js';
import type { Directory } from '../../sys/files/directory.js';
import { O_PATH } from '../../sys/files/handle.js';
import type { Lock } from '../../sys/files/lock.js';
import { runBatch } from '../../sys/io/batch.js';
import type { PreparedMount } from './extra-mounts.js';
import { type MountRequest, placeMounts } from './placement.js';
import type { Entries, Point, PointRecords } from './point-records.js';

/** The errors to expect because other commands may be running in the tree, and can move a point at any moment. */
const MOVED = ['ENOENT', 'ENOTDIR', 'ELOOP'];

export class MountPoints implements AsyncDisposable {
  readonly #root: Directory;
  readonly #owner: Owner;
  readonly #pointRecords: PointRecords;
  #use: Lock | undefined;

  /** `owner` is the container's root. */
  constructor(tree: string, owner: Owner, pointRecords: PointRecords) {
    this.#root = openDirectory(tree);
    this.#owner = owner;
    this.#pointRecords = pointRecords;
  }

  /** Removes the points that no command uses. */
  static async clear(tree: string, pointRecords: PointRecords): Promise<void> {
    await using points = new MountPoints(tree, { uid: 0, gid: 0 }, pointRecords);
    using _turn = await pointRecords.lock();
    await points.#sweep();
  }

  /** Gives the mounts in the order in which to make them. With `kept`, their points stay for good. */
  async provide(needs: MountRequest, kept: boolean, signal: AbortSignal | undefined): Promise<PreparedMount[]> {
    await this.#pointRecords.create();
    using _turn = await this.#pointRecords.lock({ signal });
    const known = await this.#sweep();
    const { mounts, used, missing } = await placeMounts(this.#root, needs);
    this.#use = await this.#pointRecords.use(used);
    const points = [...known.filter(({ path }) => !missing.some((each) => each.path === path)), ...missing].map(
      (point) => (kept && used.includes(point.path) ? { ...point, kept } : point),
    );
    if (missing.length === 0 && !kept) return mounts;
    const times = this.#timesAround(missing);
    await this.#pointRecords.write({ points, times });
    for (const point of missing) await this.#make(point);
    await this.#restore(times);
    await this.#pointRecords.write({ points, times: [] });
    return mounts;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    using _root = this.#root;
    if (!this.#use) return;
    this.#use[Symbol.dispose]();
    // A container that was removed by force has no records any more.
    using turn = await ifExists(this.#pointRecords.lock());
    if (turn) await ifExists(this.#sweep());
  }

  /** Removes the points that no command uses, those of killed processes too, and gives the rest. */
  async #sweep(): Promise<Point[]> {
    const [{ points, times: unfinished }, used] = [this.#pointRecords.read(), this.#pointRecords.inUse()];
    await this.#restore(unfinished);
    const idle = points.filter(({ path, kept }) => !kept && !used.has(path));
    if (idle.length + unfinished.length === 0) return points;
    const [times, rest] = [this.#timesAround(idle), points.filter((point) => !idle.includes(point))];
    // The command may have filled the disk.
    const full = tolerate('ENOSPC', 'EDQUOT');
    await this.#pointRecords.write({ points, times }).catch(full);
    for (const point of idle.toReversed()) await this.#remove(point);
    await this.#restore(times);
    await this.#pointRecords.write({ points: rest, times: [] }).catch(full);
    return rest;
  }

  async #make({ path, isFile }: Point): Promise<void> {
    const make = (name: string | Buffer) => (isFile ? writeFile(name, '', { flag: 'wx' }) : mkdir(name));
    await this.#change(path, make).catch(tolerate('EEXIST'));
    if (!isFile) await runBatch((batch) => batch.adjust({ root: this.#root, path }, { ...this.#owner, mode: 0o755 }));
  }

  /** Removes a mount point. If a command has filled or replaced it, it belongs to the container and stays. */
  async #remove({ path, isFile }: Point): Promise<void> {
    const node = this.#nodeAt(path);
    if (isFile ? node?.type !== 'file' || node.size > 0 : !node?.folder) return;
    await this.#change(path, isFile ? unlink : rmdir).catch(tolerate(...MOVED, 'ENOTEMPTY', 'EISDIR', 'EBUSY'));
  }

  async #change(path: string, change: (name: string | Buffer) => Promise<unknown>): Promise<void> {
    const [directory, name] = splitPath(path);
    using parent = this.#root.resolve(directory, O_PATH);
    await change(fsPath(`${parent.location}/${name}`));
  }

  /**
   * Reads the times of all their ancestors, since fuse-overlayfs changes a directory's time when it copies a child up.
   */
  #timesAround(points: Point[]): Entries['times'] {
    return [...new Set(points.flatMap(({ path }) => ancestorsOf(path)))].flatMap((directory) => {
      const node = this.#nodeAt(directory);
      return node?.folder ? [[directory, `${node.mtimeNs}`] as [string, string]] : [];
    });
  }

  /** Restores every time, even one that looks right, since FUSE may be showing a cached one. */
  async #restore(times: Entries['times']): Promise<void> {
    const restore = ([path, time]: Entries['times'][number]) =>
      runBatch((batch) => batch.adjust({ root: this.#root, path }, { mtimeNs: BigInt(time) })).catch(
        tolerate(...MOVED),
      );
    await Promise.all(times.filter(([path]) => this.#nodeAt(path)?.folder).map(restore));
  }

  #nodeAt(path: string): Node | undefined {
    return nodeAt(viewOf([this.#root]), path);
  }
}
