// Authorized requests about one repository of one registry.
import { OvermountError } from '../../../common/errors.js';
import { Authorizer } from '../access/auth.js';
import { findCredentials } from '../access/credentials.js';
import type { RegistrySettings } from '../options.js';
import { Http, type Request, type Response } from './http.js';

export interface Endpoint {
  /** With its port, as references spell it. */
  registry: string;
  repository: string;
}

export interface Call extends Omit<Request, 'url' | 'secret'> {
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

export class Connection {
  readonly endpoint: Endpoint;
  readonly settings: RegistrySettings;
  readonly #host: string;
  readonly #scope: string;
  readonly #http: Http;
  readonly #auth: Authorizer;
  /** Known once the registry has answered. */
  #scheme: 'https' | 'http' | undefined;
  #users = 0;

  constructor(endpoint: Endpoint, access: 'pull' | 'pull,push', settings: RegistrySettings) {
    const { registry, repository } = endpoint;
    this.endpoint = endpoint;
    this.settings = settings;
    this.#host = registry === 'docker.io' ? 'registry-1.docker.io' : registry;
    if (!URL.canParse(`https://${this.#host}`))
      throw new OvermountError('INVALID_NAME', `${registry} is not a valid address`);
    this.#scope = `repository:${repository}:${access}`;
    this.#scheme = settings.tlsVerify ? 'https' : undefined;
    this.#http = new Http(this.#host, settings);
    this.#auth = new Authorizer(
      this.#http,
      async (signal) =>
        settings.credentials ?? findCredentials(registry, repository, settings.authFile, signal, settings.stallTimeout),
    );
  }

  /** Its sockets are closed when the last who retained it lets go. A transfer that others watch may outlive its call. */
  retain(): AsyncDisposable & { close(): Promise<void> } {
    this.#users++;
    const close = async (): Promise<void> => void (--this.#users === 0 && (await this.#http.close()));
    return { close, [Symbol.asyncDispose]: close };
  }

  /** One attempt. The caller disposes of the response. */
  async call(call: Call): Promise<Response> {
    const scopes = call.from === undefined ? [this.#scope] : [this.#scope, `repository:${call.from}:pull`];
    for (let renewals = 0; ; renewals++) {
      const authorization = this.#auth.headerFor(scopes);
      const response = await this.#send(call, authorization);
      if (call.expect.includes(response.status)) return response;
      using _refused = response;
      using asked =
        authorization === undefined && renewals === 0 ? await this.#askAtDoor(response, call.signal) : undefined;
      const challenge = asked ?? response;
      // A host that we were sent to does not get to ask for the registry's credentials.
      const isChallenge =
        challenge.status === 401 && challenge.url.origin === this.#base().origin && renewals < MAX_RENEWALS;
      if (!isChallenge || !(await this.#auth.renew(challenge, scopes, authorization, call.signal)))
        throw await this.#auth.refusal(response);
    }
  }

  /** Some registries turn a stranger away without a challenge, and give one only at /v2/. */
  async #askAtDoor({ status }: Response, signal: AbortSignal | undefined): Promise<Response | undefined> {
    if (![403, 404, 429].includes(status) || !(await this.#auth.hasCredentials(signal))) return undefined;
    return this.#send({ method: 'GET', url: '/v2/', expect: [], signal }, undefined);
  }

  #base(scheme = this.#scheme): URL {
    return new URL(`${scheme}://${this.#host}/v2/${this.endpoint.repository}/`);
  }

  async #send(call: Call, authorization: string | undefined): Promise<Response> {
    const over = async (scheme: 'https' | 'http'): Promise<Response> => {
      const base = this.#base(scheme);
      const response = await this.#http.send({
        ...call,
        url: new URL(call.url, base),
        secret: { origin: base.origin, authorization },
      });
      this.#scheme ??= scheme;
      return response;
    };
    if (this.#scheme) return over(this.#scheme);
    return over('https').catch((error) => (NO_HTTPS.includes(error.systemCode) ? over('http') : Promise.reject(error)));
  }
}
