// Single requests: TLS, proxies, timeouts and redirects. Nothing else in the library touches the network.
import type { Readable } from 'node:stream';
import { type Dispatcher, EnvHttpProxyAgent } from 'undici';
import { OvermountError, throwIfAborted } from '../../../common/errors.js';
import { CHUNK_SIZE } from '../../../common/source.js';
import { doNotRetry } from '../../transfer/retry.js';
import { secureContexts } from '../access/certificates.js';
import type { RegistrySettings } from '../options.js';

export interface Request {
  method: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'DELETE';
  url: URL;
  headers?: Record<string, string>;
  /** A function, so that it can be sent again. It needs a `content-length`. */
  body?: () => Buffer | Readable;
  /** The `Authorization` header and a secret body go to this origin only. */
  secret?: { origin: string; authorization?: string | undefined; body?: boolean };
  /** Further milliseconds to wait for the answer. */
  patience?: number;
  signal: AbortSignal | undefined;
}

const MAX_REDIRECTS = 10;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** Without the query and the user, which may be secrets. */
export const showUrl = (url: URL): string => url.origin + url.pathname.slice(0, 300);

export class Response implements Disposable {
  readonly status: number;
  readonly url: URL;
  readonly #data: Dispatcher.ResponseData;
  readonly #explain: (error: unknown) => unknown;

  constructor(data: Dispatcher.ResponseData, url: URL, explain: (error: unknown) => unknown) {
    this.status = data.statusCode;
    this.url = url;
    this.#data = data;
    this.#explain = explain;
    data.body.on('error', () => {});
  }

  header(name: string): string | undefined {
    const value = this.#data.headers[name];
    return Array.isArray(value) ? value.join(', ') : value;
  }

  /** An address that the server gave, which may be relative. Undefined unless it is one of HTTP's. */
  resolve(address: string | undefined): URL | undefined {
    const url = address && URL.canParse(address, this.url.href) ? new URL(address, this.url) : undefined;
    return url && ['http:', 'https:'].includes(url.protocol) ? url : undefined;
  }

