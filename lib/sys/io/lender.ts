// A chunk is only lent until the next is asked for. A pipeline's chunks can be kept for longer, so that the addon writes
// files straight from them.

const lenders = new WeakMap<ArrayBufferLike, Lender>();

/** Undefined unless these bytes are part of the chunk that a pipeline has just given. */
export function lenderOf(bytes: Uint8Array): Lender | undefined {
  return lenders.get(bytes.buffer);
}

export class Lender {
  /** All of the memory in which the chunks lie. */
  readonly memory: Buffer;
  readonly #giveBack: (position: number) => void;
  /** In the order of their positions. */
  readonly #holds = new Set<{ position: number }>();
  #position = 0;
  #free: (() => void) | undefined;

  /** `giveBack` is told up to where in the stream the memory may be used again. */
  constructor(memory: ArrayBuffer, giveBack: (position: number) => void) {
    this.memory = Buffer.from(memory);
    this.#giveBack = giveBack;
    lenders.set(memory, this);
  }

  /**
   * Keeps the current chunk, and those after it, until the result is called. The stream stops once its memory is full,
   * so that call must not wait for a later chunk.
   */
  hold(): () => void {
    const hold = { position: this.#position };
    this.#holds.add(hold);
    return () => void (this.#holds.delete(hold) && this.#update());
  }

  /** The consumer has asked for the chunk that begins here. */
  advance(position: number): void {
    this.#position = position;
    this.#update();
  }

  /** No more chunks come. `free` is called once none is held. */
  close(free: () => void): void {
    this.#free = free;
    this.#update();
  }

  #update(): void {
    const [oldest] = this.#holds;
    if (!this.#free) this.#giveBack(oldest?.position ?? this.#position);
    else if (!oldest) this.#free();
  }
}
