import { createHash } from 'node:crypto';
import { throwIfAborted } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import type { TaskContext } from '../../drivers/driver.js';
import { readEntries } from '../../tar/entries.js';
import { type Copy, isFromHost, leaveHostBehind } from '../steps/copy-into.js';
import type { Part } from '../steps/copy-parts.js';

/** A digest of all that a copy writes, but for the times of the files that it reads. */
export class Fingerprint {
  readonly #hash = createHash('sha256');
  readonly #copy: Copy;
  readonly #task: TaskContext;

  constructor(copy: Copy, task: TaskContext) {
    this.#copy = copy;
    this.#task = task;
    this.#hash.update(JSON.stringify(copy));
  }

  /** The part's tar. No chunk is handed on before all that it holds has been counted. */
  async *tap(part: Part): Chunks {
    const read: Buffer[] = [];
    async function* noted(): Chunks {
      for await (const chunk of part.tar()) {
        // It is only lent.
        read.push(Buffer.from(chunk));
        yield chunk;
      }
    }
    this.#hash.update(JSON.stringify([part.file, part.unpacked]));
    for await (const { entry, body } of readEntries(noted(), this.#task.limits)) {
      throwIfAborted(this.#task.signal);
      if (isFromHost(this.#copy, part)) leaveHostBehind(entry);
      const { path, type, mode, uid, gid, size, linkTarget, major, minor, extents, xattrs } = entry;
      // In an archive, times are part of the file that is copied.
      if (part.unpacked) this.#hash.update(`${entry.mtimeNs}`);
      this.#hash.update(
        JSON.stringify([path, type, mode, uid, gid, size, linkTarget, major, minor, extents, [...xattrs]]),
      );
      for await (const chunk of body) {
        this.#hash.update(chunk);
        if (read.length > 1) yield* read.splice(0, read.length - 1);
      }
      if (read.length > 1) yield* read.splice(0, read.length - 1);
    }
    yield* read;
  }

  digest(): string {
    return this.#hash.digest('hex');
  }
}
