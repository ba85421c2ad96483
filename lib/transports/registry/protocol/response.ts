// A server's answer.
import { DEFAULT_LIMITS } from '../../../common/limits.js';
import { type Chunks, peek } from '../../../common/source.js';
import { detectCompression } from '../../../tar/compression/compression.js';
import { decode } from '../../../tar/compression/decompress.js';
import type { Incoming } from './connection-pool.js';
import { parseUrl } from './url.js';

export class Response implements Disposable {
  readonly status: number;
  readonly url: URL;
  readonly #incoming: Incoming;
  readonly #explain: (error: unknown) => unknown;

  constructor(incoming: Incoming, url: URL, explain: (error: unknown) => unknown) {
    this.status = incoming.status;
    this.url = url;
    this.#incoming = incoming;
    this.#explain = explain;
  }

  header(name: string): string | undefined {
    const value = this.#incoming.headers[name];
    return Array.isArray(value) ? value.join(', ') : value;
  }

  /** The `Content-Encoding`, if it is one that we can undo. */
  get encoding(): 'gzip' | 'zstd' | undefined {
    return /^(?:x-)?(gzip|zstd)$/.exec(this.header('content-encoding')?.toLowerCase() ?? '')?.[1] as 'gzip' | undefined;
  }

  /** An address that the server gave, which may be relative. Undefined unless it is one of HTTP's. */
  resolve(address: string | undefined): URL | undefined {
    const url = address ? parseUrl(address, this.url) : undefined;
    if (!url) return undefined;
    // A registry behind a proxy that ends TLS takes itself for plain HTTP.
    if (url.host === this.url.host && this.url.protocol === 'https:') url.protocol = 'https:';
    return url;
  }

  /** As they were sent. */
  async *chunks(): AsyncGenerator<Buffer> {
    try {
      yield* this.#incoming.body;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** With the `Content-Encoding` undone. Some servers use one unasked, and some state one that they have not used. */
  async *decoded(): AsyncGenerator<Buffer> {
    const { encoding } = this;
    if (!encoding) return yield* this.chunks();
    const [head, all]: [Buffer, Chunks] = await peek(this.chunks(), 6);
    yield* detectCompression(head) === encoding ? decode(all, encoding, DEFAULT_LIMITS) : all;
  }

  /** Decoded. Stops reading once it has more than `limit` bytes. */
  async bytes(limit: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    let size = 0;
    for await (const chunk of this.decoded()) {
      parts.push(Buffer.from(chunk));
      size += chunk.length;
      if (size > limit) break;
    }
    return Buffer.concat(parts);
  }

  [Symbol.dispose](): void {
    this.#incoming.close();
  }
}
