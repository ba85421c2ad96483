// Authorized requests about one repository of one registry.
import { OvermountError } from '../../../common/errors.js';
import { printable } from '../../../common/text.js';
import { canonicalRegistry } from '../../../oci/reference.js';
import { Authorizer } from '../access/auth.js';
import { findCredentials } from '../access/credentials.js';
import type { RegistrySettings } from '../options.js';
import { checkBlocked } from './blocked.js';
import { Http, type Request, type Response } from './http.js';
import { repositoryOf } from './url.js';

export interface Endpoint {
  /** With its port, as references spell it. */
  registry: string;
  /** Empty for the registry as a whole. */
  repository: string;
}

export interface Call extends Omit<Request, 'url' | 'secret' | 'elsewhere' | 'check'> {
  /** Relative to the repository's own URL. */
  url: string | URL;
  /** The statuses that are no error. */
  expect: readonly number[];
  /** Whether the URL comes from a descriptor's `urls`, and not from the registry. */
  isForeign?: boolean;
  /** Another repository that this request reads. */
  from?: string | undefined;
}

/** One for a token that has expired, and one for when another request's new token does not cover this one. */
const MAX_RENEWALS = 2;
/** These errors show that there is no HTTPS. After any other, plain HTTP must first prove to be a registry. */
const NO_HTTPS = ['EPROTO', 'ECONNREFUSED'];
/** With these a registry may refuse an anonymous request, or an expired token, and give no challenge. */
const UNCHALLENGED_REFUSALS = [400, 401, 403, 404];
const MAX_WARNINGS = 20;
const MAX_WARNING_LENGTH = 1000;

const isChallenge = (response: Response): boolean =>
  [401, 403].includes(response.status) && response.header('www-authenticate') !== undefined;

/** The scopes to ask of a host that we were redirected to, which may know the repository by another name. */
function scopesAt(url: URL): string[] {
  const repository = repositoryOf(url);
  return repository ? [`repository:${repository}:pull`] : [];
}

type Scheme = 'https' | 'http';
type OwnRequest = Omit<Request, 'url'> & Pick<Call, 'url' | 'isForeign'>;

export class Connection {
  readonly endpoint: Endpoint;
  readonly settings: RegistrySettings;
  readonly #host: string;
  readonly #scopes: string[];
  readonly #http: Http;
  readonly #auth: Authorizer;
  /** By origin. A host that we were led to has its challenge answered, but never with the registry's credentials. */
  readonly #otherHosts = new Map<string, Authorizer>();
  /** The headers that the registry has accepted. */
  readonly #accepted = new Set<string>();
  readonly #warnings = new Set<string>();
  /** Known once the registry has answered. */
  #scheme: Scheme | undefined;
  #users = 0;

