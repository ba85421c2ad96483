// What the two writers to the disk share: turning entries into batched operations.
import { OvermountError } from '../../../common/errors.js';
import type { FileMetadata, FileType } from '../../../sys/files/file-metadata.js';
import type { Attributes, Operations } from '../../../sys/io/batch.js';
import { inEntry } from '../../../tar/entry.js';
import type { Tree, TreeDirectory } from '../tree.js';

export interface DiskOptions {
  /** Give files the owners that their entries name. */
  owners: boolean;
  /** Report an xattr that the filesystem refuses, instead of failing. */
  tolerant: boolean;
}

/** For an xattr that is too large, the kernel's errors mention argument lists, results or full disks. */
function explainXattr(error: OvermountError): OvermountError {
  const { operation, systemCode = '', path, errno } = error;
  if (operation !== 'setxattr' || !['E2BIG', 'ERANGE', 'ENOSPC'].includes(systemCode)) return error;
  const cause = `the xattr ${systemCode === 'ENOSPC' ? 'may be' : 'is'} too large for this filesystem`;
  return new OvermountError(error.code, `${error.message}; ${cause}`, { operation, systemCode, path, errno });
}

export abstract class DiskWriter<Executor extends Operations> implements AsyncDisposable {
  readonly #options: DiskOptions;

  constructor(
    readonly tree: Tree,
    readonly batch: Executor,
    options: DiskOptions,
  ) {
    this.#options = options;
  }

  write(data: Buffer, offset: number): void {
    this.batch.write(data, offset);
  }

  endFile(): void {
    this.batch.endFile();
  }

  get congested(): boolean {
    return this.batch.congested;
  }

  relieve(): Promise<void> {
    return this.batch.relieve().catch((error) => this.#rethrow(error));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.batch[Symbol.asyncDispose]();
  }

  protected settle(): Promise<void> {
    return this.batch.settle().catch((error) => this.#rethrow(error));
  }

  /** Subclasses override this to reword a failed system call for their callers. */
  protected explain(error: OvermountError): OvermountError {
    return error;
  }

  protected attributes({ uid, gid, mode, mtimeNs, xattrs }: FileMetadata, clearXattrs: boolean): Attributes {
    const { owners, tolerant } = this.#options;
    return {
      uid: owners ? uid : undefined,
      gid: owners ? gid : undefined,
      mode,
      mtimeNs,
      xattrs,
      clearXattrs,
      tolerant,
    };
  }

  /** Makes anything but a directory. A regular file's body must follow. */
  protected create(
    directory: TreeDirectory,
    name: string,
    file: FileMetadata & { type: string },
    sparse = false,
  ): void {
    const attributes = this.attributes(file, directory.inheritsAcl);
    if (file.type === 'file') this.batch.beginFile(directory, name, attributes, file.size, sparse);
    else if (file.type === 'symlink') this.batch.symlink(directory, name, attributes, file.linkTarget);
    else this.batch.node(directory, name, attributes, file.type as FileType, file.major, file.minor);
  }

  #rethrow(error: unknown): never {
    if (!(error instanceof OvermountError) || error.path === undefined) throw error;
    throw inEntry(this.explain(explainXattr(error)), error.path);
  }
}
