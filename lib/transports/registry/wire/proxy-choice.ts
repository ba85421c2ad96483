// Whether a request goes through a proxy, and through which.
import { BlockList, isIP } from 'node:net';
import { OvermountError } from '../../../common/errors.js';
import { doNotRetry } from '../../transfer/retry.js';

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

const familyOf = (address: string) => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

function isInRange(address: string, base: string, bits: string | undefined): boolean {
  const width = isIP(base) === 6 ? 128 : 32;
  if (!isIP(address) || Number(bits ?? width) > width) return false;
  const range = new BlockList();
  range.addSubnet(base, Number(bits ?? width), familyOf(base));
  return range.check(address, familyOf(address));
}

/** An entry is `*`, a domain with all beneath it, an address or a CIDR range. A range does not match names, as in Go. */
export function bypassesProxy({ hostname, port, protocol }: URL, noProxy: string): boolean {
  const host = hostname.replace(/^\[|\]$|\.$/g, '');
  return noProxy
    .toLowerCase()
    .split(/[,\s]+/)
    .some((entry) => {
      const [, name = entry, onlyPort] = isIP(entry) ? [] : (/^(.+):(\d+)$/.exec(entry) ?? []);
      if (onlyPort && onlyPort !== (port || (protocol === 'https:' ? '443' : '80'))) return false;
      const [, base = '', bits] = /^\[?([^\]/]+)\]?(?:\/(\d+))?$/.exec(name) ?? [];
      if (isIP(base)) return isInRange(host, base, bits);
      return name === '*' || (name !== '' && `.${host}`.endsWith(`.${name.replace(/^\*?\.|\.$/g, '')}`));
    });
}

/** The proxy's URL. `given` is the option `proxy`, which comes before the environment. */
export function proxyFor(url: URL, given: string | false | undefined): string | undefined {
  const { env } = process;
  const usual = url.protocol === 'https:' ? env.https_proxy || env.HTTPS_PROXY : env.http_proxy || env.HTTP_PROXY;
  const isExempt = (): boolean => LOOPBACK.test(url.hostname) || bypassesProxy(url, env.no_proxy || env.NO_PROXY || '');
  const text = given ?? (usual && !isExempt() && usual);
  if (!text) return undefined;
  const proxy = text.includes('://') ? text : `http://${text}`;
  if (URL.canParse(proxy) && /^(https?|socks5?):/.test(proxy)) return proxy;
  throw doNotRetry(new OvermountError('NETWORK_FAILED', 'the proxy is not given as an http, https or socks5 URL'));
}
