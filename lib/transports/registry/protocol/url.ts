// URLs that servers give. They may be signed, so they must be requested exactly as they were spelled.
import { unescape as percentDecode } from 'node:querystring';

/** The path and query of each URL from `parseUrl`. `URL` itself escapes `'`, turns `\` into `/`, and drops `%2e`. */
const spellings = new WeakMap<URL, string>();

const percentEncode = (byte: string): string => `%${byte.charCodeAt(0).toString(16).padStart(2, '0').toUpperCase()}`;

/**
 * Returns an HTTP or HTTPS URL that remembers its spelling, or undefined for anything else. `text` has one character
 * for each byte, as a header does. As in Go, `.` and `..` are resolved.
 */
export function parseUrl(text: string, base?: URL): URL | undefined {
  const escaped = text.replace(/[^!-~\u0100-\uffff]/g, percentEncode);
  const url = URL.canParse(escaped, base?.href) ? new URL(escaped, base) : undefined;
  if (!url || !['http:', 'https:'].includes(url.protocol)) return undefined;
  const [, path = '', query] = /^(?:https?:)?(?:\/\/[^/?#]*)?([^?#]*)(\?[^#]*)?/i.exec(escaped) ?? [];
  const isResolved = path.startsWith('/') && !/\/\.\.?(\/|$)/.test(path);
  spellings.set(url, (isResolved ? path : url.pathname) + (query ?? url.search));
  return url;
}

/** The path and query to put in a request. */
export const requestTarget = (url: URL): string => spellings.get(url) ?? url.pathname + url.search;

/** Returns the URL with one more `name=value`, and the rest of its query unchanged. */
export function withParameter(url: URL, name: string, value: string): URL {
  const target = requestTarget(url);
  const separator = target.endsWith('?') ? '' : target.includes('?') ? '&' : '?';
  return parseUrl(`${url.origin}${target}${separator}${name}=${encodeURIComponent(value)}`) as URL;
}

/** The host's name or address, without the brackets of IPv6. */
export const hostOf = (url: URL): string => url.hostname.replace(/^\[|\]$/g, '');

export const portOf = ({ port, protocol }: URL): number =>
  Number(port || (protocol === 'https:' ? 443 : protocol === 'http:' ? 80 : 1080));

/** The URL's user and password as a Basic authorization, or undefined if it has neither. */
export function basicAuthOf({ username, password }: URL): string | undefined {
  if (!username && !password) return undefined;
  return `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}`;
}

/** The repository that a URL of the distribution API is about, or undefined for any other URL. */
export const repositoryOf = ({ pathname }: URL): string | undefined =>
  /^\/v2\/([\w./-]+)\/(?:manifests|blobs|tags|referrers)\//.exec(percentDecode(pathname))?.[1];

/** Without the query and the user, which may be secrets. */
export const showUrl = (url: URL): string => url.origin + url.pathname.slice(0, 300);
