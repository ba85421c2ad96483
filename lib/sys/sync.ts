import { constants } from 'node:fs';
import { addon, awaitNative } from './addon.js';
import { Handle } from './handle.js';

const PAUSE_MS = 200;

/**
 * Makes a whole tree durable by syncing its filesystem, which is far cheaper than an fsync for each file. Make it before
 * the writing starts: the kernel tells a descriptor only of the write errors that come after it was opened.
 */
export class FilesystemSync implements AsyncDisposable {
  readonly #handle: Handle;
  readonly #timer: NodeJS.Timeout;
  #running: Promise<void> | undefined;
  #failure: unknown;

  constructor(directory: string) {
    this.#handle = Handle.open(directory, constants.O_RDONLY);
    // The disk works beside the writer, so that little is left for the end.
    this.#timer = setInterval(() => this.#start(), PAUSE_MS).unref();
  }

  /** Returns once all that was written is on the disk. */
  async finish(): Promise<void> {
    clearInterval(this.#timer);
    await this.#running;
    await this.#start();
    if (this.#failure !== undefined) throw this.#failure;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    clearInterval(this.#timer);
    await this.#running;
    this.#handle[Symbol.dispose]();
  }

  #start(): Promise<void> {
    this.#running ??= awaitNative(() => addon.syncfs(this.#handle.box), this.#handle.path)
      .catch((error) => {
        this.#failure ??= error;
      })
      .finally(() => {
        this.#running = undefined;
      });
    return this.#running;
  }
}
