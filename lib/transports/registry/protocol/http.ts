// Single requests: TLS, proxies, timeouts and redirects. All that the library sends over the network passes through here.
import { isError, OvermountError, throwIfAborted } from '../../../common/errors.js';
import type { Chunks } from '../../../common/source.js';
import { doNotRetry } from '../../transfer/retry.js';
import type { secureContexts } from '../access/certificates.js';
import type { RegistrySettings } from '../options.js';
import type { Channel } from '../wire/channel.js';
import { directChannel } from '../wire/direct-channel.js';
import { proxyFor } from '../wire/proxy-choice.js';
import { Response, showUrl } from './response.js';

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
  /** Further milliseconds to wait for the answer. */
  patience?: number;
  signal: AbortSignal | undefined;
}

const MAX_REDIRECTS = 10;

export class Http {
  readonly #host: string;
  readonly #settings: RegistrySettings;
  readonly #channels = new Map<string, Promise<Channel>>();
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
    const channels = [...this.#channels.values()];
    this.#channels.clear();
    await Promise.allSettled(channels.map(async (channel) => (await channel).close()));
  }

  async #once({ url, method, headers, body, secret, elsewhere, patience = 0, signal }: Request): Promise<Response> {
    throwIfAborted(signal);
    const refuse = (why: string): OvermountError =>
      doNotRetry(new OvermountError('NETWORK_FAILED', `refusing to go on to ${showUrl(url)}: ${why}`));
    const trusted = url.origin === secret?.origin;
    if (url.protocol !== 'https:' && this.#settings.tlsVerify)
      throw refuse('it is not HTTPS, and TLS verification is on');
    if (secret?.body && body && !trusted) throw refuse('the credentials are not for it');
    const authorization = trusted ? secret.authorization : await elsewhere?.(url);
    if (!this.#channels.has(url.origin)) this.#channels.set(url.origin, this.#open(url));
    const channel = await (this.#channels.get(url.origin) as Promise<Channel>).catch((error) =>
      Promise.reject(doNotRetry(error)),
    );
    throwIfAborted(signal);
    const explain = (error: unknown): unknown => this.#explain(error, url, signal);
    const all = { 'user-agent': 'overmount', ...headers, ...(authorization && { authorization }) };
    const incoming = await channel
      .request({ method, url, headers: all, body: body?.(), patience, signal })
      .catch((error) => Promise.reject(explain(error)));
    this.#answered.add(url.origin);
    return new Response(incoming, url, explain);
  }

  /** TLS and undici are loaded only where they are needed. */
  async #open(url: URL): Promise<Channel> {
    const { proxy: given, tlsVerify, stallTimeout: timeout } = this.#settings;
    const proxy = proxyFor(url, given);
    const isSecureProxy = proxy?.startsWith('https:') ?? false;
    if (url.protocol === 'https:' || isSecureProxy) {
      const settings = { ...this.#settings, tlsVerify: tlsVerify || isSecureProxy };
      this.#contexts ??= import('../access/certificates.js').then((module) =>
        module.secureContexts(this.#host, settings),
      );
    }
    const contexts = await this.#contexts;
    const isOwn = url.host === new URL(`https://${this.#host}`).host;
    const settings = { secureContext: isOwn ? contexts?.own : contexts?.other, rejectUnauthorized: tlsVerify, timeout };
    if (!proxy) return directChannel(url, settings);
    return (await import('../wire/proxy-channel.js')).proxyChannel(proxy, settings, contexts?.other);
  }

  /** The client's error is not kept as the cause: it can hold what was sent or received. */
  #explain(error: unknown, url: URL, signal: AbortSignal | undefined): unknown {
    throwIfAborted(signal);
    if (error instanceof OvermountError) return doNotRetry(error);
    const inner = (isError(error) && (error as Partial<AggregateError>).errors?.[0]) || error;
    const { code = '', message = '' } = inner as NodeJS.ErrnoException;
    const failure = (reason: string, systemCode = /^E(?!RR_)[A-Z_]+$/.test(code) ? code : undefined): OvermountError =>
      new OvermountError('NETWORK_FAILED', `cannot reach ${showUrl(url)}: ${reason}`, { systemCode });
    if (code.endsWith('CONNECT_TIMEOUT')) return failure('connecting timed out', 'ETIMEDOUT');
    if (/_TIMEOUT$/.test(code)) return failure(`it stalled for ${this.#settings.stallTimeout} ms`);
    if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|^EPROTO$/.test(code))
      return doNotRetry(
        failure('it does not speak TLS; to allow plain HTTP, use --tls-verify=false, or tlsVerify: false', 'EPROTO'),
      );
    if (/CERT|VERIFY_LEAF|GET_ISSUER|PRX_TLS/.test(code) && !code.includes('ALERT'))
      return doNotRetry(
        failure(
          `its certificate is not trusted (${message}); install its CA, or name it with --cert-dir or the option ca`,
        ),
      );
    if (code.startsWith('ERR_SSL')) return doNotRetry(failure(`TLS failed (${code})`));
    // A wrong address is reported at once. A server that has answered before may be restarting.
    const isAbsent =
      ['ECONNREFUSED', 'ENOTFOUND', 'ENETUNREACH', 'EADDRNOTAVAIL'].includes(code) && !this.#answered.has(url.origin);
    if (/^Proxy.*\b40[37]\b/.test(message)) return doNotRetry(failure(message, 'ECONNREFUSED'));
    return isAbsent ? doNotRetry(failure(message)) : failure(message || code);
  }
}
