// A tar applied over whatever a directory already holds.
import { chmodSync } from 'node:fs';
import { OvermountError } from '../../../common/errors.js';
import { fsPath } from '../../../common/expect.js';
import type { Limits } from '../../../common/limits.js';
import { quote } from '../../../common/text.js';
import { createBatch } from '../../../sys/executor.js';
import { type Directory, joinPath, type Place } from '../../../sys/files/directory.js';
import { O_DIRECTORY, O_NOFOLLOW, O_PATH } from '../../../sys/files/handle.js';
import type { Attributes, Operations, Replace, Spot } from '../../../sys/io/batch.js';
import { LeftOutError } from '../../../sys/portable/left-out.js';
import type { Entry } from '../../../tar/entry.js';
import { DEFAULT_ACL } from '../../ownership/acl.js';
import { isWithin } from '../../path.js';
import { type Node, samePlace, viewOf } from '../../view/view.js';
import { kindConflict } from '../applier.js';
import type { Policy } from '../policy.js';
import { deletedNames, type FinishedDirectory, type Leaf, Tree, type TreeDirectory } from '../tree.js';
import { type DiskOptions, DiskWriter } from './disk-writer.js';
import { layerMetadata, type TreeWriter } from './tree-writer.js';

export interface DirectoryWriterOptions extends DiskOptions {
  replace: Replace;
  policy: Policy;
  limits: Limits;
  /** The owner and mode of a new directory that has no entry of its own. */
  implied(): Pick<Attributes, 'uid' | 'gid' | 'mode'>;
  /** Paths that whiteouts may or may not delete. The nearest one at or above a path decides. */
  deletable: ReadonlyMap<string, boolean>;
}

export class DirectoryWriter extends DiskWriter<Operations> implements TreeWriter {
  /** A directory that, if it was there before, no entry may change. */
  spared: TreeDirectory | undefined;
  readonly #options: DirectoryWriterOptions;
  readonly #user = process.geteuid?.() ?? 0;
  /** Read-only directories that were made writable, and must be put back. */
  readonly #loosened = new Set<TreeDirectory>();

  constructor(root: Directory, options: DirectoryWriterOptions) {
    super(new Tree(root, options.limits), createBatch(options.replace), options);
    this.#options = options;
    // With no directories yet, this is done when it returns.
    void this.tree.attach(viewOf([root]));
    this.#enter(this.tree.root);
  }

  async attach(): Promise<void> {}

  makeDirectory(directory: TreeDirectory): void {
    const parent = directory.parent as TreeDirectory;
    try {
      // Private until the end, when it gets its owner and its mode.
      if (!directory.lower) this.batch.mkdir(parent, directory.name, 0o700);
    } catch (error) {
      throw this.#dropLeftOut(error, parent, directory.name);
    }
    this.#enter(directory);
  }

  makeLeaf(directory: TreeDirectory, name: string, _leaf: Leaf, entry: Entry): void {
    try {
      this.create(directory, name, entry, entry.extents !== undefined);
    } catch (error) {
      throw this.#dropLeftOut(error, directory, name);
    }
  }

  link(source: Spot | Node, to: Spot): void {
    const from = 'spot' in source ? source.spot : source;
    try {
      if (from.name !== to.name || !samePlace(from.place, to.place)) this.batch.link(from, to);
      // A link to itself adds the old file to the tree, where a later entry could replace it.
      else this.#mayOverwrite(joinPath(to.place.path, to.name));
    } catch (error) {
      throw this.#dropLeftOut(error, to.place as TreeDirectory, to.name);
    }
  }

  discard(directory: TreeDirectory, name: string): void {
    this.batch.remove(directory, name);
  }

  async finish(): Promise<void> {
    await this.settle();
    const directories = this.tree.directories();
    for (const finished of directories) {
      const { directory } = finished;
      for (const name of await deletedNames(finished)) {
        if (this.tree.folding?.isOld(directory, name) ?? true) await this.#delete(directory, name, directory.lower);
      }
    }
    await this.#adjust(directories);
  }

  /** After a failure: keeps the entries that were whole, and deletes nothing. */
  async salvage(): Promise<void> {
    this.batch.abandonFile();
    await this.settle();
    await this.#adjust(this.tree.directories().map(({ directory }) => ({ directory, hidden: false })));
  }

