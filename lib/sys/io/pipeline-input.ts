// Copies a source into a pipeline, as fast as the pipeline has room.
import type { Chunks } from '../../common/source.js';
import { addon, type Box } from '../addon.js';

export class PipelineInput {
  readonly #box: Box<'pipeline'>;
  readonly #running: Promise<void>;
  #fed = 0;
  #state: 'reading' | 'waiting' | 'over' = 'reading';
  #closed = false;
  #failure: { error: unknown } | undefined;
  #wake = (): void => {};

  constructor(box: Box<'pipeline'>, source: Chunks) {
    this.#box = box;
    this.#running = this.#run(source);
  }

  /** Waits until more than `size` bytes have been fed, or no more will be. */
  async waitForMore(size: number): Promise<void> {
    if (this.#fed > size || this.#state === 'over') return;
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
    });
  }

  wake(): void {
    this.#wake();
  }

  /** Throws the source's error, if it failed. A failure only ends the input, so that the earlier bytes are still decoded. */
  rethrow(): void {
    if (this.#failure) throw this.#failure.error;
  }

  /** The caller must also stop the pipeline. This does not wait for a pending read, which only the source's owner can end. */
  async close(): Promise<void> {
    this.#closed = true;
    if (this.#state === 'waiting') await this.#running;
  }

  async #run(source: Chunks): Promise<void> {
    try {
      for await (const chunk of source) {
        this.#state = 'waiting';
        for (let rest = chunk; rest.length > 0 && !this.#closed; ) {
          const count = addon.feed(this.#box, rest);
          rest = rest.subarray(count);
          this.#fed += count;
          this.#wake();
          if (rest.length > 0) await addon.awaitRoom(this.#box);
        }
        if (this.#closed) break;
        this.#state = 'reading';
      }
    } catch (error) {
      this.#failure = { error };
    }
    this.#state = 'over';
    if (!this.#closed) addon.endInput(this.#box);
    this.#wake();
  }
}
