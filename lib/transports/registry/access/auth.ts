// Answers one host's challenges: with a password, or with a token from the service that it names.
import { abortable } from '../../../common/errors.js';
import { doNotRetry } from '../../transfer/retry.js';
import type { Http, Response } from '../protocol/http.js';
import { refusal, violation } from '../protocol/refusal.js';
import { parseChallenges } from './challenge.js';
import type { Secrets } from './credential-helper.js';
import { askForToken, readToken } from './token.js';

/** Shorter ones are too likely to be part of an innocent word. */
const MIN_SECRET = 4;

type Signal = AbortSignal | undefined;
/** `onProblem` is told of a credential helper that did not work. */
type Finder = (signal: Signal, onProblem: (error: Error) => void) => Promise<Secrets | undefined>;

interface Grant {
  header: string;
  /** By `Date.now`, which goes on while the machine sleeps. */
  expires: number;
  /** What it was the answer to, and so how to get the next one. */
  challenge: Response;
}

export class Authorizer {
  readonly #http: Pick<Http, 'send'>;
  readonly #find: Finder;
  /** By the scopes that they were asked for. */
  readonly #grants = new Map<string, Grant>();
  readonly #secrets = new Set<string>();
  /** What a token service has given in exchange for each refresh token. */
  readonly #successors = new Map<string, string>();
  #credentials: Secrets | undefined;
  #problem: Error | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  /** `find` is called only once the host asks who we are, and again when it asks anew: a helper's may have expired. */
  constructor(http: Pick<Http, 'send'>, find: Finder) {
    this.#http = http;
    this.#find = find;
  }

  /** A token is renewed before it expires, since not every registry answers an expired one with a challenge. */
  async headerFor(scopes: readonly string[], signal: Signal): Promise<string | undefined> {
    const grant = this.#grants.get(scopes.join(' '));
    if (grant && Date.now() >= grant.expires) await this.#replace(grant, grant.challenge, scopes, signal);
    return this.#grants.get(scopes.join(' '))?.header;
  }

  /** Says whether there is now another header to try than `refused`. Without a challenge, the last one is answered. */
  async renew(challenge: Response | undefined, scopes: readonly string[], refused: string | undefined, signal: Signal) {
    const grant = this.#grants.get(scopes.join(' '));
    const question = challenge ?? grant?.challenge;
    if (question && grant?.header === refused) await this.#replace(grant, question, scopes, signal);
    return this.#grants.get(scopes.join(' '))?.header !== refused;
  }

  async lookUp(signal: Signal): Promise<Secrets | undefined> {
    const onProblem = (error: Error): void => {
      this.#problem ??= error;
    };
    this.#credentials = await this.#find(signal, onProblem).catch((error) => Promise.reject(doNotRetry(error)));
    return this.#credentials;
  }

  /** Takes out every secret that has been used. */
  readonly redact = (text: string): string =>
    [...this.#secrets]
      .filter(({ length }) => length >= MIN_SECRET)
      .sort((a, b) => b.length - a.length)
      .reduce((rest, secret) => rest.replaceAll(secret, '[hidden]'), text);

  /** The error for a response. */
  refusal(response: Response): Promise<Error> {
    if (this.#credentials)
      return refusal(response, this.redact, 'check the credentials, and that they give access to this repository');
    const advice = 'if the name is right, log in (overmount login), or give credentials (--creds)';
    return refusal(
      response,
      this.redact,
      this.#problem ? `no credentials were sent: ${this.#problem.message}` : advice,
    );
  }

  /** Requests that need a new grant together share one. */
  #replace(old: Grant | undefined, challenge: Response, scopes: readonly string[], signal: Signal): Promise<void> {
    const replaced = this.#turn.then(async () => {
      if (this.#grants.get(scopes.join(' ')) !== old) return;
      const grant = await this.#answer(challenge, scopes, signal);
      if (grant) this.#grants.set(scopes.join(' '), { ...grant, challenge });
    });
    this.#turn = replaced.catch(() => {});
    return abortable(replaced, signal);
  }

  #secret(text: string): string {
    this.#secrets.add(text).add(new URLSearchParams({ text }).toString().slice('text='.length));
    return text;
  }

  async #answer(
    challenge: Response,
    scopes: readonly string[],
    signal: Signal,
  ): Promise<Omit<Grant, 'challenge'> | undefined> {
    const challenges = parseChallenges(challenge.header('www-authenticate'));
    const credentials = (await this.lookUp(signal)) ?? {};
    const { identityToken, registryToken, username = identityToken && '<token>' } = credentials;
    if (registryToken) return { header: `Bearer ${this.#secret(registryToken)}`, expires: Infinity };
    const refreshToken = identityToken && this.#secret(this.#successors.get(identityToken) ?? identityToken);
    const password = credentials.password || (identityToken ?? credentials.password);
    const pair = password === undefined ? undefined : Buffer.from(`${username}:${this.#secret(password)}`);
    const basic = pair && `Basic ${this.#secret(pair.toString('base64'))}`;
    const bearer = challenges.get('bearer');
    const realm = challenge.resolve(bearer?.get('realm'));
    if (!realm && challenges.has('basic')) return basic ? { header: basic, expires: Infinity } : undefined;
    if (!bearer) return undefined;
    if (!realm) throw violation(challenge, 'asks for a token, but names no service that gives one');

    const named = bearer.get('scope')?.split(' ').filter(Boolean) ?? [];
    // Some services read only the first scope, so one that was found lacking goes first.
    const isLacking = bearer.get('error') === 'insufficient_scope';
    const wanted = [...new Set(isLacking ? [...named, ...scopes] : [...scopes, ...named])];
    const [asked, service] = [Date.now(), bearer.get('service')];
    const request = { realm, service, scopes: wanted, username, password, basic, refreshToken, signal };
    using response = await askForToken(this.#http, request);
    if (response.status >= 300) throw await this.refusal(response);
    const given = await readToken(response);
    if (identityToken && given.refreshToken) this.#successors.set(identityToken, given.refreshToken);
    return { header: `Bearer ${this.#secret(given.token)}`, expires: asked + given.life };
  }
}
