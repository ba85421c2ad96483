// Answers a registry's challenges: with a password, or with a token from the service that it names.
import { abortable } from '../../../common/errors.js';
import { isObject } from '../../../common/json.js';
import { doNotRetry } from '../../transfer/retry.js';
import type { Credentials } from '../options.js';
import type { Http, Request, Response } from '../protocol/http.js';
import { refusal, violation } from '../protocol/refusal.js';

const MAX_TOKEN_BODY = 2 ** 20;
/** Shorter ones are too likely to be part of an innocent word. */
const MIN_SECRET = 4;

/** The parameters of each scheme of a `WWW-Authenticate`. A quoted value may hold commas. */
function parseChallenges(header: string): Map<string, Map<string, string>> {
  const challenges = new Map<string, Map<string, string>>();
  let parameters = new Map<string, string>();
  for (const [, name = '', quoted, bare] of header.matchAll(/([\w-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?/g)) {
    const value = quoted?.replace(/\\(.)/g, '$1') ?? bare;
    if (value === undefined) parameters = new Map();
    if (value === undefined) challenges.set(name.toLowerCase(), parameters);
    else parameters.set(name.toLowerCase(), value);
  }
  return challenges;
}

export class Authorizer {
  readonly #http: Http;
  readonly #find: (signal: AbortSignal | undefined) => Promise<Credentials | undefined>;
  /** By the scopes that they were asked for. */
  readonly #headers = new Map<string, string>();
  readonly #secrets = new Set<string>();
  #credentials: Credentials | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  /** `find` is called only once the registry asks who we are, and again when it asks anew: a helper's may have expired. */
  constructor(http: Http, find: (signal: AbortSignal | undefined) => Promise<Credentials | undefined>) {
    this.#http = http;
    this.#find = find;
  }

  headerFor(scopes: readonly string[]): string | undefined {
    return this.#headers.get(scopes.join(' '));
  }

  /** Says whether there is now another header to try than `refused`. Requests that were refused together share one. */
  renew(response: Response, scopes: readonly string[], refused: string | undefined, signal: AbortSignal | undefined) {
    const renewed = this.#turn.then(async () => {
      if (this.headerFor(scopes) !== refused) return true;
      const header = await this.#answer(response, scopes, signal);
      if (header) this.#headers.set(scopes.join(' '), header);
      return header !== undefined && header !== refused;
    });
    this.#turn = renewed.catch(() => {});
    return abortable(renewed, signal);
  }

  async hasCredentials(signal: AbortSignal | undefined): Promise<boolean> {
    return (await this.#lookUp(signal)) !== undefined;
  }

  /** The error for a response, free of every secret that has been used. */
  refusal(response: Response): Promise<Error> {
    const secrets = [...this.#secrets].filter(({ length }) => length >= MIN_SECRET).sort((a, b) => b.length - a.length);
    const advice = this.#credentials
      ? 'check the credentials, and that they give access to this repository'
      : 'if the name is right, log in with podman or docker, or give credentials (--creds)';
    return refusal(
      response,
      (text) => secrets.reduce((rest, secret) => rest.replaceAll(secret, '[hidden]'), text),
      advice,
    );
  }

  async #lookUp(signal: AbortSignal | undefined): Promise<Credentials | undefined> {
    this.#credentials = await this.#find(signal).catch((error) => Promise.reject(doNotRetry(error)));
    return this.#credentials;
  }

  #secret(text: string): string {
    this.#secrets.add(text).add(new URLSearchParams({ text }).toString().slice('text='.length));
    return text;
  }

  async #answer(
    response: Response,
    scopes: readonly string[],
    signal: AbortSignal | undefined,
  ): Promise<string | undefined> {
    const challenges = parseChallenges(response.header('www-authenticate') ?? '');
    const credentials = await this.#lookUp(signal);
    const { username, password, identityToken } = (credentials ?? {}) as Record<string, string | undefined>;
    const pair = password === undefined ? undefined : Buffer.from(`${username}:${this.#secret(password)}`);
    const basic = pair && `Basic ${this.#secret(pair.toString('base64'))}`;
    const bearer = challenges.get('bearer');
    if (!bearer) return challenges.has('basic') ? basic : undefined;

    const url = response.resolve(bearer.get('realm'));
    if (!url) throw violation(response, 'asks for a token, but names no service that gives one');
    const service = bearer.get('service');
    const wanted = [...new Set([...scopes, ...(bearer.get('scope')?.split(' ').filter(Boolean) ?? [])])];
    if (identityToken !== undefined) {
      const form = { grant_type: 'refresh_token', refresh_token: this.#secret(identityToken), client_id: 'overmount' };
      const body = Buffer.from(
        `${new URLSearchParams({ ...form, ...(service && { service }), scope: wanted.join(' ') })}`,
      );
      const headers = { 'content-type': 'application/x-www-form-urlencoded' };
      return this.#token({
        method: 'POST',
        url,
        headers,
        body: () => body,
        secret: { origin: url.origin, body: true },
        signal,
      });
    }
    if (service) url.searchParams.set('service', service);
    if (username) url.searchParams.set('account', username);
    for (const scope of wanted) url.searchParams.append('scope', scope);
    return this.#token({ method: 'GET', url, secret: { origin: url.origin, authorization: basic }, signal });
  }

  /** Its lifetime is not read: it is used until the registry refuses it. */
  async #token(request: Request): Promise<string> {
    using response = await this.#http.send(request);
    if (response.status !== 200) throw await this.refusal(response);
    const bytes = await response.bytes(MAX_TOKEN_BODY);
    if (bytes.length > MAX_TOKEN_BODY) throw violation(response, `sent more than ${MAX_TOKEN_BODY} bytes for a token`);
    let document: unknown;
    try {
      document = JSON.parse(bytes.toString());
    } catch {
      // The parser's message would quote the text.
    }
    const token = isObject(document) ? document.token || document.access_token : undefined;
    if (typeof token !== 'string' || !/^[!-~]+$/.test(token)) throw violation(response, 'sent no usable token');
    return `Bearer ${this.#secret(token)}`;
  }
}
