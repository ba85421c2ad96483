// One blob to a registry: in one request, or in chunks, after which a failure costs only the chunk.
import { type Digest, verifyDigest } from '../../../common/digest.js';
import { OvermountError } from '../../../common/errors.js';
import type { Chunks } from '../../../common/source.js';
import { RangeReader } from '../../transfer/range-reader.js';
import { backOff, retrying } from '../../transfer/retry.js';
import type { Call, Connection } from './connection.js';
import type { Response } from './http.js';
import { violation } from './refusal.js';
import { ask, cancelUpload, hasBlob, SUCCESS, unlessAborted } from './sending.js';
import { withParameter } from './url.js';

export interface Payload {
  digest: Digest;
  size: number;
  /** From its start, each time that it is called. */
  chunks(): Chunks;
}

/** A registry may copy a blob to its storage before it answers, and is given time for that at this rate. */
const COMMIT_BYTES_PER_MS = 10_000;
/** What we choose by ourselves. The largest is above the least part that S3 takes, and below Cloudflare's limit. */
const CHUNKS = { largest: 2 ** 25, smallest: 2 ** 16 };
/** One dropped connection is bad luck. More may be a proxy that hangs up on a large request. */
const DROPS_BEFORE_SHRINKING = 2;

/** The chunk size that each connection has been forced down to. */
const learned = new WeakMap<Connection, number>();

export class BlobUpload implements AsyncDisposable {
  readonly #connection: Connection;
  readonly #signal: AbortSignal | undefined;
  /** Where the next request goes, while the registry has an upload open. */
  #url: URL | undefined;
  /** How many bytes the registry has. */
  #offset = 0;
  #least = 0;
  /** The size of the body that is on its way. */
  #sending = 0;
  #isUsed = false;

  constructor(connection: Connection, signal: AbortSignal | undefined) {
    this.#connection = connection;
    this.#signal = signal;
  }

  /** Optional. It shows that the registry can be reached and written to, before a blob is made for it. */
  async begin(): Promise<void> {
    await retrying(() => this.#open(), this.#connection.settings, this.#signal);
  }

  async send(blob: Payload): Promise<void> {
    this.#isUsed = true;
    await using reader = new RangeReader(() => blob.chunks());
    for (let failures = 0, furthest = 0; ; ) {
      try {
        // It may be only the answer that was lost.
        if (failures > 0 && (await this.#recover(blob))) return;
        return await this.#attempt(blob, reader);
      } catch (error) {
        if (reader.hasFailed) throw error;
        failures = this.#offset > furthest ? 1 : failures + 1;
        furthest = Math.max(furthest, this.#offset);
        if (this.#shrink(error as OvermountError, failures)) failures = 1;
        else await backOff(this.#retriable(error as OvermountError), failures, this.#connection.settings, this.#signal);
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#isUsed) await cancelUpload(this.#connection, this.#url, this.#signal).catch(() => {});
  }

  #ask(call: Omit<Call, 'expect' | 'signal'>): Promise<Response> {
    return ask(this.#connection, { ...call, expect: SUCCESS, signal: this.#signal });
  }

  async #open(): Promise<Response> {
    const begun = await this.#ask({ method: 'POST', url: 'blobs/uploads/' });
    [this.#url, this.#offset] = [begun.resolve(begun.header('location')), 0];
    this.#least = Number(begun.header('oci-chunk-min-length')) || 0;
    if (!this.#url && begun.status !== 201) throw violation(begun, 'began an upload, but did not say where');
    return begun;
  }

  async #attempt(blob: Payload, reader: RangeReader): Promise<void> {
    const { digest, size } = blob;
    this.#sending = 0;
    const begun = this.#url ? undefined : await this.#open();
    if (begun?.status === 201 && (await hasBlob(this.#connection, digest, this.#signal))) return;
    if (!this.#url) throw violation(begun as Response, 'began an upload, but did not say where');
    const carrying = (length: number, more = {}) => {
      const start = this.#offset;
      this.#sending = length;
      const headers = { 'content-type': 'application/octet-stream', 'content-length': `${length}`, ...more };
      return { headers, body: () => (start > 0 && length === 0 ? Buffer.alloc(0) : reader.read(start, length)) };
    };
    const most = Math.max(this.#least, learned.get(this.#connection) ?? this.#connection.settings.chunkSize ?? size);
    while (this.#offset < size && (this.#offset > 0 || size > most)) {
      const length = Math.min(most, size - this.#offset);
      const range = { 'content-range': `${this.#offset}-${this.#offset + length - 1}` };
      const response: Response = await this.#ask({ method: 'PATCH', url: this.#url, ...carrying(length, range) });
      this.#url = response.resolve(response.header('location')) ?? this.#url;
      this.#offset += length;
    }
    const url = withParameter(this.#url, 'digest', digest);
    const patience = Math.ceil(size / COMMIT_BYTES_PER_MS);
    const response = await this.#ask({ method: 'PUT', url, patience, ...carrying(size - this.#offset) });
    const stated = response.header('docker-content-digest');
    if (
      stated?.slice(0, 7) === digest.slice(0, 7) &&
      stated !== digest &&
      !(await hasBlob(this.#connection, digest, this.#signal))
    )
      verifyDigest('the blob, as the registry stored it,', digest, stated as Digest);
  }

  /** Says whether the blob has arrived. If not, learns how much of it has, or else starts over. */
  async #recover({ digest, size }: Payload): Promise<boolean> {
    const url = this.#offset > 0 ? this.#url : undefined;
    this.#sending = 0;
    if (await hasBlob(this.#connection, digest, this.#signal)) return true;
    const status = url && (await this.#ask({ method: 'GET', url }).catch(unlessAborted));
    const [, last] = /^(?:bytes=)?0-(\d+)$/.exec(status?.header('range') ?? '') ?? [];
    // "0-0" is also how an empty upload is described.
    if (status && Number(last) > 0 && Number(last) < size)
      [this.#url, this.#offset] = [status.resolve(status.header('location')) ?? url, Number(last) + 1];
    else [this.#url, this.#offset] = [undefined, 0];
    return false;
  }

  /** Makes requests smaller if their size may be what failed, and says whether it has. */
  #shrink({ status, code }: OvermountError, failures: number): boolean {
    const { attempts } = this.#connection.settings;
    const isDropped = code === 'NETWORK_FAILED' && failures >= DROPS_BEFORE_SHRINKING && failures < attempts;
    const smallest = Math.max(this.#least, status === 413 ? CHUNKS.smallest : 2 ** 19);
    if (!(status === 413 || isDropped) || this.#sending <= smallest) return false;
    const size = Math.max(smallest, Math.min(CHUNKS.largest, 2 ** Math.floor(Math.log2(this.#sending / 2))));
    learned.set(this.#connection, Math.min(size, learned.get(this.#connection) ?? size));
    return true;
  }

  /** An upload that the registry has forgotten, or sees elsewhere than we do, can be begun again. */
  #retriable(error: OvermountError): unknown {
    const { status, registryCode, message } = error;
    const isLost = this.#url && (status === 404 || status === 416);
    return isLost ? new OvermountError('REGISTRY_REFUSED', message, { status, registryCode }) : error;
  }
}
