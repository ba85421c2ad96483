// Requests through an HTTP or SOCKS proxy.
import type { SecureContext } from 'node:tls';
// By its file, since Bun answers the bare name with a stand-in of its own.
import { ProxyAgent } from 'undici/index.js';
import { toStream } from '../../../common/sink.js';
import { CHUNK_SIZE } from '../../../common/source.js';
import type { Channel, ChannelSettings } from './channel.js';

/** For each of the proxy's addresses but the last. It outlasts two lost handshakes. */
const ADDRESS_MS = 4000;

/** `proxyTrust` is for a proxy that itself speaks TLS. */
export function proxyChannel(uri: string, settings: ChannelSettings, proxyTrust: SecureContext | undefined): Channel {
  const { timeout } = settings;
  const agent = new ProxyAgent({
    uri,
    // Proxies commonly refuse a tunnel to any port but HTTPS's.
    proxyTunnel: false,
    requestTls: settings,
    proxyTls: { secureContext: proxyTrust, timeout, autoSelectFamilyAttemptTimeout: ADDRESS_MS },
  } as ProxyAgent.Options);
  return {
    async request({ method, url, headers, body, patience, signal }) {
      const data = await agent.request({
        origin: url.origin,
        path: url.pathname + url.search,
        method,
        headers,
        body: body && !Buffer.isBuffer(body) ? toStream('upload', body, signal) : body,
        signal,
        highWaterMark: CHUNK_SIZE,
        headersTimeout: timeout + patience,
        bodyTimeout: timeout,
      });
      data.body.on('error', () => {});
      return { status: data.statusCode, headers: data.headers, body: data.body, close: () => void data.body.destroy() };
    },
    close: () => agent.destroy(),
  };
}
