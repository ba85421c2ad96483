// One blob from a registry, across dropped connections.
import { Readable } from 'node:stream';
import { OvermountError } from '../../../common/errors.js';
import { DEFAULT_LIMITS } from '../../../common/limits.js';
import { type Chunks, peek } from '../../../common/source.js';
import { type Descriptor, inlined } from '../../../oci/manifest.js';
import { detectCompression } from '../../../tar/compression/compression.js';
import { decode } from '../../../tar/compression/decompress.js';
import { backOff } from '../../transfer/retry.js';
import type { Call, Connection } from './connection.js';
import { type OpenRange, RangedDownload, type Share } from './ranged-download.js';
import type { Response } from './response.js';
import { parseUrl, showUrl } from './url.js';

const MAX_URLS = 8;

/** From the registry, or else from a place that the descriptor of a foreign layer names. Those get no credentials. */
async function openBlob(connection: Connection, { digest, urls = [] }: Descriptor, call: Omit<Call, 'url' | 'method'>) {
  let opening = connection.call({ ...call, method: 'GET', url: `blobs/${digest}` });
  const foreign = urls.flatMap((text) => parseUrl(Buffer.from(text).toString('latin1')) ?? []);
  for (const url of foreign.slice(0, MAX_URLS))
    opening = opening.catch(() => connection.call({ ...call, method: 'GET', url, isForeign: true }));
  return opening;
}

/** Storage often calls a gzipped layer gzip-encoded, and then there is nothing to undo. */
async function contentOf(response: Response, { size, mediaType }: Descriptor): Promise<Chunks> {
  const length = response.header('content-length');
  if (!response.encoding || Number(length) === size) return response.chunks();
  if (length !== undefined || !mediaType.endsWith(response.encoding)) return response.decoded();
  const [head, all] = await peek(response.chunks(), 2 ** 18);
  const [inner] = await peek(decode(Readable.from([head]), response.encoding, DEFAULT_LIMITS), 6).catch(() => [
    Buffer.alloc(0),
  ]);
  return detectCompression(inner as Buffer) === response.encoding
    ? decode(all, response.encoding, DEFAULT_LIMITS)
    : all;
}

const shares = new WeakMap<Connection, Share>();

function rangesOf(connection: Connection, blob: Descriptor, signal: AbortSignal | undefined): RangedDownload {
  const share = shares.get(connection) ?? { used: 0 };
  shares.set(connection, share);
  const open: OpenRange = (start, last, own) =>
    openBlob(connection, blob, {
      headers: { range: `bytes=${start}-${last}` },
      expect: [200, 206],
      signal: AbortSignal.any(signal ? [own, signal] : [own]),
    });
  return new RangedDownload(blob.size, open, share);
}

/**
 * After a dropped connection it asks for the rest, so its reader never notices. If the registry answers with anything
 * else, it fails with an error that may be retried: the download has to start over.
 */
export async function* fetchBlob(connection: Connection, blob: Descriptor, signal: AbortSignal | undefined) {
  const [{ size }, inline] = [blob, inlined(blob)];
  if (inline) return void (yield inline);
  const ranges = rangesOf(connection, blob, signal);
  for (let received = 0, failures = 0; ; ) {
    const before = received;
    try {
      const resumes = received > 0;
      const headers: Record<string, string> = resumes ? { range: `bytes=${received}-` } : {};
      using response = await openBlob(connection, blob, {
        headers,
        expect: resumes ? [200, 206, 416] : [200, 206],
        signal,
      });
      const [, start = 0] = /^bytes[ =](\d+)-\d+\/(?:\d+|\*)$/.exec(response.header('content-range') ?? '') ?? [];
      if (Number(start) !== received || (resumes && response.status !== 206)) break;
      // A range of an encoded body is of no use.
      if (resumes && response.encoding && !response.header('content-range')?.endsWith(`/${size}`)) break;
      const body = resumes ? response.chunks() : await contentOf(response, blob);
      for await (const chunk of ranges.read(response, body, received)) {
        received += chunk.length;
        yield chunk;
      }
      if (ranges.stoppedShort) continue;
      // A whole body that states its length and has it is all that there is, even if that is too little.
      if (received >= size || (response.status === 200 && response.header('content-length') !== undefined)) return;
      throw new OvermountError('NETWORK_FAILED', `${showUrl(response.url)} ended after ${received} of ${size} bytes`);
    } catch (error) {
      if (received >= size && received > before) return;
      failures = received > before ? 1 : failures + 1;
      await backOff(error, failures, connection.settings, signal);
    }
  }
  throw new OvermountError(
    'NETWORK_FAILED',
    `the connection to ${connection.endpoint.registry} dropped, and it cannot resume`,
  );
}