  async *chunks(): AsyncGenerator<Buffer> {
    try {
      yield* this.#data.body;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** Stops reading once it has more than `limit` bytes. */
  async bytes(limit: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    let size = 0;
    for await (const chunk of this.chunks()) {
      parts.push(chunk);
      size += chunk.length;
      if (size > limit) break;
    }
    return Buffer.concat(parts);
  }

  [Symbol.dispose](): void {
    this.#data.body.destroy();
  }
}

function proxyUrl(text: string | false | undefined): string {
  if (!text) return '';
  const url = text.includes('://') ? text : `http://${text}`;
  if (URL.canParse(url) && /^(https?|socks5?):/.test(url)) return url;
  throw doNotRetry(new OvermountError('NETWORK_FAILED', 'the proxy is not given as an http, https or socks5 URL'));
}

export class Http {
  readonly #host: string;
  readonly #settings: RegistrySettings;
  readonly #agents = new Map<string, Dispatcher>();
  readonly #answered = new Set<string>();
  #contexts: ReturnType<typeof secureContexts> | undefined;

  /** `host` is the registry's, with its port. */
  constructor(host: string, settings: RegistrySettings) {
    this.#host = host;
    this.#settings = settings;
  }

  /** Follows redirects. The caller disposes of the response. */
  async send(request: Request): Promise<Response> {
    let { url, method, body, headers } = request;
    for (let count = 0; count <= MAX_REDIRECTS; count++) {
      const response = await this.#once({ ...request, url, method, body, headers });
      const next = [301, 302, 303, 307, 308].includes(response.status) && response.resolve(response.header('location'));
      if (!next) return response;
      response[Symbol.dispose]();
      url = next;
      if (response.status === 303 && body) [method, body, headers] = ['GET', undefined, {}];
    }
    throw doNotRetry(
      new OvermountError('NETWORK_FAILED', `${showUrl(request.url)} redirects more than ${MAX_REDIRECTS} times`),
    );
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#agents.values()].map((agent) => agent.destroy()));
    this.#agents.clear();
  }

  async #once({ url, method, headers, body, secret, patience = 0, signal }: Request): Promise<Response> {
    throwIfAborted(signal);
    const refuse = (why: string): OvermountError =>
      doNotRetry(new OvermountError('NETWORK_FAILED', `refusing to go on to ${showUrl(url)}: ${why}`));
    const trusted = url.origin === secret?.origin;
    if (url.protocol !== 'https:' && this.#settings.tlsVerify)
      throw refuse('it is not HTTPS, and TLS verification is on');
    if (secret?.body && body && !trusted) throw refuse('the credentials are not for it');
    const authorization = trusted && secret.authorization ? { authorization: secret.authorization } : {};
    const agent = await this.#agentFor(url).catch((error) => Promise.reject(doNotRetry(error)));
    const explain = (error: unknown): unknown => this.#explain(error, url, signal);
    const data = await agent
      .request({
        origin: url.origin,
        path: url.pathname + url.search,
        method,
        headers: { 'user-agent': 'overmount', ...headers, ...authorization },
        body: body?.(),
        signal,
        highWaterMark: CHUNK_SIZE,
        headersTimeout: this.#settings.stallTimeout + patience,
        bodyTimeout: this.#settings.stallTimeout,
      })
      .catch((error) => Promise.reject(explain(error)));
    this.#answered.add(url.origin);
    return new Response(data, url, explain);
  }

  async #agentFor({ origin, host, hostname, protocol }: URL): Promise<Dispatcher> {
    const { proxy, tlsVerify, stallTimeout: timeout } = this.#settings;
    if (protocol === 'https:') this.#contexts ??= secureContexts(this.#host, this.#settings);
    const contexts = await this.#contexts;
    const known = this.#agents.get(origin);
    if (known) return known;
    const { env } = process;
    const usual = protocol === 'https:' ? env.https_proxy || env.HTTPS_PROXY : env.http_proxy || env.HTTP_PROXY;
    const through = proxyUrl(proxy ?? (LOOPBACK.test(hostname) ? false : usual));
    const isOwn = host === new URL(`https://${this.#host}`).host;
    const tls = { secureContext: isOwn ? contexts?.own : contexts?.other, rejectUnauthorized: tlsVerify, timeout };
    const agent = new EnvHttpProxyAgent({
      httpProxy: through,
      httpsProxy: through,
      noProxy: proxy ? '' : undefined,
      // Proxies commonly refuse a tunnel to any port but HTTPS's.
      proxyTunnel: false,
      connect: tls,
      requestTls: tls,
      proxyTls: { secureContext: contexts?.other, timeout },
    } as EnvHttpProxyAgent.Options);
    this.#agents.set(origin, agent);
    return agent;
  }

  /** undici's error is not kept as the cause: it can hold what was sent or received. */
  #explain(error: unknown, url: URL, signal: AbortSignal | undefined): unknown {
    throwIfAborted(signal);
    if (error instanceof OvermountError) return doNotRetry(error);
    const inner = error instanceof AggregateError ? error.errors[0] : error;
    const { code = '', message = '' } = inner as NodeJS.ErrnoException;
    const failure = (reason: string, systemCode = /^E(?!RR_)[A-Z_]+$/.test(code) ? code : undefined): OvermountError =>
      new OvermountError('NETWORK_FAILED', `cannot reach ${showUrl(url)}: ${reason}`, { systemCode });
    if (code === 'UND_ERR_CONNECT_TIMEOUT') return failure('connecting timed out', 'ETIMEDOUT');
    if (/_TIMEOUT$/.test(code)) return failure(`it stalled for ${this.#settings.stallTimeout} ms`);
    if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|^EPROTO$/.test(code))
      return doNotRetry(
        failure('it does not speak TLS; to allow plain HTTP, use --tls-verify=false, or tlsVerify: false', 'EPROTO'),
      );
    if (/CERT|VERIFY_LEAF|GET_ISSUER|PRX_TLS/.test(code) && !code.includes('ALERT'))
      return doNotRetry(
        failure(`its certificate is not trusted (${message}); name its CA with --cert-dir, or the option ca`),
      );
    if (code.startsWith('ERR_SSL')) return doNotRetry(failure(`TLS failed (${code})`));
    // A wrong address is reported at once. A server that has answered before may be restarting.
    const isAbsent = ['ECONNREFUSED', 'ENOTFOUND', 'ENETUNREACH'].includes(code) && !this.#answered.has(url.origin);
    if (/^Proxy.*\b40[37]\b/.test(message)) return doNotRetry(failure(message, 'ECONNREFUSED'));
    return isAbsent ? doNotRetry(failure(message)) : failure(message || code);
  }
}
