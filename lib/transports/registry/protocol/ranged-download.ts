// Storage often holds each connection to a rate. So when a large blob keeps us waiting, its later parts are fetched
// side by side, and given in order. Any trouble just ends that, and the rest comes over one connection as ever.
import { CHUNK_SIZE, type Chunks } from '../../../common/source.js';
import type { Response } from './response.js';

export interface Tuning {
  partBytes: number;
  /** Parts under way at once, for all of one pull's blobs. They are held in memory. */
  parts: number;
  /** How long one connection is watched before it is judged. */
  watchMs: number;
}

export const USUAL_TUNING: Tuning = { partBytes: 6 * 2 ** 20, parts: 8, watchMs: 250 };

/** With less than this many times `watchMs` to go, more connections would not repay their handshakes. */
const WORTHWHILE = 4;
/** Of the time, the share that goes to waiting for the network when that is the bottleneck. */
const WAITING = 0.6;
/** If several connections are not this much faster than one, it is the line that is full. */
const GAIN = 1.25;

/** Asks for the bytes from `start` to `last`, inclusive. */
export type OpenRange = (start: number, last: number, signal: AbortSignal) => Promise<Response>;

/** How many parts one pull's blobs have under way. */
export interface Share {
  used: number;
}

interface Part {
  /** Whether the server has answered with the range. */
  accepted: Promise<boolean>;
  /** Undefined if it failed. */
  bytes: Promise<Buffer | undefined>;
  buffer: Buffer;
}

/** Serves one blob, and widens its download at most once. */
export class RangedDownload {
  /** Whether `read` ended, with no error, before the blob did. The caller asks for the rest. */
  stoppedShort = false;
  readonly #size: number;
  readonly #open: OpenRange;
  readonly #share: Share;
  readonly #tuning: Tuning;
  readonly #abort = new AbortController();
  readonly #queue: Part[] = [];
  #tried = false;
  #width = 0;
  /** Where the next part begins. */
  #next = 0;

  constructor(size: number, open: OpenRange, share: Share, tuning = USUAL_TUNING) {
    this.#size = size;
    this.#open = open;
    this.#share = share;
    this.#tuning = tuning;
  }

  /** Gives the blob from `start` on. `body` is that of `response`, which begins there. */
  async *read(response: Response, body: Chunks, start: number): Chunks {
    this.stoppedShort = false;
    const offersRanges = response.status === 206 || response.header('accept-ranges') === 'bytes';
    if (this.#tried || !offersRanges || response.encoding) return yield* body;
    const began = performance.now();
    let [position, waited, asked, rate, edge] = [start, 0, began, 0, Infinity];
    try {
      for await (const chunk of body) {
        const now = performance.now();
        waited += now - asked;
        if (position + chunk.length >= edge && (await this.#queue[0]?.accepted)) {
          yield chunk.subarray(0, edge - position);
          response[Symbol.dispose]();
          return yield* this.#parts(edge, rate);
        }
        position += chunk.length;
        if (position >= edge) {
          edge = Infinity;
          await this.#end();
        } else if (!this.#tried && this.#isSlow(now - began, waited, position - start, position)) {
          rate = (position - start) / (now - began);
          edge = this.#widen(position);
        }
        yield chunk;
        asked = performance.now();
      }
    } finally {
      await this.#end();
    }
  }

  #isSlow(elapsed: number, waited: number, received: number, position: number): boolean {
    const { partBytes, parts, watchMs } = this.#tuning;
    const left = this.#size - position;
    if (elapsed < watchMs || waited < WAITING * elapsed || parts - this.#share.used < 2) return false;
    return left >= 4 * partBytes && (left / received) * elapsed >= WORTHWHILE * watchMs;
  }

  /** The first connection goes on for one part more. Gives the end of that. */
  #widen(position: number): number {
    const { partBytes, parts } = this.#tuning;
    const edge = position + partBytes;
    this.#tried = true;
    this.#next = edge;
    this.#width = Math.min(parts - this.#share.used, Math.ceil((this.#size - edge) / partBytes));
    this.#share.used += this.#width;
    while (this.#queue.length < this.#width) this.#launch(Buffer.allocUnsafeSlow(partBytes));
    return edge;
  }

  /** `rate` is that of one connection, in bytes a millisecond. */
  async *#parts(start: number, rate: number): Chunks {
    const { partBytes } = this.#tuning;
    // The parts began when the first connection had one part to go.
    const began = performance.now() - partBytes / rate;
    let [position, helps] = [start, true];
    for (let count = 1, part = this.#queue[0]; part; count++, part = this.#queue[0]) {
      const bytes = await part.bytes;
      if (!bytes) break;
      position += bytes.length;
      if (count === 2 * this.#width) helps = (position - start) / (performance.now() - began) >= GAIN * rate;
      for (let at = 0; at < bytes.length; at += CHUNK_SIZE) yield bytes.subarray(at, at + CHUNK_SIZE);
      this.#queue.shift();
      if (helps && this.#next < this.#size) this.#launch(part.buffer);
    }
    this.stoppedShort = position < this.#size;
  }

  #launch(buffer: Buffer): void {
    const [start, end] = [this.#next, Math.min(this.#size, this.#next + buffer.length)];
    this.#next = end;
    const opening = this.#open(start, end - 1, this.#abort.signal).then((response) => {
      const range = response.header('content-range')?.replace(/^bytes[ =]/, '');
      const fits = [this.#size, '*'].some((size) => range === `${start}-${end - 1}/${size}`);
      if (response.status === 206 && fits && !response.encoding) return response;
      return void response[Symbol.dispose]();
    });
    const bytes = opening.then((response) => response && fill(buffer.subarray(0, end - start), response));
    this.#queue.push({ buffer, accepted: opening.then(Boolean, () => false), bytes: bytes.catch(() => undefined) });
  }

  async #end(): Promise<void> {
    if (this.#width === 0) return;
    this.#share.used -= this.#width;
    this.#width = 0;
    this.#abort.abort();
    await Promise.all(this.#queue.splice(0).map(({ bytes }) => bytes));
  }
}

/** Undefined unless the body has exactly the buffer's length. */
async function fill(buffer: Buffer, response: Response): Promise<Buffer | undefined> {
  using _owned = response;
  let size = 0;
  for await (const chunk of response.chunks()) {
    if (chunk.length > buffer.length - size) return undefined;
    size += chunk.copy(buffer, size);
  }
  return size === buffer.length ? buffer : undefined;
}
