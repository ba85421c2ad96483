// What is asked of a registry that is written to, but for the upload of a blob.
import { type Digest, digestOf, isDigest } from '../../../common/digest.js';
import { OvermountError } from '../../../common/errors.js';
import { DEFAULT_LIMITS } from '../../../common/limits.js';
import { DOCKER_TYPES, type ManifestFile, MEDIA_TYPES, parseManifest } from '../../../oci/manifest.js';
import { retrying } from '../../transfer/retry.js';
import type { Call, Connection } from './connection.js';
import { ACCEPT, fetchManifest } from './fetching.js';
import type { Response } from './http.js';

type Signal = AbortSignal | undefined;

/** The spec names one of these for each request, and registries use them all. */
export const SUCCESS = [200, 201, 202, 204];
/** How HEAD is answered where only GET is allowed, or where a redirect is signed for GET. */
const NO_HEAD = [400, 403, 405, 501];

/** For an answer whose headers say it all. */
export async function ask(connection: Connection, call: Call): Promise<Response> {
  using response = await connection.call(call);
  return response;
}

function askAgain(connection: Connection, call: Call): Promise<Response> {
  return retrying(() => ask(connection, call), connection.settings, call.signal);
}

/** For a failure that changes nothing of what comes next. */
export const unlessAborted = (error: unknown): undefined | Promise<never> =>
  (error as OvermountError).code === 'ABORTED' ? Promise.reject(error) : undefined;

/** The answer to a GET also says why access is refused. */
function probe(connection: Connection, call: Pick<Call, 'url' | 'headers' | 'signal'>): Promise<Response> {
  const by = (method: 'HEAD' | 'GET') => askAgain(connection, { ...call, method, expect: [200, 404] });
  return by('HEAD').catch((error) => (NO_HEAD.includes(error.status) ? by('GET') : Promise.reject(error)));
}

export async function hasBlob(connection: Connection, digest: Digest, signal: Signal): Promise<boolean> {
  return (await probe(connection, { url: `blobs/${digest}`, signal })).status === 200;
}

/** Ends an upload that is not needed. Many registries refuse, and clean up later. */
export async function cancelUpload(connection: Connection, url: URL | undefined, signal: Signal): Promise<void> {
  if (url) await ask(connection, { method: 'DELETE', url, expect: SUCCESS, signal }).catch(unlessAborted);
}

/** Asks the registry to take a blob from another of its repositories. A refusal only means that it must be sent. */
export async function mountBlob(
  connection: Connection,
  digest: Digest,
  from: string,
  signal: Signal,
): Promise<boolean> {
  const url = `blobs/uploads/?${new URLSearchParams({ mount: digest, from })}`;
  const response = await askAgain(connection, { method: 'POST', url, from, expect: SUCCESS, signal }).catch(
    unlessAborted,
  );
  // Declining begins an upload instead.
  if (response?.status !== 201) await cancelUpload(connection, response?.resolve(response.header('location')), signal);
  return response?.status === 201;
}

/** Whether a tag now names an index. False if that cannot be learned. */
export async function isIndexAt(connection: Connection, tag: string, signal: Signal): Promise<boolean> {
  const look = async (): Promise<boolean> => {
    const response = await probe(connection, { url: `manifests/${tag}`, headers: { accept: ACCEPT }, signal });
    const type = response.header('content-type');
    if (response.status === 404 || type === MEDIA_TYPES.manifest || type === DOCKER_TYPES.manifest) return false;
    const bytes = await fetchManifest(connection, tag, { limits: DEFAULT_LIMITS, signal });
    return 'manifests' in parseManifest(bytes, 'the manifest');
  };
  return (await look().catch(unlessAborted)) ?? false;
}

/** Returns the header `OCI-Subject`, by which a registry says that it has listed the manifest as a referrer. */
export async function sendManifest(
  connection: Connection,
  name: string,
  { bytes, mediaType }: ManifestFile,
  signal: Signal,
) {
  const request = { url: `manifests/${name}`, headers: { 'content-type': mediaType }, body: () => bytes, signal };
  const response = await askAgain(connection, { ...request, method: 'PUT', expect: SUCCESS });
  const result = { subject: response.header('oci-subject') };
  const [stated, digest] = [response.header('docker-content-digest'), digestOf(bytes)];
  if (!isDigest(stated) || !stated.startsWith('sha256:') || stated === digest) return result;
  // The header is often wrong. But if the registry has rewritten the manifest, our digest would name nothing.
  const stored = await fetchManifest(connection, name, { limits: DEFAULT_LIMITS, signal }).catch(unlessAborted);
  if (stored?.equals(bytes)) return result;
  throw new OvermountError(
    'DIGEST_MISMATCH',
    `the manifest, as the registry stored it, should have the digest ${digest}, but has ${stated}`,
  );
}
