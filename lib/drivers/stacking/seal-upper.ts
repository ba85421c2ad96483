// An overlay's upper directory is nearly a layer already: its whiteouts and opaque directories mean the same as a
// lower one. So it can become a sealed layer's tree by a rename, and only the recipe has to be written.

import { lutimes, rename } from 'node:fs/promises';
import type { Difference } from '../../archive/diff/differ.js';
import { type Leaf, Tree, type TreeDirectory } from '../../archive/extract/tree.js';
import type { TreeWriter } from '../../archive/extract/writers/tree-writer.js';
import { isFileXattr, isLayerXattr, type Markers } from '../../archive/whiteout.js';
import { fsPath } from '../../common/expect.js';
import type { Chunks } from '../../common/source.js';
import { openDirectory } from '../../sys/executor.js';
import { joinPath } from '../../sys/files/directory.js';
import { type FileInfo, splitTime } from '../../sys/files/file-metadata.js';
import type { Entry } from '../../tar/entry.js';
import { type RecipePaths, RecipeWriter } from '../../tar/recipe.js';
import { type LowerView, type TaskContext, unpackLayer } from '../driver.js';

const AT_ONCE = 32;
/** In UTF-16 units, of at most three bytes each. A longer path might be too long for `lutimes`. */
const LONGEST_PATH = 1300;

/** False if a mount would show what the tar lacks, such as a socket, or if the tar has a file that lies in a lower layer. */
export async function canSealUpper(upper: string, changes: readonly Difference[], markers: Markers): Promise<boolean> {
  const isHere = ({ path, after }: Difference): boolean =>
    !after || (after.spot.place.root.path === upper && upper.length + path.length < LONGEST_PATH);
  if (!changes.every(isHere)) return false;
  // The kernel hides these, and a lower layer may have them. A redirect is not among them.
  const harmless = new RegExp(`^${markers}\\.overlay\\.(opaque|origin|impure|uuid)$`);
  const isPlain = ({ type, xattrs }: FileInfo): boolean =>
    type !== 'socket' &&
    [...xattrs.keys()].every((name) => isLayerXattr(name) || !isFileXattr(name) || harmless.test(name));
  using root = openDirectory(upper);
  for (const pending = ['']; pending.length > 0; ) {
    const paths = pending.splice(-AT_ONCE);
    for (const [at, infos] of (await Promise.all(paths.map((path) => root.scan(path)))).entries()) {
      if (!infos.every(isPlain)) return false;
      for (const { type, name } of infos) if (type === 'directory') pending.push(joinPath(paths[at] as string, name));
    }
  }
  return isPlain(root.inspect('', '.') as FileInfo);
}

/** Nothing runs in the tree, and a change's path holds no symlink, so paths are safe here. */
export async function setTimes(upper: string, changes: readonly Difference[], mtimeNs: bigint): Promise<void> {
  const { seconds } = splitTime(mtimeNs);
  const pending = changes.filter(({ after }) => after);
  while (pending.length > 0)
    await Promise.all(
      pending.splice(-AT_ONCE).map(({ path }) => lutimes(fsPath(`${upper}/${path}`), seconds, seconds)),
    );
}

/** Writes the recipe of a tar whose files are on the disk already. That tar is ours, so no path is in it twice. */
class RecipeOnlyWriter implements TreeWriter {
  constructor(
    readonly tree: Tree,
    readonly recipe: RecipeWriter,
    readonly lower: LowerView,
  ) {}

  async attach(): Promise<void> {
    if (!this.tree.attached) await this.tree.attach(await this.lower());
  }

  makeDirectory(): void {}
  link(): void {}
  discard(): void {}

  makeLeaf({ path }: TreeDirectory, name: string, _leaf: Leaf, { size, extents }: Entry): void {
    if (size > 0) this.recipe.file(path, name, extents ?? [{ offset: 0, length: size }]);
  }

  raw(bytes: Buffer): void {
    this.recipe.raw(bytes);
  }

  get congested(): boolean {
    return this.recipe.congested;
  }

  relieve(): Promise<void> {
    return this.recipe.relieve();
  }

  finish(): Promise<void> {
    return this.recipe.finish();
  }
}

export async function sealUpper(upper: string, paths: RecipePaths, tar: Chunks, lower: LowerView, task: TaskContext) {
  using root = openDirectory(upper);
  await using recipe = new RecipeWriter(paths.recipe);
  const writer = new RecipeOnlyWriter(new Tree(root, task.limits), recipe, lower);
  // Through the applier, so that the limits and rules of any other layer hold.
  await unpackLayer(tar, writer, task);
  await rename(upper, paths.rootfs);
}
