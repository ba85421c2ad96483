// The changes that are to become one layer. Copied files are only planned, and go straight from their sources into
// that layer. A workspace is mounted once something needs a real tree: a command, or an archive.
import { packItems } from '../../archive/pack/packer.js';
import type { Folder } from '../../archive/view/view.js';
import { type Found, walk } from '../../archive/view/walk.js';
import type { Chunks } from '../../common/source.js';
import type { ResolvedLayer } from '../../store/internal.js';
import { layerTree, type OpenTree } from '../sources/source-tree.js';
import type { BuildState } from '../state.js';
import { TreePlan } from './tree-plan.js';
import { layerOf, Workspace } from './workspace.js';

export class Draft implements AsyncDisposable {
  readonly #state: BuildState;
  readonly #parent: ResolvedLayer | undefined;
  #workspace: Workspace | undefined;
  #current: { plan: TreePlan; tree: OpenTree } | undefined;

  /** The caller keeps `parent` leased, and the sources of planned files open until those are written. */
  constructor(state: BuildState, parent: ResolvedLayer | undefined) {
    this.#state = state;
    this.#parent = parent;
  }

  /** Returns the plan of files to add to what has been written. It is valid until the next call of `workspace`. */
  async plan(): Promise<TreePlan> {
    if (this.#current) return this.#current.plan;
    const tree =
      this.#workspace?.tree('') ?? (await layerTree(this.#state.store, this.#parent, '', this.#state.task).open());
    this.#current = { plan: new TreePlan(tree.root, this.#state.task.limits), tree };
    return this.#current.plan;
  }

  /** Returns the mounted workspace, after writing the planned files to it. */
  async workspace(): Promise<Workspace> {
    this.#workspace ??= await Workspace.open(this.#state.store, this.#parent, this.#state.task);
    const files = this.#takePlanned();
    if (files.length > 0) await this.#workspace.put(this.#tapped(packItems(files), files));
    return this.#workspace;
  }

  /** Lays the files of a draft that has no parent over this one, as a layer would. That draft must outlive the writing. */
  async cover(other: Draft): Promise<void> {
    if (this.#current?.plan.files.length) await this.workspace();
    const files = other.#workspace ? [] : other.#takePlanned();
    if (other.#workspace) {
      await other.workspace();
      for await (const found of walk((await other.plan()).lookup('')?.folder as Folder)) files.push(found);
    }
    (await this.plan()).cover(files);
  }

  /** Makes it a layer, and disposes of it. */
  async seal(): Promise<ResolvedLayer> {
    const state = this.#state;
    if (!this.#workspace) {
      const files = this.#takePlanned();
      const tar = layerOf(
        files.map(({ path, node }) => ({ path, before: undefined, after: node })),
        state.mtimeNs,
      );
      return state.seal({ tar: this.#tapped(tar, files) }, this.#parent);
    }
    using viewer = state.store.driver.viewer(state.task);
    const layer = await (await this.workspace()).changes(viewer, state.mtimeNs);
    // Before the layer is synced, so that files which are not taken over need never reach the disk.
    return await state.seal(layer, this.#parent, async () => {
      // A pool cannot destroy a volume that the viewer still has mounted.
      viewer[Symbol.dispose]();
      await this[Symbol.asyncDispose]();
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#takePlanned();
    await using _workspace = this.#workspace;
    this.#workspace = undefined;
  }

  /** Closes the plan's tree, and returns its files. Those from that tree are directories, which can still be written. */
  #takePlanned(): Found[] {
    using _tree = this.#current?.tree;
    const files = this.#current?.plan.files ?? [];
    this.#current = undefined;
    return files;
  }

  #tapped(tar: Chunks, files: Found[]): Chunks {
    return this.#state.options.layers ? this.#state.digests.tap(tar, files) : tar;
  }
}
