// Parts of a registry's blobs.
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import type { Descriptor } from '../../oci/manifest.js';
import type { RangedBlob } from '../../tar/spans/span.js';
import type { Connection } from '../registry/protocol/connection.js';
import { showUrl } from '../registry/protocol/url.js';
import { doNotRetry, retrying } from '../transfer/retry.js';

export type BlobName = Pick<Descriptor, 'digest' | 'size'>;

/** One attempt. It gives exactly that many bytes, or fails. They are not verified. */
export async function* fetchRange(
  connection: Connection,
  { digest, size }: BlobName,
  { from, to }: { from: number; to: number },
  signal: AbortSignal | undefined,
): Chunks {
  const headers = { range: `bytes=${from}-${to - 1}` };
  using response = await connection.call({
    method: 'GET',
    url: `blobs/${digest}`,
    headers,
    expect: [200, 206],
    signal,
  });
  const [, given] = /^bytes[ =](\d+)-\d+\/(?:\d+|\*)$/.exec(response.header('content-range') ?? '') ?? [];
  if (response.status === 200 ? to - from < size : Number(given) !== from)
    throw doNotRetry(
      new OvermountError('UNSUPPORTED', `${connection.endpoint.registry} does not serve ranges of blobs`),
    );
  let left = to - from;
  for await (const chunk of response.chunks()) {
    if (chunk.length > left) break;
    left -= chunk.length;
    yield chunk;
  }
  if (left > 0) throw new OvermountError('NETWORK_FAILED', `${showUrl(response.url)} sent a range of the wrong size`);
}

/** A retry asks only for what is still missing. */
export function rangedBlob(connection: Connection, blob: Descriptor, signal: AbortSignal | undefined): RangedBlob {
  async function read(from: number, to: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafeSlow(to - from);
    let used = 0;
    async function attempt(): Promise<void> {
      if (used === bytes.length) return;
      for await (const chunk of fetchRange(connection, blob, { from: from + used, to }, signal))
        used += chunk.copy(bytes, used);
    }
    await retrying(attempt, connection.settings, signal);
    return bytes;
  }
  return { size: blob.size, annotations: blob.annotations ?? {}, read };
}

export const wrongSpan = ({ digest }: BlobName, { from, to }: { from: number; to: number }): OvermountError =>
  new OvermountError('DIGEST_MISMATCH', `bytes ${from} to ${to} of the blob ${digest} do not match its index`);

/** What to do without, where an index cannot be used. An abort, or an error of the caller's, is thrown again. */
export function reasonOf(error: unknown): string {
  if (error instanceof OvermountError && error.code !== 'ABORTED') return error.message;
  throw error;
}
