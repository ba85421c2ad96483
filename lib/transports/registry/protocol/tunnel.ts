// Asks a proxy to connect a socket to a server: with HTTP's CONNECT, or with SOCKS5 (RFC 1928 and RFC 1929).
import { on, once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { isIP, type Socket } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { normalizeResponse, PARSER_OPTIONS } from './normalize-response.js';
import { basicAuthOf, hostOf, portOf } from './url.js';

const SOCKS = { version: 5, noLogin: 0, login: 2, loginVersion: 1, connect: 1, ipv4: 1, name: 3, ipv6: 4 };
/** By reply code. Those with ECONNREFUSED are not retried. */
const SOCKS_FAILURES: Record<number, [reason: string, code: string]> = {
  2: ['its rules do not allow the connection', 'ECONNREFUSED'],
  3: ['it cannot reach the network', 'ENETUNREACH'],
  4: ['it cannot reach the host', 'EHOSTUNREACH'],
  5: ['the host refused its connection', 'ECONNREFUSED'],
};

const failure = (message: string, code?: string): Error => Object.assign(new Error(message), { code });

async function httpTunnel(socket: Socket, proxy: URL, url: URL): Promise<void> {
  const [host, login] = [`${url.hostname}:${portOf(url)}`, basicAuthOf(proxy)];
  const headers = { host, 'user-agent': 'overmount', ...(login && { 'proxy-authorization': login }) };
  const asking = request({ ...PARSER_OPTIONS, method: 'CONNECT', path: host, headers, createConnection: () => socket });
  // Node would add "Connection: close".
  asking.removeHeader('connection');
  normalizeResponse(socket, 'CONNECT');
  const [{ statusCode = 0 }] = (await once(asking.end(), 'connect')) as [IncomingMessage];
  if (statusCode === 407) throw failure('it answered 407; check the user and password in its URL', 'ECONNREFUSED');
  if (statusCode >= 300) throw failure(`it answered ${statusCode}`, statusCode === 403 ? 'ECONNREFUSED' : undefined);
}

function withLength(bytes: Buffer): number[] {
  if (bytes.length > 255) throw failure('SOCKS5 takes no user, password or host of over 255 bytes', 'ECONNREFUSED');
  return [bytes.length, ...bytes];
}

/** As in Go, the proxy resolves names, with `socks5:` as with `socks5h:`. */
function socksAddress(host: string): number[] {
  if (isIP(host) === 0) return [SOCKS.name, ...withLength(Buffer.from(host))];
  if (isIP(host) === 4) return [SOCKS.ipv4, ...host.split('.').map(Number)];
  const [before = '', after = ''] = host
    .split('::')
    .map((half) => half.replace(/(\w+):?/g, (_, group) => group.padStart(4, '0')));
  return [SOCKS.ipv6, ...Buffer.from(before + after.padStart(32 - before.length, '0'), 'hex')];
}

async function socksTunnel(socket: Socket, proxy: URL, url: URL): Promise<void> {
  const arrivals = on(socket, 'data', { close: ['close'] });
  const received: number[] = [];
  const send = (...bytes: number[]) => socket.write(Buffer.from(bytes));
  async function read(count: number): Promise<number[]> {
    while (received.length < count) {
      const { done, value } = await arrivals.next();
      if (done) throw failure('it closed the connection', 'ECONNRESET');
      received.push(...value[0]);
    }
    return received.splice(0, count);
  }

  const methods = proxy.username ? [SOCKS.noLogin, SOCKS.login] : [SOCKS.noLogin];
  send(SOCKS.version, methods.length, ...methods);
  const [version, method = -1] = await read(2);
  if (version !== SOCKS.version) throw failure('it does not speak SOCKS5', 'ECONNREFUSED');
  if (!methods.includes(method)) throw failure('it wants a login; put a user and password in its URL', 'ECONNREFUSED');
  if (method === SOCKS.login) {
    send(
      SOCKS.loginVersion,
      ...[proxy.username, proxy.password].flatMap((text) => withLength(Buffer.from(percentDecode(text)))),
    );
    if ((await read(2))[1] !== 0) throw failure('it refused the user and password in its URL', 'ECONNREFUSED');
  }
  send(SOCKS.version, SOCKS.connect, 0, ...socksAddress(hostOf(url)), portOf(url) >> 8, portOf(url) & 255);
  const [, reply = 0, , kind] = await read(4);
  const [reason = `it answered with the SOCKS5 error ${reply}`, code] = SOCKS_FAILURES[reply] ?? [];
  if (reply !== 0) throw failure(reason, code);
  // The proxy's own address and port follow.
  const [length = 0] = kind === SOCKS.name ? await read(1) : [kind === SOCKS.ipv6 ? 16 : 4];
  await read(length + 2);
  await arrivals.return?.();
}

/** `socket` is connected to `proxy`. Afterwards it leads to the server of `url`. */
export const openTunnel = (socket: Socket, proxy: URL, url: URL): Promise<void> =>
  (proxy.protocol.startsWith('socks') ? socksTunnel : httpTunnel)(socket, proxy, url);