  constructor(endpoint: Endpoint, access: 'pull' | 'pull,push', settings: RegistrySettings) {
    const { registry, repository } = endpoint;
    this.endpoint = endpoint;
    this.settings = settings;
    this.#host = canonicalRegistry(registry) === 'docker.io' ? 'registry-1.docker.io' : registry;
    if (!URL.canParse(`https://${this.#host}`))
      throw new OvermountError('INVALID_NAME', `${registry} is not a valid address`);
    this.#scopes = repository ? [`repository:${repository}:${access}`] : [];
    this.#scheme = settings.tlsVerify ? 'https' : undefined;
    this.#http = new Http(this.#host, settings);
    this.#auth = new Authorizer(
      this.#http,
      async (signal, onProblem) =>
        settings.credentials ??
        findCredentials(registry, repository, settings.authFile, signal, settings.stallTimeout, {
          helpers: settings.credentialHelpers,
          onProblem,
        }),
    );
  }

  /** Keeps the sockets open until every holder has closed. A shared transfer may outlive the call that began it. */
  retain(): AsyncDisposable & { close(): Promise<void> } {
    this.#users++;
    const close = async (): Promise<void> => void (--this.#users === 0 && (await this.#http.close()));
    return { close, [Symbol.asyncDispose]: close };
  }

  /** `REGISTRY/REPOSITORY`. */
  get location(): string {
    return `${this.endpoint.registry}/${this.endpoint.repository}`;
  }

  /** One attempt. The caller disposes of the response. */
  async call(call: Call): Promise<Response> {
    const scopes = call.from === undefined ? this.#scopes : [...this.#scopes, `repository:${call.from}:pull`];
    for (let renewals = 0; ; renewals++) {
      const sent: { own?: string | undefined; other?: string | undefined } = {};
      sent.own = await this.#auth.headerFor(scopes, call.signal);
      const elsewhere = async (url: URL) =>
        (sent.other = await this.#otherHosts.get(url.origin)?.headerFor(scopesAt(url), call.signal));
      const response = await this.#send({ ...call, elsewhere }, sent.own);
      if (call.expect.includes(response.status)) {
        if (sent.own) this.#accepted.add(sent.own);
        return response;
      }
      using _refused = response;
      const isOwn = response.url.origin === this.#base().origin;
      const renew = () =>
        isOwn ? this.#renew(response, scopes, sent.own, call) : this.#renewElsewhere(response, sent.other, call);
      if (renewals >= MAX_RENEWALS || !(await renew())) throw await this.#auth.refusal(response);
    }
  }

  /** Passes a message on, once. */
  warn(message: string): void {
    if (this.#warnings.has(message) || this.#warnings.size >= MAX_WARNINGS) return;
    this.#warnings.add(message);
    this.settings.onWarning?.(printable(this.#auth.redact(message).slice(0, MAX_WARNING_LENGTH)));
  }

  /** Says whether there is another header to try. */
  async #renew(response: Response, scopes: string[], refused: string | undefined, { signal, from }: Call) {
    if (isChallenge(response)) return this.#auth.renew(response, scopes, refused, signal);
    if (refused !== undefined) {
      // A token that has worked may have been cut short, to which public ECR answers 400.
      const mayHaveExpired = [400, 401, 403].includes(response.status) && this.#accepted.has(refused);
      return mayHaveExpired && this.#auth.renew(undefined, scopes, refused, signal);
    }
    // Anonymous clients get a lower rate limit, so a 429 is worth a login if there are credentials.
    const isLimited = response.status === 429 && (await this.#auth.lookUp(signal));
    if (from !== undefined || !(isLimited || UNCHALLENGED_REFUSALS.includes(response.status))) return false;
    using ping = await this.#send({ method: 'GET', url: '/v2/', signal }, undefined).catch(() => undefined);
    const isOwn = ping?.url.origin === response.url.origin;
    return !!ping && isOwn && isChallenge(ping) && (await this.#auth.renew(ping, scopes, undefined, signal));
  }

  async #renewElsewhere(response: Response, refused: string | undefined, { signal }: Call): Promise<boolean> {
    const { url } = response;
    if (!isChallenge(response)) return false;
    // An image chooses its `urls`, and so their token service.
    const check = (next: URL): void => checkBlocked(this.settings.registryRules, next, url);
    const send = (request: Request) => this.#http.send({ ...request, check });
    const auth = this.#otherHosts.get(url.origin) ?? new Authorizer({ send }, async () => undefined);
    this.#otherHosts.set(url.origin, auth);
    return auth.renew(response, scopesAt(url), refused, signal);
  }

  #reportWarnings(response: Response): void {
    for (const [, text = ''] of response.header('warning')?.matchAll(/\b299 \S+ "((?:[^"\\]|\\.)*)"/g) ?? []) {
      const words = Buffer.from(text.replace(/\\(.)/g, '$1'), 'latin1').toString();
      this.warn(`${this.endpoint.registry} warns: ${words}`);
    }
  }

  #base(scheme = this.#scheme): URL {
    return new URL(`${scheme}://${this.#host}/v2/${this.endpoint.repository}/`);
  }

  async #send(call: OwnRequest, authorization: string | undefined): Promise<Response> {
    const response = await (this.#scheme ? this.#sendOver(this.#scheme, call, authorization) : this.#sendFirst(call));
    this.#reportWarnings(response);
    return response;
  }

  #sendOver(scheme: Scheme, call: OwnRequest, authorization?: string): Promise<Response> {
    const base = this.#base(scheme);
    return this.#http.send({
      ...call,
      url: typeof call.url === 'string' ? new URL(call.url, base) : call.url,
      secret: { origin: base.origin, authorization },
      check: (url) => checkBlocked(this.settings.registryRules, url, call.isForeign ? undefined : base),
    });
  }

  /**
   * Without TLS verification, the first request chooses the scheme. containers/image uses HTTP if `/v2/` over HTTPS
   * fails in any way, and over HTTP does not. We choose alike, but ping only when the request itself leaves a doubt.
   */
  async #sendFirst(call: OwnRequest): Promise<Response> {
    const over = async (scheme: Scheme): Promise<Response> => {
      const response = await this.#sendOver(scheme, call);
      this.#scheme ??= scheme;
      return response;
    };
    const ping = async (scheme: Scheme): Promise<boolean> => {
      const request = { method: 'GET', url: '/v2/', signal: call.signal } as const;
      using response = await this.#sendOver(scheme, request).catch(() => undefined);
      return response?.status === 200 || response?.status === 401;
    };
    const isOnlyHttp = async (): Promise<boolean> => !(await ping('https')) && ping('http');
    let response: Response;
    try {
      response = await this.#sendOver('https', call);
    } catch (error) {
      const { code, systemCode = '' } = error as OvermountError;
      if (code !== 'NETWORK_FAILED') throw error;
      // After a redirect, the error is about another host.
      const cause = this.#http.hasAnswered(this.#base('https').origin) ? '' : systemCode;
      if (NO_HTTPS.includes(cause) || (await (cause === 'ETIMEDOUT' ? ping('http') : isOnlyHttp())))
        return over('http');
      throw error;
    }
    if (response.status >= 300 && response.status !== 401 && (await isOnlyHttp())) {
      response[Symbol.dispose]();
      return over('http');
    }
    this.#scheme ??= 'https';
    return response;
  }
}
