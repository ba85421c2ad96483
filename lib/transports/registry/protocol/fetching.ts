// What is read from a registry: manifests, blobs and tags.
import { algorithmOf, type Digest, digestOf, isDigest, verifyDigest } from '../../../common/digest.js';
import { OvermountError } from '../../../common/errors.js';
import { isObject, parseJson } from '../../../common/json.js';
import { checkLimit, type Limits } from '../../../common/limits.js';
import { type Descriptor, DOCKER_TYPES, MEDIA_TYPES, parseManifest } from '../../../oci/manifest.js';
import { backOff, retrying } from '../../transfer/retry.js';
import type { Connection } from './connection.js';
import { type Response, showUrl } from './http.js';
import { violation } from './refusal.js';

interface Context {
  limits: Limits;
  signal: AbortSignal | undefined;
}

const ACCEPT = [MEDIA_TYPES.index, MEDIA_TYPES.manifest, DOCKER_TYPES.index, DOCKER_TYPES.manifest].join(', ');

/** The response is closed, but its headers can be read. */
async function fetchDocument(connection: Connection, url: string | URL, accept: string, { limits, signal }: Context) {
  const once = async (): Promise<[Buffer, Response]> => {
    using response = await connection.call({ method: 'GET', url, headers: { accept }, expect: [200], signal });
    return [await response.bytes(limits.jsonBytes), response];
  };
  const [bytes, response] = await retrying(once, connection.settings, signal);
  checkLimit(limits, 'jsonBytes', bytes.length, `the size of ${showUrl(response.url)}`);
  return [bytes, response] as const;
}

/** By tag or digest. It is checked against that digest, or else against the one that the registry states. */
export async function fetchManifest(connection: Connection, name: string, context: Context): Promise<Buffer> {
  const [bytes, response] = await fetchDocument(connection, `manifests/${name}`, ACCEPT, context);
  const what = `the manifest at ${showUrl(response.url)}`;
  // First, since the digest of Docker's schema 1 is not that of its bytes.
  parseManifest(bytes, what);
  const claim = [name, response.header('docker-content-digest')].find(isDigest);
  if (claim) verifyDigest(what, claim, digestOf(bytes, algorithmOf(claim)));
  return bytes;
}

export async function fetchConfig(connection: Connection, digest: Digest, context: Context): Promise<Buffer> {
  return (await fetchDocument(connection, `blobs/${digest}`, '*/*', context))[0];
}

/**
 * After a dropped connection it asks for the rest, so its reader never notices. If the registry answers with anything
 * else, it fails with an error that may be retried: the download has to start over.
 */
export async function* fetchBlob(connection: Connection, { digest, size }: Descriptor, signal: AbortSignal) {
  for (let received = 0, failures = 0; ; ) {
    const before = received;
    try {
      const resumes = received > 0;
      const headers: Record<string, string> = resumes ? { range: `bytes=${received}-` } : {};
      const expect = resumes ? [200, 206, 416] : [200];
      using response = await connection.call({ method: 'GET', url: `blobs/${digest}`, headers, expect, signal });
      const [, start] = /^bytes (\d+)-\d+\/(?:\d+|\*)$/.exec(response.header('content-range') ?? '') ?? [];
      if (resumes && (response.status !== 206 || Number(start) !== received)) break;
      for await (const chunk of response.chunks()) {
        received += chunk.length;
        yield chunk;
      }
      // A body that states its length and has it is all that there is, even if that is too little.
      if (received >= size || (!resumes && response.header('content-length') !== undefined)) return;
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

function nextPage(response: Response): URL | undefined {
  const [, address] = /<([^<>]*)>[^<]*\brel="?next\b/i.exec(response.header('link') ?? '') ?? [];
  return response.resolve(address);
}

export async function fetchTags(connection: Connection, context: Context): Promise<string[]> {
  const tags = new Set<string>();
  const visited = new Set<string>();
  let spent = 0;
  for (let url: string | URL | undefined = 'tags/list'; url !== undefined; ) {
    const [bytes, response] = await fetchDocument(connection, url, 'application/json', context);
    const document = parseJson(bytes, `the list at ${showUrl(response.url)}`, 'REGISTRY_REFUSED');
    const page = isObject(document) ? (document.tags ?? []) : undefined;
    if (!Array.isArray(page) || page.some((tag) => typeof tag !== 'string'))
      throw violation(response, 'sent no list of tags');
    // Pages are charged more than their size, so that endless empty ones end too.
    spent += bytes.length + 32 * page.length + 2 ** 14;
    checkLimit(context.limits, 'metadataBytes', spent, 'the size of the list of tags');
    for (const tag of page) tags.add(tag);
    visited.add(response.url.href);
    url = nextPage(response);
    if (url && visited.has(url.href)) throw violation(response, 'lists its pages of tags in a circle');
  }
  return [...tags];
}
