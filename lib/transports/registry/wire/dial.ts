// Opens a connection to a name that may have several addresses (RFC 8305). Node's own way gives up on each address
// after 250 ms, so a slow link never connects. Here an attempt goes on beside those that begin after it.
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { abortable, offAbort, onAbort } from '../../../common/errors.js';
import { type ChannelSettings, timedOut } from './channel.js';
import type { Inbox } from './inbox.js';

const HEAD_START_MS = 250;
/** These only say that this machine lacks the address's family. */
const NO_SUCH_FAMILY = ['ENETUNREACH', 'EADDRNOTAVAIL', 'EAFNOSUPPORT'];

/** The families take turns, so that a dead one delays the other by one head start only. */
async function addressesOf(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  const all = await lookup(host, { all: true });
  const turnOf = (at: number): number => all.slice(0, at).filter(({ family }) => family === all[at]?.family).length;
  return all
    .map(({ address }, at) => ({ address, turn: turnOf(at) }))
    .sort((a, b) => a.turn - b.turn)
    .map(({ address }) => address);
}

async function race(
  addresses: readonly string[],
  port: number,
  onread: OnReadOpts | undefined,
  signal: AbortSignal,
): Promise<Socket> {
  const sockets: Socket[] = [];
  const errors: NodeJS.ErrnoException[] = [];
  let timer: NodeJS.Timeout | undefined;
  let winner: Socket | undefined;
  const first = new Promise<Socket>((resolve, reject) => {
    const begin = (): void => {
      clearTimeout(timer);
      const host = addresses[sockets.length];
      if (host === undefined) return;
      const socket = connect({ host, port, noDelay: true, onread }, () => resolve(socket));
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

/** With TLS if the URL is one of HTTPS. What arrives goes to `inbox`. Any of `signals` ends the attempt. */
export async function dial(
  url: URL,
  { timeout, ...trust }: ChannelSettings,
  inbox: Inbox,
  signals: readonly AbortSignal[],
): Promise<Socket> {
  const [host, isSecure] = [url.hostname.replace(/^\[|\]$/g, ''), url.protocol === 'https:'];
  const attempt = new AbortController();
  const giveUp = (): void => attempt.abort();
  const timer = setTimeout(giveUp, timeout);
  for (const signal of signals) onAbort(signal, giveUp);
  let socket: Socket | undefined;
  try {
    const addresses = await abortable(addressesOf(host), attempt.signal);
    socket = await race(
      addresses,
      Number(url.port) || (isSecure ? 443 : 80),
      isSecure ? undefined : inbox.onread,
      attempt.signal,
    );
    if (isSecure) {
      const tls = await import('node:tls');
      const servername = isIP(host) ? undefined : host;
      socket = tls.connect({ ...trust, socket, host, servername, ALPNProtocols: ['http/1.1'] }).on('error', () => {});
      await once(socket, 'secureConnect', { signal: attempt.signal });
    }
    inbox.attach(socket, { copy: isSecure });
    return socket;
  } catch (error) {
    socket?.destroy();
    throw attempt.signal.aborted ? timedOut('CONNECT_TIMEOUT') : error;
  } finally {
    clearTimeout(timer);
    for (const signal of signals) offAbort(signal, giveUp);
  }
}
