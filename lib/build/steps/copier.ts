// Puts the parts of a COPY or an ADD in their places, by BuildKit's rules.
import { posix } from 'node:path';
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import type { Owner } from '../../archive/ownership/id-map.js';
import { contentOf } from '../../archive/view/file-content.js';
import type { Node } from '../../archive/view/view.js';
import { quote } from '../../common/text.js';
import { toHost } from '../../drivers/index.js';
import { joinPath } from '../../sys/files/directory.js';
import { NS_PER_SECOND } from '../../sys/files/file-metadata.js';
import { decompress } from '../../tar/compression/decompress.js';
import { parseChmod } from '../language/chmod.js';
import type { CopyRequest } from '../language/copy-request.js';
import type { Part, PartFile } from '../sources/parts.js';
import type { BuildState } from '../state.js';
import { Draft } from './draft.js';
import { findOwner, ROOT } from './owners.js';
import type { TreePlan } from './tree-plan.js';

export type Placement = Pick<CopyRequest, 'destination' | 'intoDirectory'> &
  Partial<Pick<CopyRequest, 'chown' | 'chmod' | 'link'>>;

export class Copier implements AsyncDisposable {
  /** Absolute, and without the directories that were made on the way. */
  readonly written = new Set<string>();
  readonly #state: BuildState;
  readonly #placement: Placement;
  readonly #warn: (message: string) => void;
  #owner: Owner | undefined;
  #parts = 0;
  /** What `--link` copies into. */
  #linkDraft: Draft | undefined;

  constructor(state: BuildState, placement: Placement, warn: (message: string) => void) {
    this.#state = state;
    this.#placement = placement;
    this.#warn = warn;
  }

  /** Keep this object and the parts' trees open until the draft has been written. */
  async copy(parts: readonly Part[], draft: Draft): Promise<void> {
    const { chown, link } = this.#placement;
    this.#owner = chown === undefined ? undefined : await findOwner(await draft.plan(), chown);
    // A sealed layer is not mapped, so an owner outside the mapping would otherwise fail only when it is mounted.
    toHost(this.#state.store.mapping)({ ...IMPLIED_DIRECTORY, ...this.#owner }, this.#placement.destination.slice(1));
    this.#linkDraft = link ? new Draft(this.#state, undefined) : undefined;
    for (const part of parts) {
      const target = this.#linkDraft ?? draft;
      const [first] = part.files as [PartFile];
      if (part.kind === 'directory') await this.#putDirectory(part.files, target);
      else await (part.kind === 'file' ? this.#putFile(first, target) : this.#unpack(first.node, target));
      for (const { path, node } of part.tree.host ? part.files : [])
        if (this.#state.resources.secrets.isFile(node))
          this.#warn(`${quote(path)} is a secret's file, and is copied; list it in the ignore file`);
    }
    if (this.#linkDraft) await draft.cover(this.#linkDraft);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#linkDraft?.[Symbol.asyncDispose]();
  }

  async #makeDirectory(draft: Draft, path: string): Promise<string> {
    return (await draft.plan()).makeDirectory(path, async () => this.#owner ?? ROOT);
  }

  /** BuildKit refuses to swap a directory for anything else, but release 0.1 built such files. Gives the new plan. */
  async #clear(draft: Draft, path: string, node: Node): Promise<TreePlan> {
    const type = (await draft.plan()).lookup(path)?.type;
    const advice = type === 'symlink' ? '; to follow it, copy into that path in an instruction of its own' : '';
    this.#warn(`a ${node.type} replaces the ${type} at ${quote(`/${path}`)}, which BuildKit would refuse${advice}`);
    await (await draft.workspace()).remove(path);
    return draft.plan();
  }

  /** Returns a function that applies --chown and --chmod to the files of one part. */
  #metadataEditor(): (node: Node) => Node {
    const chmod = this.#placement.chmod === undefined ? undefined : parseChmod(this.#placement.chmod);
    const part = this.#parts++;
    return (node) => {
      // Files stay hard-linked within one source, and not across two.
      const inode = node.nlink > 1 ? `${part} ${node.inode}` : node.inode;
      const mode = chmod && node.type !== 'symlink' ? chmod(node.mode, node.folder !== undefined) : node.mode;
      // Whole seconds, as in BuildKit's layers. A fraction would triple the size of a file's header, and the work on it.
      return { ...node, ...this.#owner, mode, inode, mtimeNs: node.mtimeNs - (node.mtimeNs % NS_PER_SECOND) };
    };
  }

  async #putDirectory(files: PartFile[], draft: Draft): Promise<void> {
    const base = await this.#makeDirectory(draft, this.#placement.destination);
    const edit = this.#metadataEditor();
    let plan = await draft.plan();
    for (const { path: relative, node, isAncestorOnly } of files) {
      const path = joinPath(base, relative);
      if (plan.obstacle(path, node)) plan = await this.#clear(draft, path, node);
      const old = isAncestorOnly ? plan.lookup(path) : undefined;
      plan.put(path, old?.folder ? { ...old, mode: node.mode } : edit(node));
      this.written.add(`/${path}`);
    }
  }

  /** A symlink at the destination is followed, inside the root. One in a directory that is copied into is replaced. */
  async #putFile({ path: name, node }: PartFile, draft: Draft): Promise<void> {
    const { destination, intoDirectory } = this.#placement;
    const plan = await draft.plan();
    const real = await plan.resolve(destination);
    const isInside = intoDirectory || plan.lookup(real)?.folder !== undefined;
    const directory = await this.#makeDirectory(draft, isInside ? real : posix.dirname(real));
    const path = isInside ? joinPath(directory, name) : real;
    if (!isInside && this.written.has(`/${path}`))
      this.#warn(`${quote(name)} replaces an earlier source; end the destination with "/" if it is a directory`);
    (plan.obstacle(path, node) ? await this.#clear(draft, path, node) : plan).put(path, this.#metadataEditor()(node));
    this.written.add(`/${path}`);
  }

  /** As if chrooted to the destination, so that none of the archive's symlinks leads out of it. */
  async #unpack(node: Node, draft: Draft): Promise<void> {
    const { digests, task } = this.#state;
    if (this.#owner || this.#placement.chmod !== undefined)
      this.#warn('--chown and --chmod do not apply to what an archive holds');
    const directory = await this.#makeDirectory(draft, this.#placement.destination);
    const workspace = await draft.workspace();
    const { chunks: tar } = await decompress(digests.tapFile(contentOf(node), node), { limits: task.limits });
    await workspace.put(tar, directory);
  }
}
