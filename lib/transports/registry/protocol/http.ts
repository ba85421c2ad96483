// Single requests: TLS, proxies, timeouts and redirects. All that the library sends over the network passes through here.
import { OvermountError, throwIfAborted } from '../../../common/errors.js';
import type { Chunks } from '../../../common/source.js';
import { doNotRetry } from '../../transfer/retry.js';
import type { secureContexts } from '../access/certificates.js';
import type { RegistrySettings } from '../options.js';
import { ConnectionPool } from './connection-pool.js';
import { proxyFor } from './proxy.js';
import { Response } from './response.js';
import { basicAuthOf, showUrl } from './url.js';

export { Response, showUrl };

export interface Request {
  method: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  url: URL;
  headers?: Record<string, string>;
  /** A function, so that it can be sent again. Chunks need a `content-length`. */
  body?: () => Buffer | Chunks;
  /** The `Authorization` header and a secret body go to this origin only. */
  secret?: { origin: string; authorization?: string | undefined; body?: boolean };
  /** The `Authorization` header for any other origin that the request is led to. */
  elsewhere?: (url: URL) => Promise<string | undefined>;
  /** Called with each URL before it is requested, and throws if it must not be. */
  check?: (url: URL) => void;
  /** Further milliseconds to wait for the answer. */
  patience?: number;
  signal: AbortSignal | undefined;
}

/** `allowHttp` permits plain HTTP while HTTPS, at a proxy or after a redirect, is still verified. */
type HttpSettings = RegistrySettings & { allowHttp?: boolean };

const MAX_REDIRECTS = 10;

/** The TLS alert with which a server refused, such as "unknown ca". Only OpenSSL's message always names it. */
const alertOf = (error: unknown): string | undefined => /\balert ([a-z ]+)/.exec((error as Error).message)?.[1];

export class Http {
  readonly #host: string;
  readonly #settings: HttpSettings;
  /** By origin, a pool for each client certificate. */
  readonly #pools = new Map<string, Promise<ConnectionPool[]>>();
  /** By origin, the pool that has had a response. */
  readonly #answered = new Map<string, ConnectionPool>();
  #contexts: ReturnType<typeof secureContexts> | undefined;

  /** `host` is the registry's, with its port. */
  constructor(host: string, settings: HttpSettings) {
    this.#host = host;
    this.#settings = settings;
  }