  /** Children first: a parent's final mode may shut its owner out. */
  async #adjust(directories: FinishedDirectory[]): Promise<void> {
    for (const finished of directories.reverse()) {
      const attributes = this.#finalAttributes(finished);
      if (attributes) this.batch.adjust(finished.directory, attributes);
      if (this.congested) await this.relieve();
    }
    await this.settle();
    this.#loosened.clear();
  }

  async #delete(place: Place, name: string, parent: Node | undefined): Promise<void> {
    const path = joinPath(place.path, name);
    const rules = [...this.#options.deletable].sort(([a], [b]) => b.length - a.length);
    const node = rules.some(([rule]) => rule !== path && isWithin(rule, path))
      ? parent?.folder?.lookup(name)
      : undefined;
    for (const child of (await node?.folder?.list()) ?? [])
      await this.#delete({ root: place.root, path }, child.name, node);
    if (node?.folder || rules.find(([rule]) => isWithin(path, rule))?.[1] === false) return;
    this.#mayOverwrite(path);
    this.batch.remove(place, name);
    if (this.congested) await this.relieve();
  }

  /** Drops from the tree an entry that the executor left out, and any file that it removed first. Returns the error. */
  #dropLeftOut(error: unknown, directory: TreeDirectory, name: string): unknown {
    if (!(error instanceof LeftOutError)) return error;
    directory.children.delete(name);
    directory.lower?.folder?.forget?.(name);
    this.tree.folding?.recheck(directory, name);
    return error;
  }

  #mayOverwrite(path: string): void {
    if (this.#options.replace !== 'nothing') return;
    throw new OvermountError('TYPE_CONFLICT', `refusing to overwrite ${quote(path)} (see the option overwrite)`, {
      path,
    });
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    await super[Symbol.asyncDispose]();
    for (const directory of [...this.#loosened].reverse()) {
      try {
        this.#chmod(directory, (directory.lower as Node).mode);
      } catch {
        // The extraction has already failed, and that is the error to report.
      }
    }
  }

  protected override explain(error: OvermountError): OvermountError {
    const { operation, systemCode, path = '' } = error;
    const isDirectory =
      (operation === 'unlink' && systemCode === 'EISDIR') || (operation === 'rmdir' && systemCode === 'ENOTEMPTY');
    if (isDirectory && this.#options.replace !== 'anything') return kindConflict(path, true);
    if (systemCode !== 'EPERM' || this.#user === 0 || !/^([fl]?chown|mknod|setxattr)$/.test(operation ?? '')) {
      return error;
    }
    const message = `${error.message}; only root can keep owners, devices and privileged xattrs`;
    return new OvermountError('PRIVILEGE_REQUIRED', message, { operation, systemCode, path, errno: error.errno });
  }

  #enter(directory: TreeDirectory): void {
    const { lower, parent } = directory;
    // Exact xattrs are only wanted of a layer. An ordinary extraction inherits, as any new file does.
    if (this.#options.policy.layer) {
      directory.inheritsAcl = lower ? lower.xattrs.has(DEFAULT_ACL) : (parent as TreeDirectory).inheritsAcl;
    }
    if (this.#user === 0 || lower?.uid !== this.#user || (lower.mode & 0o700) === 0o700) return;
    // A destination that its owner has made read-only stays so, unless an earlier layer did it.
    if (!parent && !this.#options.policy.layer) return;
    this.#chmod(directory, lower.mode | 0o700);
    this.#loosened.add(directory);
  }

  #chmod({ root, path }: TreeDirectory, mode: number): void {
    using file = root.resolve(path, O_PATH | O_DIRECTORY | O_NOFOLLOW);
    chmodSync(fsPath(file.location), mode);
  }

  #finalAttributes(finished: FinishedDirectory): Attributes | undefined {
    const { directory, hidden } = finished;
    const { lower, metadata } = directory;
    const { policy, implied, owners } = this.#options;
    // A directory of someone else's, such as /tmp, can be filled but not changed.
    if (lower && this.#user !== 0 && lower.uid !== this.#user && !(owners && metadata)) return undefined;
    const mode = this.#loosened.has(directory) ? lower?.mode : undefined;
    if (lower && this.#options.replace === 'nothing') return { mode };
    if (policy.layer) {
      if (lower && !hidden && !metadata) return { mode, mtimeNs: lower.mtimeNs };
      const final = this.attributes(layerMetadata(finished), directory.inheritsAcl || !!lower?.xattrs.size);
      return metadata ? final : { ...final, ...implied() };
    }
    if (metadata && !(lower && directory === this.spared)) return this.attributes(metadata, false);
    if (!lower) return implied();
    return mode === undefined ? undefined : { mode };
  }
}
