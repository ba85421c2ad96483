// Asks a token service for access.
import { isObject, type JsonObject, parseJson } from '../../../common/json.js';
import type { Http, Request, Response } from '../protocol/http.js';
import { violation } from '../protocol/refusal.js';

const MAX_TOKEN_BODY = 2 ** 20;
/** The spec's, for a token that states none. */
const USUAL_LIFE_S = 60;
const MAX_MARGIN_MS = 10_000;
/** How services that lack OAuth answer a POST: Google's with 404, Artifactory with 401, Azure's with 400. */
const NO_OAUTH = [400, 401, 404, 405];

export interface TokenRequest {
  realm: URL;
  service: string | undefined;
  scopes: readonly string[];
  username: string | undefined;
  password: string | undefined;
  /** The same two, as a header. */
  basic: string | undefined;
  refreshToken: string | undefined;
  signal: AbortSignal | undefined;
}

function asGet({ realm, service, scopes, username, basic, signal }: TokenRequest): Request {
  const url = new URL(realm);
  if (service) url.searchParams.set('service', service);
  if (username) url.searchParams.set('account', username);
  for (const scope of scopes) url.searchParams.append('scope', scope);
  return { method: 'GET', url, secret: { origin: url.origin, authorization: basic }, signal };
}

function asPost({
  realm: url,
  service,
  scopes,
  username = '',
  password = '',
  refreshToken,
  signal,
}: TokenRequest): Request {
  const form = new URLSearchParams(
    refreshToken === undefined
      ? { grant_type: 'password', username, password }
      : { grant_type: 'refresh_token', refresh_token: refreshToken },
  );
  form.set('client_id', 'overmount');
  if (service) form.set('service', service);
  if (scopes.length > 0) form.set('scope', scopes.join(' '));
  const headers = { 'content-type': 'application/x-www-form-urlencoded' };
  return {
    method: 'POST',
    url,
    headers,
    body: () => Buffer.from(`${form}`),
    secret: { origin: url.origin, body: true },
    signal,
  };
}

/** Some services know only GET, and some only OAuth's POST. If both fail, the first answer is the one to report. */
export async function askForToken(http: Pick<Http, 'send'>, request: TokenRequest): Promise<Response> {
  const isOAuth = request.refreshToken !== undefined;
  const first = await http.send(isOAuth ? asPost(request) : asGet(request));
  if (!(isOAuth ? NO_OAUTH : request.basic ? [404, 405] : []).includes(first.status)) return first;
  const second = await http.send(isOAuth ? asGet(request) : asPost(request)).catch(() => undefined);
  const [kept, dropped] = second && second.status < 300 ? [second, first] : [first, second];
  dropped?.[Symbol.dispose]();
  return kept;
}

/** A service may hand out a token from its cache. Its age is judged by the service's clock, since ours may differ. */
function lifeOf({ expires_in, issued_at }: JsonObject, response: Response): number {
  const whole = 1000 * (Number(expires_in) > 0 ? Number(expires_in) : USUAL_LIFE_S);
  const age = Date.parse(response.header('date') ?? '') - Date.parse(`${issued_at}`);
  const left = age > 0 && age < whole ? whole - age : whole;
  return left - Math.min(left / 4, MAX_MARGIN_MS);
}

/** `life` is how many milliseconds it is safe to use. */
export async function readToken(response: Response) {
  const bytes = await response.bytes(MAX_TOKEN_BODY);
  if (bytes.length > MAX_TOKEN_BODY) throw violation(response, `sent more than ${MAX_TOKEN_BODY} bytes for a token`);
  let document: unknown;
  try {
    document = parseJson(bytes, 'the token', 'REGISTRY_REFUSED');
  } catch {
    // The parser's message would quote the text.
  }
  const fields = isObject(document) ? document : {};
  const token = fields.token || fields.access_token;
  if (typeof token !== 'string' || !/^[!-~]+$/.test(token)) throw violation(response, 'sent no usable token');
  const refreshToken =
    typeof fields.refresh_token === 'string' && fields.refresh_token ? fields.refresh_token : undefined;
  return { token, refreshToken, life: lifeOf(fields, response) };
}
