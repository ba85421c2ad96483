import { decodeName, encodeName } from '../../common/text.js';
import { addon, callNative } from '../addon.js';
import { Handle } from './handle.js';

const POLL_MS = 20;

/** Collects the paths of the files that anyone opens on one filesystem, through any of its mounts. It needs root. */
export class OpenWatch implements Disposable {
  readonly #handle: Handle;
  readonly #paths = new Set<string>();
  readonly #timer: NodeJS.Timeout;

  constructor(mountPoint: string) {
    this.#handle = new Handle(
      callNative(() => addon.watchOpens(encodeName(mountPoint))),
      mountPoint,
    );
    // A waiting event keeps its mount from being freed.
    this.#timer = setInterval(() => this.#take(), POLL_MS).unref();
  }

  /** So far, in the order of their first opening. Each is as its opener saw it, with symlinks resolved. */
  get paths(): string[] {
    this.#take();
    return [...this.#paths];
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.#handle[Symbol.dispose]();
  }

  #take(): void {
    for (let some = addon.takeOpens(this.#handle.box); some; some = addon.takeOpens(this.#handle.box))
      for (const path of some) this.#paths.add(decodeName(path));
  }
}
