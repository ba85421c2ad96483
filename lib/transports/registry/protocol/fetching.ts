// What is read from a registry: manifests and tags.
import { algorithmOf, type Digest, digestOf, isDigest, verifyDigest } from '../../../common/digest.js';
import type { OvermountError } from '../../../common/errors.js';
import { isObject, parseJson } from '../../../common/json.js';
import { checkLimit, type Limits } from '../../../common/limits.js';
import { DOCKER_TYPES, MEDIA_TYPES, parseManifest } from '../../../oci/manifest.js';
import { retrying } from '../../transfer/retry.js';
import type { Connection } from './connection.js';
import { type Response, showUrl } from './http.js';
import { violation } from './refusal.js';
import { parseUrl, requestTarget } from './url.js';

interface Context {
  limits: Limits;
  signal: AbortSignal | undefined;
}

export const ACCEPT = [MEDIA_TYPES.index, MEDIA_TYPES.manifest, DOCKER_TYPES.index, DOCKER_TYPES.manifest].join(', ');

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

const isAbsent = (error: unknown): boolean => (error as OvermountError).status === 404;

/** By tag, or by a digest against which it is checked. */
export async function fetchManifest(connection: Connection, name: string, context: Context) {
  const [bytes, response] = await fetchDocument(connection, `manifests/${name}`, ACCEPT, context).catch((error) => {
    if (!isDigest(name) || !isAbsent(error)) throw error;
    // Some registries serve an index's manifests only as blobs.
    return fetchDocument(connection, `blobs/${name}`, '*/*', context).catch(() => Promise.reject(error));
  });
  const what = `the manifest at ${showUrl(response.url)}`;
  const stated = response.header('docker-content-digest');
  // First, since the digest of Docker's schema 1 is not that of its bytes.
  if (!isDigest(name) || bytes.includes('"fsLayers"')) parseManifest(bytes, what);
  if (isDigest(name)) verifyDigest(what, name, digestOf(bytes, algorithmOf(name)));
  else if (isDigest(stated) && stated !== digestOf(bytes, algorithmOf(stated)))
    connection.warn(`${what} is said to have the digest ${stated}, but has ${digestOf(bytes)}`);
  return bytes;
}

export async function fetchConfig(connection: Connection, digest: Digest, context: Context): Promise<Buffer> {
  return (await fetchDocument(connection, `blobs/${digest}`, '*/*', context))[0];
}

/** A link that has no `rel` is taken for the next page. Its host is ignored, since it is often an internal name. */
export function nextPage(response: Response): URL | undefined {
  const header = response.header('link') ?? '';
  const links = header.includes('<') ? header.matchAll(/<([^<>]*)>([^<]*)/g) : header.matchAll(/^([^;]+)(.*)/g);
  const [, address] =
    [...links].find(([, , rest = '']) => /\brel\s*=\s*"?next\b/i.test(rest) || !/\brel\s*=/i.test(rest)) ?? [];
  const url = response.resolve(address);
  return url && parseUrl(response.url.origin + requestTarget(url));
}

export async function fetchTags(connection: Connection, context: Context): Promise<string[]> {
  const tags = new Set<string>();
  const visited = new Set<string>();
  let spent = 0;
  for (let url: string | URL | undefined = 'tags/list'; url !== undefined; ) {
    const [bytes, response] = await fetchDocument(connection, url, 'application/json', context);
    const document = parseJson(bytes, `the list at ${showUrl(response.url)}`, 'REGISTRY_REFUSED');
    const page = isObject(document) ? (document.tags ?? []) : undefined;
    if (!Array.isArray(page) || page.some((tag) => tag !== null && typeof tag !== 'string'))
      throw violation(response, 'sent no list of tags');
    // Pages are charged more than their size, so that endless empty ones end too.
    spent += bytes.length + 32 * page.length + 2 ** 14;
    checkLimit(context.limits, 'metadataBytes', spent, 'the size of the list of tags');
    // Nexus lists nulls, and Artifactory digests.
    for (const tag of page) if (tag && !/^sha\d+:/.test(tag)) tags.add(tag);
    visited.add(response.url.href);
    url = nextPage(response);
    if (url && visited.has(url.href)) throw violation(response, 'lists its pages of tags in a circle');
  }
  return [...tags];
}
