// Whether a request goes through a proxy, and through which. The rules are those of Go's httpproxy package.
import { BlockList, isIP } from 'node:net';
import { OvermountError } from '../../../common/errors.js';
import { hostOf, portOf } from './url.js';

const NEVER_PROXIED = '127.0.0.0/8,::1';

const familyOf = (address: string) => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

function isInRange(address: string, base: string, bits: string | undefined): boolean {
  const width = isIP(base) === 6 ? 128 : 32;
  if (!isIP(address) || Number(bits ?? width) > width) return false;
  const range = new BlockList();
  range.addSubnet(base, Number(bits ?? width), familyOf(base));
  return range.check(address, familyOf(address));
}

/**
 * An entry is `*`, an address, a CIDR range, or a domain with its subdomains. With a leading `.` or `*.`, it is only the
 * subdomains. Names are not resolved, so a range matches no name and a domain no address.
 */
export function bypassesProxy(url: URL, noProxy: string): boolean {
  const host = hostOf(url).replace(/\.$/, '');
  return noProxy
    .toLowerCase()
    .split(/[,\s]+/)
    .some((entry) => {
      const [, name = entry, onlyPort] = isIP(entry) ? [] : (/^(.+):(\d+)$/.exec(entry) ?? []);
      if (onlyPort && Number(onlyPort) !== portOf(url)) return false;
      const [, base = '', bits] = /^\[?([^\]/]+)\]?(?:\/(\d+))?$/.exec(name) ?? [];
      if (isIP(base)) return isInRange(host, base, bits);
      if (name === '*') return true;
      const domain = name.replace(/^\*(?=\.)|\.$/g, '');
      return !isIP(host) && (domain.startsWith('.') ? host.endsWith(domain) : `.${host}`.endsWith(`.${domain}`));
    });
}

function proxyFromEnvironment(url: URL): string | undefined {
  const { env } = process;
  const proxy = url.protocol === 'https:' ? env.HTTPS_PROXY || env.https_proxy : env.HTTP_PROXY || env.http_proxy;
  if (!proxy || url.hostname === 'localhost') return undefined;
  return bypassesProxy(url, `${NEVER_PROXIED},${env.NO_PROXY || env.no_proxy || ''}`) ? undefined : proxy;
}

/** Returns the proxy for a URL, or undefined for none. `given` is the option `proxy`, which overrides the environment. */
export function proxyFor(url: URL, given: string | false | undefined): URL | undefined {
  const text = given ?? proxyFromEnvironment(url);
  if (!text) return undefined;
  const full = text.includes('://') ? text : `http://${text}`;
  if (URL.canParse(full) && /^(https?|socks(5h?)?):\/\/[^/]/i.test(full)) return new URL(full);
  // The text is not shown, since it may hold a password.
  throw new OvermountError('NETWORK_FAILED', 'the proxy is not given as an http, https, socks5 or socks5h URL');
}

/** Whether the proxy takes the requests themselves. Otherwise it is asked for a tunnel, which many allow only to 443. */
export const forwards = (proxy: URL, url: URL): boolean =>
  url.protocol === 'http:' && proxy.protocol.startsWith('http');
