// Opens a connection to a server: directly or through a proxy, and with TLS if its URL asks for that.
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { abortable } from '../../../common/errors.js';
import { forwards } from './proxy.js';
import { openTunnel } from './tunnel.js';
import { hostOf, portOf } from './url.js';

export interface DialSettings {
  proxy: URL | undefined;
  secureContext?: SecureContext;
  rejectUnauthorized: boolean;
  /** Milliseconds for the whole attempt, after which it fails with the code `CONNECT_TIMEOUT`. */
  timeout: number;
}

const HEAD_START_MS = 250;
/** A plain HTTP server may meet a TLS handshake with silence. Where HTTP is the fallback, we wait as long as skopeo. */
const UNVERIFIED_HANDSHAKE_MS = 10_000;
/** These only say that this machine lacks the address's family. */
const NO_SUCH_FAMILY = ['ENETUNREACH', 'EADDRNOTAVAIL', 'EAFNOSUPPORT'];

/** The families take turns, so that a dead one delays the other by one head start only. */
async function addressesOf(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  let [ipv4, ipv6] = [0, 0];
  return (await lookup(host, { all: true }))
    .map(({ address, family }) => ({ address, turn: family === 4 ? ipv4++ : ipv6++ }))
    .sort((a, b) => a.turn - b.turn)
    .map(({ address }) => address);
}

/**
 * Connects to whichever address answers first (RFC 8305). Node's `autoSelectFamily` gives up on each address after
 * 250 ms, so a slow link never connects. Here an attempt goes on beside those that begin after it.
 */
async function race(addresses: readonly string[], port: number, signal: AbortSignal): Promise<Socket> {
  const sockets: Socket[] = [];
  const errors: NodeJS.ErrnoException[] = [];
  let timer: NodeJS.Timeout | undefined;
  let winner: Socket | undefined;
  const first = new Promise<Socket>((resolve, reject) => {
    const begin = (): void => {
      clearTimeout(timer);
      const host = addresses[sockets.length];
      if (host === undefined) return;
      const socket = connect({ host, port, noDelay: true }, () => resolve(socket));
      sockets.push(socket);
      socket.on('error', (error) => {
        if (winner) return;
        if (errors.push(error) < addresses.length) begin();
        else reject(errors.find(({ code = '' }) => !NO_SUCH_FAMILY.includes(code)) ?? error);
      });
      timer = setTimeout(begin, HEAD_START_MS);
    };
    begin();
  });
  try {
    winner = await abortable(first, signal);
    return winner;
  } finally {
    clearTimeout(timer);
    for (const socket of sockets) if (socket !== winner) socket.destroy();
  }
}

/** Any of `signals` ends the attempt. */
export async function dial(
  url: URL,
  { proxy, timeout, ...trust }: DialSettings,
  signals: readonly AbortSignal[],
): Promise<Socket> {
  const attempt = new AbortController();
  const signal = AbortSignal.any([attempt.signal, ...signals]);
  const giveUp = (): void => attempt.abort();
  const timer = setTimeout(giveUp, timeout);

  async function withTls(socket: Socket, server: URL): Promise<Socket> {
    if (server.protocol !== 'https:') return socket;
    const [tls, host] = [await import('node:tls'), hostOf(server)];
    const servername = isIP(host) ? undefined : host;
    const secure = tls.connect({ ...trust, socket, host, servername, ALPNProtocols: ['http/1.1'] });
    const handshake = trust.rejectUnauthorized ? undefined : setTimeout(giveUp, UNVERIFIED_HANDSHAKE_MS);
    await once(
      secure.on('error', () => {}),
      'secureConnect',
      { signal },
    ).finally(() => clearTimeout(handshake));
    return secure;
  }

  let socket: Socket | undefined;
  let isAtProxy = proxy !== undefined;
  try {
    const first = proxy ?? url;
    socket = await race(await abortable(addressesOf(hostOf(first)), signal), portOf(first), signal);
    socket = await withTls(socket, first);
    if (!proxy || forwards(proxy, url)) return socket;
    await abortable(openTunnel(socket, proxy, url), signal);
    isAtProxy = false;
    return await withTls(socket, url);
  } catch (error) {
    socket?.destroy();
    const failure = signal.aborted ? Object.assign(new Error(), { code: 'CONNECT_TIMEOUT' }) : (error as Error);
    throw Object.assign(failure, isAtProxy && { proxy: proxy?.host });
  } finally {
    clearTimeout(timer);
  }
}
