// What is written to a registry: blobs and manifests.
import { type Digest, digestOf, verifyDigest } from '../../../common/digest.js';
import { toStream } from '../../../common/sink.js';
import type { Chunks } from '../../../common/source.js';
import { retrying } from '../../transfer/retry.js';
import type { Call, Connection } from './connection.js';
import type { Response } from './http.js';
import { violation } from './refusal.js';

type Signal = AbortSignal | undefined;

/** A registry may copy a blob to its storage before it answers, and is given time for that at this rate. */
const COMMIT_BYTES_PER_MS = 10_000;

/** For an answer whose headers say it all. */
async function ask(connection: Connection, call: Call): Promise<Response> {
  using response = await connection.call(call);
  return response;
}

function askAgain(connection: Connection, call: Call): Promise<Response> {
  return retrying(() => ask(connection, call), connection.settings, call.signal);
}

function checkStated(response: Response, what: string, digest: Digest): void {
  const stated = response.header('docker-content-digest');
  if (stated?.startsWith('sha256:')) verifyDigest(`${what}, as the registry stored it,`, digest, stated as Digest);
}

export async function hasBlob(connection: Connection, digest: Digest, signal: Signal): Promise<boolean> {
  return (
    (await askAgain(connection, { method: 'HEAD', url: `blobs/${digest}`, expect: [200, 404], signal })).status === 200
  );
}

/** Asks the registry to take a blob from another of its repositories. A refusal only means that it must be sent. */
export async function mountBlob(
  connection: Connection,
  digest: Digest,
  from: string,
  signal: Signal,
): Promise<boolean> {
  const url = `blobs/uploads/?${new URLSearchParams({ mount: digest, from })}`;
  try {
    const response = await askAgain(connection, { method: 'POST', url, from, expect: [201, 202], signal });
    // Declining begins an upload instead.
    const begun = response.status === 202 && response.resolve(response.header('location'));
    if (begun) await ask(connection, { method: 'DELETE', url: begun, expect: [204], signal });
    return response.status === 201;
  } catch (error) {
    if ((error as { code?: string }).code === 'ABORTED') throw error;
    return false;
  }
}

export function sendBlob(
  connection: Connection,
  blob: { digest: Digest; size: number; chunks(): Chunks },
  signal: Signal,
) {
  const patience = Math.ceil(blob.size / COMMIT_BYTES_PER_MS);
  let isFirst = true;
  const once = async (): Promise<void> => {
    // It may be only the answer that was lost.
    if (!isFirst && (await hasBlob(connection, blob.digest, signal))) return;
    isFirst = false;
    const begun = await ask(connection, { method: 'POST', url: 'blobs/uploads/', expect: [202], signal });
    const url = begun.resolve(begun.header('location'));
    if (!url) throw violation(begun, 'began an upload, but did not say where');
    // Appended as text, since the registry may have signed the query as it spelled it.
    url.search += `${url.search ? '&' : ''}digest=${encodeURIComponent(blob.digest)}`;
    const headers = { 'content-type': 'application/octet-stream', 'content-length': `${blob.size}` };
    const body = () => toStream('push', blob.chunks(), signal);
    checkStated(
      await ask(connection, { method: 'PUT', url, headers, body, patience, expect: [201, 204], signal }),
      'the blob',
      blob.digest,
    );
  };
  return retrying(once, connection.settings, signal);
}

export async function sendManifest(
  connection: Connection,
  name: string,
  bytes: Buffer,
  mediaType: string,
  signal: Signal,
) {
  const headers = { 'content-type': mediaType };
  const call: Call = {
    method: 'PUT',
    url: `manifests/${name}`,
    headers,
    body: () => bytes,
    expect: [200, 201],
    signal,
  };
  checkStated(await askAgain(connection, call), 'the manifest', digestOf(bytes));
}
