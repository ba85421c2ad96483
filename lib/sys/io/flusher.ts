// Even a direct write may only reach a disk's cache, or a virtual machine's host. Emptying that while a large file is
// still being written leaves little for the sync at its end.
import { addon, awaitNative } from '../addon.js';
import type { Handle } from '../files/handle.js';

const STRIDE = 2 ** 23;

export class Flusher implements AsyncDisposable {
  readonly #file: Handle;
  #flushed = 0;
  #wanted = 0;
  #running: Promise<void> | undefined;
  #failure: unknown;

  constructor(file: Handle) {
    this.#file = file;
  }

  /** The file has about this many bytes now. */
  grown(size: number): void {
    this.#wanted = size;
    if (this.#isDue) this.#running ??= this.#run();
  }

  /** The kernel reports a lost write only once, so a later sync would not tell of what this throws. */
  async finish(): Promise<void> {
    await this.#running;
    if (this.#failure !== undefined) throw this.#failure;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#wanted = 0;
    await this.#running;
  }

  get #isDue(): boolean {
    return this.#failure === undefined && this.#wanted - this.#flushed >= STRIDE;
  }

  async #run(): Promise<void> {
    while (this.#isDue) {
      this.#flushed = this.#wanted;
      await awaitNative(() => addon.syncData(this.#file.box), this.#file.path).catch((error) => {
        this.#failure = error;
      });
    }
    this.#running = undefined;
  }
}
