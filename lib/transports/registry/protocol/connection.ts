// Authorized requests about one repository of one registry.
import { OvermountError } from '../../../common/errors.js';
import { printable } from '../../../common/text.js';
import { canonicalRegistry } from '../../../oci/reference.js';
import { Authorizer } from '../access/auth.js';
import { findCredentials } from '../access/credentials.js';
import type { RegistrySettings } from '../options.js';
import { Http, type Request, type Response } from './http.js';

export interface Endpoint {
  /** With its port, as references spell it. */
  registry: string;
  /** Empty for the registry as a whole. */
  repository: string;
}

export interface Call extends Omit<Request, 'url' | 'secret' | 'elsewhere'> {
  /** Relative to the repository's own URL. */
  url: string | URL;
  /** The statuses that are no error. */
  expect: readonly number[];
  /** Another repository that this request reads. */
  from?: string | undefined;
}

/** One for a token that has expired, and one for when another request's new token does not cover this one. */
const MAX_RENEWALS = 2;
/** These say that there is no HTTPS. A dropped connection does not, and must not lead to sending a password in clear. */
const NO_HTTPS = ['EPROTO', 'ECONNREFUSED', 'ETIMEDOUT'];
/** With these a registry may turn away a stranger, or an expired token, and give no challenge. */
const MUTE_REFUSALS = [400, 401, 403, 404];
const MAX_WARNINGS = 20;
const MAX_WARNING_LENGTH = 1000;

const isChallenge = (response: Response): boolean =>
  [401, 403].includes(response.status) && response.header('www-authenticate') !== undefined;

/** What to ask a host that we were led to, which may know the repository by another name. */
function scopesAt({ pathname }: URL): string[] {
  const [, repository] = /^\/v2\/([\w./-]+)\/(?:manifests|blobs|tags)\//.exec(pathname) ?? [];
  return repository ? [`repository:${repository}:pull`] : [];
}

export class Connection {
  readonly endpoint: Endpoint;
  readonly settings: RegistrySettings;
  readonly #host: string;
  readonly #scopes: string[];
  readonly #http: Http;
  readonly #auth: Authorizer;
  /** By origin. A host that we were led to has its challenge answered, but never with the registry's credentials. */
  readonly #strangers = new Map<string, Authorizer>();
  /** The headers that the registry has accepted. */
  readonly #accepted = new Set<string>();
  readonly #warnings = new Set<string>();
  /** Known once the registry has answered. */
  #scheme: 'https' | 'http' | undefined;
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

  /** Its sockets are closed when the last who retained it lets go. A transfer that others watch may outlive its call. */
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
        (sent.other = await this.#strangers.get(url.origin)?.headerFor(scopesAt(url), call.signal));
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
    // Strangers are held to a lower rate, which is worth a request only to those who have credentials.
    const isLimited = response.status === 429 && (await this.#auth.lookUp(signal));
    if (from !== undefined || !(isLimited || MUTE_REFUSALS.includes(response.status))) return false;
    using door = await this.#send({ method: 'GET', url: '/v2/', signal }, undefined).catch(() => undefined);
    const isOwn = door?.url.origin === response.url.origin;
    return !!door && isOwn && isChallenge(door) && (await this.#auth.renew(door, scopes, undefined, signal));
  }

  async #renewElsewhere(response: Response, refused: string | undefined, { signal }: Call): Promise<boolean> {
    const { url } = response;
    if (!isChallenge(response)) return false;
    const stranger = this.#strangers.get(url.origin) ?? new Authorizer(this.#http, async () => undefined);
    this.#strangers.set(url.origin, stranger);
    return stranger.renew(response, scopesAt(url), refused, signal);
  }

  #passOnWarnings(response: Response): void {
    for (const [, text = ''] of response.header('warning')?.matchAll(/\b299 \S+ "((?:[^"\\]|\\.)*)"/g) ?? []) {
      const words = Buffer.from(text.replace(/\\(.)/g, '$1'), 'latin1').toString();
      this.warn(`${this.endpoint.registry} warns: ${words}`);
    }
  }

  #base(scheme = this.#scheme): URL {
    return new URL(`${scheme}://${this.#host}/v2/${this.endpoint.repository}/`);
  }

  async #send(call: Omit<Request, 'url'> & Pick<Call, 'url'>, authorization: string | undefined): Promise<Response> {
    const over = async (scheme: 'https' | 'http'): Promise<Response> => {
      const base = this.#base(scheme);
      const response = await this.#http.send({
        ...call,
        url: new URL(call.url, base),
        secret: { origin: base.origin, authorization },
      });
      this.#scheme ??= scheme;
      this.#passOnWarnings(response);
      return response;
    };
    if (this.#scheme) return over(this.#scheme);
    return over('https').catch((error) => (NO_HTTPS.includes(error.systemCode) ? over('http') : Promise.reject(error)));
  }
}