  /** Follows redirects. The caller disposes of the response. */
  async send(request: Request): Promise<Response> {
    let { url, method, body, headers } = request;
    for (let count = 0; count <= MAX_REDIRECTS; count++) {
      request.check?.(url);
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

  /** Whether any request to the origin has had a response. */
  hasAnswered(origin: string): boolean {
    return this.#answered.has(origin);
  }

  async close(): Promise<void> {
    const opened = [...this.#pools.values()];
    this.#pools.clear();
    this.#answered.clear();
    for (const pools of opened) for (const pool of await pools.catch(() => [])) pool.close();
  }

  async #once({ url, method, headers, body, secret, elsewhere, patience = 0, signal }: Request): Promise<Response> {
    throwIfAborted(signal);
    const refuse = (why: string): OvermountError =>
      doNotRetry(new OvermountError('NETWORK_FAILED', `refusing to go on to ${showUrl(url)}: ${why}`));
    const trusted = url.origin === secret?.origin;
    if (url.protocol !== 'https:' && this.#settings.tlsVerify && !this.#settings.allowHttp)
      throw refuse('it is not HTTPS, and TLS verification is on');
    if (secret?.body && body && !trusted) throw refuse('the credentials are not for it');
    const authorization = (trusted ? secret.authorization : await elsewhere?.(url)) ?? basicAuthOf(url);
    if (!this.#pools.has(url.origin)) this.#pools.set(url.origin, this.#open(url));
    const pools = await (this.#pools.get(url.origin) as Promise<ConnectionPool[]>).catch((error) =>
      Promise.reject(doNotRetry(error)),
    );
    throwIfAborted(signal);
    const explain = (error: unknown): unknown => this.#explain(error, url, signal);
    const all = { 'user-agent': 'overmount', ...headers, ...(authorization && { authorization }) };
    // Go presents the client certificate whose issuer the server asks for. Node cannot, so each is tried in turn.
    const accepted = this.#answered.get(url.origin);
    let refusal: unknown;
    for (const pool of accepted ? [accepted] : pools) {
      try {
        const incoming = await pool.request({ method, url, headers: all, body: body?.(), patience, signal });
        this.#answered.set(url.origin, pool);
        return new Response(incoming, url, explain);
      } catch (error) {
        refusal ??= error;
        if (!alertOf(error)) break;
      }
    }
    throw explain(refusal);
  }

  /** As in containers/image, every host is shown the client certificate: the token service often asks for it too. */
  async #open(url: URL): Promise<ConnectionPool[]> {
    const { proxy: given, tlsVerify, stallTimeout: timeout } = this.#settings;
    const settings = { proxy: proxyFor(url, given), rejectUnauthorized: tlsVerify, timeout };
    // TLS is loaded only where it is needed.
    if (url.protocol !== 'https:' && settings.proxy?.protocol !== 'https:') return [new ConnectionPool(settings)];
    this.#contexts ??= import('../access/certificates.js').then((module) =>
      module.secureContexts(this.#host, this.#settings),
    );
    return (await this.#contexts).map((secureContext) => new ConnectionPool({ ...settings, secureContext }));
  }

  /** The client's error is not kept as the cause: it can hold what was sent or received. */
  #explain(error: unknown, url: URL, signal: AbortSignal | undefined): unknown {
    throwIfAborted(signal);
    if (error instanceof OvermountError) return doNotRetry(error);
    const { code = '', message = '', proxy } = error as NodeJS.ErrnoException & { proxy?: string };
    const where = `cannot reach ${showUrl(url)}${proxy ? ` because of the proxy ${proxy}` : ''}`;
    const failure = (reason: string, systemCode = /^E(?!RR_)[A-Z_]+$/.test(code) ? code : undefined): OvermountError =>
      new OvermountError('NETWORK_FAILED', `${where}: ${reason}`, { systemCode });
    if (code === 'CONNECT_TIMEOUT') return failure('connecting timed out', 'ETIMEDOUT');
    if (code === 'STALL_TIMEOUT') return failure(`it stalled for ${this.#settings.stallTimeout} ms`);
    if (code === 'ECONNRESET') return failure('the connection was closed');
    if (code === 'ERR_INVALID_CHAR') return doNotRetry(failure('a header has a character that HTTP forbids'));
    if (code.startsWith('HPE_')) return failure(`the answer is not HTTP (${message})`);
    const alert = alertOf(error);
    if (alert)
      return doNotRetry(
        new OvermountError(
          'NETWORK_FAILED',
          `${where}: it refused TLS (${alert}); it may want a client certificate, from --cert-dir`,
        ),
      );
    if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|^EPROTO$/.test(code)) {
      const advice = proxy ? 'begin its URL with http://' : 'use --tls-verify=false, or tlsVerify: false';
      return doNotRetry(failure(`it does not speak TLS; to allow plain HTTP, ${advice}`, 'EPROTO'));
    }
    if (/CERT|VERIFY_LEAF|GET_ISSUER/.test(code))
      return doNotRetry(
        failure(
          `its certificate is not trusted (${message}); install its CA, or name it with --cert-dir or the option ca`,
        ),
      );
    if (code.startsWith('ERR_SSL')) return doNotRetry(failure(`TLS failed (${code})`));
    // A wrong address is reported at once. A server that has answered before may be restarting.
    const isAbsent =
      ['ECONNREFUSED', 'ENOTFOUND', 'ENETUNREACH', 'EADDRNOTAVAIL'].includes(code) && !this.hasAnswered(url.origin);
    return isAbsent ? doNotRetry(failure(message)) : failure(message || code);
  }
}
