// What a connection has received, in one buffer that is used again and again.
import type { OnReadOpts, Socket } from 'node:net';

const READ_BYTES = 2 ** 18;
/** Reading pauses above this much that is queued or lent. */
const HIGH_WATER = 4 * READ_BYTES;
/** With room for the read that passes that mark, for the next, and for an end that is too short to use. */
const RING_BYTES = HIGH_WATER + 4 * READ_BYTES;

export class Inbox {
  /** How many bytes can be taken without waiting. */
  queued = 0;
  hasEnded = false;
  readonly #ring = Buffer.allocUnsafeSlow(RING_BYTES);
  /** Ranges of the ring, oldest first. */
  readonly #ranges: { start: number; end: number }[] = [];
  #next = 0;
  #lent = 0;
  #socket: Socket | undefined;
  #isPaused = false;
  #failure: unknown;
  #wake = (): void => {};

  /** With this option, a plain socket reads straight into the ring. */
  readonly onread: OnReadOpts = {
    buffer: () => this.#ring.subarray(this.#next, this.#next + READ_BYTES),
    callback: (length) => this.#add(length),
  };

  /** A socket that was made without `onread`, as one with TLS is, has its bytes copied. */
  attach(socket: Socket, { copy }: { copy: boolean }): void {
    const end = (error?: unknown): void => {
      this.#failure ??= error;
      this.hasEnded = true;
      this.#wake();
    };
    this.#socket = socket
      .on('error', end)
      .on('end', end)
      .on('close', () => end());
    if (!copy) return;
    socket.on('data', (data: Buffer) => {
      for (let at = 0; at < data.length; at += READ_BYTES)
        if (!this.#add(data.copy(this.#ring, this.#next, at, at + READ_BYTES))) socket.pause();
    });
  }

  /**
   * Up to `most` bytes, or with `stop` up to and including that byte. They are lent until the next call. Undefined at
   * the end. What came before a failure is delivered first.
   */
  async take(most: number, stop?: number): Promise<Buffer | undefined> {
    this.#lent = 0;
    if (this.#isPaused && this.queued <= HIGH_WATER) {
      this.#isPaused = false;
      this.#socket?.resume();
    }
    while (this.queued === 0 && !this.hasEnded) await new Promise<void>((resolve) => (this.#wake = resolve));
    const [range] = this.#ranges;
    if (!range) return this.#failure ? Promise.reject(this.#failure) : undefined;
    const all = this.#ring.subarray(range.start, Math.min(range.end, range.start + most));
    const bytes = stop === undefined ? all : all.subarray(0, all.indexOf(stop) + 1 || all.length);
    range.start += bytes.length;
    if (range.start === range.end) this.#ranges.shift();
    this.queued -= bytes.length;
    this.#lent = bytes.length;
    return bytes;
  }

  /** Says whether there is room for more. */
  #add(length: number): boolean {
    const [last, start, end] = [this.#ranges.at(-1), this.#next, this.#next + length];
    if (last?.end === start) last.end = end;
    else if (length > 0) this.#ranges.push({ start, end });
    this.#next = end + READ_BYTES > RING_BYTES ? 0 : end;
    this.queued += length;
    this.#isPaused ||= this.queued + this.#lent > HIGH_WATER;
    this.#wake();
    return !this.#isPaused;
  }
}
