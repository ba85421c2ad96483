// Writing past the page cache. For a file that must reach the disk anyway, it saves a copy and the cache's pages, and
// the disk works while the rest is still being read.
import { constants } from 'node:fs';
import { systemCode } from '../../common/errors.js';
import type { Medium } from '../../common/file-writer.js';
import { CHUNK_SIZE } from '../../common/source.js';
import { addon, awaitNative } from '../addon.js';
import { Handle } from '../files/handle.js';

const ALIGNMENT = 2 ** 16;

function allocate(size: number): Buffer {
  const roomy = Buffer.allocUnsafeSlow(size + ALIGNMENT);
  const start = addon.distanceToAlignment(roomy, ALIGNMENT);
  return roomy.subarray(start, start + size);
}

/** A new file. Where the filesystem has no direct writes, or `direct` is false, it is written as any other. */
export class DirectFile implements Medium, Disposable {
  readonly allocate = allocate;
  readonly #cached: Handle;
  #direct: Handle | undefined;
  #wantsDirect: boolean;

  constructor(path: string, direct: boolean) {
    this.#cached = Handle.open(path, constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL);
    this.#wantsDirect = direct;
  }

  async write(bytes: Buffer, position: number): Promise<void> {
    const through = ({ box }: Handle): Promise<void> =>
      awaitNative(() => addon.writeAt(box, bytes, position), this.#cached.path);
    try {
      if (this.#wantsDirect && bytes.length === CHUNK_SIZE) {
        this.#direct ??= Handle.open(this.#cached.path, constants.O_WRONLY | constants.O_DIRECT);
        return await through(this.#direct);
      }
    } catch (error) {
      if (systemCode(error) !== 'EINVAL') throw error;
      this.#wantsDirect = false;
    }
    await through(this.#cached);
  }

  [Symbol.dispose](): void {
    this.#direct?.[Symbol.dispose]();
    this.#cached[Symbol.dispose]();
  }
}
