import { constants } from 'node:fs';
import { systemCode } from '../../common/errors.js';
import { addon, callNative } from '../addon.js';
import { Handle } from './handle.js';

/** The project quotas of one filesystem. */
export class Projects implements Disposable {
  readonly #handle: Handle;

  constructor(directory: string) {
    this.#handle = Handle.open(directory, constants.O_RDONLY | constants.O_DIRECTORY);
  }

  /** The project of the directory that this was made with, or 0. */
  get own(): number {
    return callNative(() => addon.getProject(this.#handle.box), this.#handle.path);
  }

  isUsed(project: number): boolean {
    try {
      return callNative(() => addon.countProjectInodes(this.#handle.box, project), this.#handle.path) > 0;
    } catch (error) {
      // XFS has no record of a project that has neither files nor limits.
      if (systemCode(error) === 'ENOENT') return false;
      throw error;
    }
  }

  /** A limit of 0 is none. */
  limit(project: number, bytes: number, inodes: number): void {
    callNative(() => addon.limitProject(this.#handle.box, project, bytes, inodes), this.#handle.path);
  }

  assign(project: number, directory: string): void {
    using handle = Handle.open(directory, constants.O_RDONLY | constants.O_DIRECTORY);
    callNative(() => addon.setProject(handle.box, project), directory);
  }

  [Symbol.dispose](): void {
    this.#handle[Symbol.dispose]();
  }
}
