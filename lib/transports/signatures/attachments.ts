// Reads what is attached to a manifest: cosign's tags, and referrers, through their API or its fallback tag.
import { algorithmOf, type Digest, hexOf, isDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { isObject, type JsonObject, parseJson } from '../../common/json.js';
import { type ManifestFile, MEDIA_TYPES, manifestFile } from '../../oci/manifest.js';
import { MAX_FILE_BYTES } from '../../trust/small-file.js';
import type { ImageSource } from '../readers/image-source.js';
import type { Connection } from '../registry/protocol/connection.js';
import { ACCEPT, nextPage } from '../registry/protocol/fetching.js';
import { showUrl } from '../registry/protocol/http.js';
import { retrying } from '../transfer/retry.js';

type Signal = AbortSignal | undefined;

/** Of one manifest, and of all the manifests of one copy. */
export const MAX_REFERRERS = 1024;
const MAX_PAGES = 64;
/** How registries say that they have no such API, or no such tag. Some deny whatever they do not know. */
const ABSENT = [400, 401, 403, 404, 405, 406, 501];

/** An entry of a list of referrers, with all its fields. Nothing but its digest has been checked. */
export type Referrer = JsonObject & { digest: Digest };

/** Without an ending, it is the tag that lists the referrers. */
export const tagFor = (digest: Digest, ending = ''): string =>
  `${algorithmOf(digest)}-${hexOf(digest).slice(0, 64)}${ending}`;

export const tooManyReferrers = (digest: Digest): OvermountError =>
  new OvermountError('LIMIT_EXCEEDED', `${digest} has over the limit of ${MAX_REFERRERS} referrers`);

/** Fetches a document of limited size. Returns undefined for a 404. */
export async function fetchSmall(connection: Connection, url: string | URL, accept: string, signal: Signal) {
  const once = async () => {
    using response = await connection.call({ method: 'GET', url, headers: { accept }, expect: [200, 404], signal });
    return response.status === 200 ? { bytes: await response.bytes(MAX_FILE_BYTES), response } : undefined;
  };
  const found = await retrying(once, connection.settings, signal);
  if (!found || found.bytes.length <= MAX_FILE_BYTES) return found;
  throw new OvermountError(
    'LIMIT_EXCEEDED',
    `${showUrl(found.response.url)} is over the limit of ${MAX_FILE_BYTES} bytes`,
  );
}

export async function fetchTag(connection: Connection, tag: string, signal: Signal): Promise<ManifestFile | undefined> {
  const found = await fetchSmall(connection, `manifests/${tag}`, ACCEPT, signal);
  return found && manifestFile(found.bytes);
}

/** Returns the entries of an index, or undefined if the bytes are not an index. */
export function referrersIn(bytes: Buffer): Referrer[] | undefined {
  try {
    const { manifests } = parseJson(bytes, 'the list of referrers', 'INVALID_IMAGE') as { manifests: unknown[] | null };
    return (manifests === null ? [] : manifests).filter(
      (each): each is Referrer => isObject(each) && isDigest(each.digest),
    );
  } catch {
    return undefined;
  }
}

/** Reads every page of the referrers API. Returns undefined if the registry lacks that API. */
export async function fetchReferrers(connection: Connection, digest: Digest, signal: Signal) {
  const fetchPage = (url: string | URL) => fetchSmall(connection, url, MEDIA_TYPES.index, signal);
  let page = await fetchPage(`referrers/${digest}`).catch((error) =>
    ABSENT.includes(error.status) ? undefined : Promise.reject(error),
  );
  const all = page && referrersIn(page.bytes);
  for (let count = 1; all && page; count++) {
    if (count > MAX_PAGES || all.length > MAX_REFERRERS) throw tooManyReferrers(digest);
    const next = nextPage(page.response);
    if (!next) break;
    page = await fetchPage(next);
    const more = page && referrersIn(page.bytes);
    if (!more) throw new OvermountError('REGISTRY_REFUSED', `the list of referrers breaks off at ${showUrl(next)}`);
    for (const each of more) all.push(each);
  }
  return all;
}

/** The manifest that a tag of the source's repository or layout names. */
export async function taggedIn(source: ImageSource, tag: string, signal: Signal): Promise<ManifestFile | undefined> {
  const { registry, tags } = source.facts;
  const entry = tags?.get(tag);
  if (!registry) return entry && manifestFile(await source.document(entry, 'manifest'));
  return fetchTag(registry.connection, tag, signal).catch((error) => {
    if (!ABSENT.includes(error.status)) throw error;
    return void registry.connection.warn(`signatures may have been missed: ${error.message}`);
  });
}

export async function referrersOf(source: ImageSource, digest: Digest, signal: Signal): Promise<Referrer[]> {
  const { registry } = source.facts;
  const listed = registry && (await fetchReferrers(registry.connection, digest, signal));
  const fallback = listed ? undefined : await taggedIn(source, tagFor(digest), signal);
  const inLayout = (await source.facts.referrers?.(digest))?.map((each) => ({ ...each })) ?? [];
  const all = [...(listed ?? (fallback && referrersIn(fallback.bytes)) ?? []), ...inLayout];
  const distinct = new Map(all.map((each) => [each.digest, each]));
  if (distinct.size > MAX_REFERRERS) throw tooManyReferrers(digest);
  return [...distinct.values()];
}

/** Whether an error means that one attachment is missing or damaged, and not that the registry has failed. */
export function isFlawed(error: unknown): error is OvermountError {
  const { code, status } = error as OvermountError;
  return status === 404 || ['INVALID_IMAGE', 'DIGEST_MISMATCH', 'MISSING_BLOB', 'UNSUPPORTED'].includes(code);
}
