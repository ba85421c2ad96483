// Turns an answer that is no success into an error.
import { OvermountError } from '../../../common/errors.js';
import { isObject, parseJson } from '../../../common/json.js';
import { doNotRetry } from '../../transfer/retry.js';
import type { Response } from './response.js';
import { showUrl } from './url.js';

const MAX_ERROR_BODY = 2 ** 16;
const MAX_EXCERPT = 200;
/** For answers without a body, such as those to HEAD. */
const IMPLIED_CODES: Record<number, string> = { 401: 'UNAUTHORIZED', 403: 'DENIED', 429: 'TOOMANYREQUESTS' };
/** 499 is nginx's, and those from 520 are Cloudflare's. */
const PASSING = [408, 429, 499, 500, 502, 503, 504, 520, 521, 522, 523, 524];

function firstError(body: Buffer): { code?: string; message: string } {
  let document: unknown;
  try {
    document = parseJson(body, 'the error', 'REGISTRY_REFUSED');
  } catch {
    return { message: `${body}`.replace(/<(style|script)\b[^<]*|<[^<>]*>/gi, ' ') };
  }
  const { errors, error, error_description, details, message } = isObject(document)
    ? document
    : ({} as Record<string, unknown>);
  const [first] = Array.isArray(errors) ? errors : [];
  const own = isObject(first) ? first : { code: error, message: error_description ?? details ?? message };
  const code = typeof own.code === 'string' && /^[\w.-]{1,64}$/.test(own.code) ? own.code : undefined;
  return { code, message: typeof own.message === 'string' ? own.message : '' };
}

/** In seconds, from a number or a date. */
function retryAfterOf(header: string | undefined): number | undefined {
  const seconds = /^\d+$/.test(header ?? '') ? Number(header) : (Date.parse(header ?? '') - Date.now()) / 1000;
  return Number.isNaN(seconds) ? undefined : Math.max(0, Math.ceil(seconds));
}

/** `redact` takes out the secrets that a server may have echoed. `advice` is for a refusal of access. */
export async function refusal(
  response: Response,
  redact: (text: string) => string,
  advice: string,
): Promise<OvermountError> {
  const { status, url } = response;
  const body = await response
    .bytes(MAX_ERROR_BODY)
    .catch((error) => (error.code === 'ABORTED' ? Promise.reject(error) : Buffer.alloc(0)));
  const { code, message } = firstError(body.subarray(0, MAX_ERROR_BODY));
  const registryCode = code === undefined ? IMPLIED_CODES[status] : redact(code);
  const words = redact(message).replace(/\s+/g, ' ').trim();
  const excerpt = words.length > MAX_EXCERPT ? `${words.slice(0, MAX_EXCERPT)}…` : words;
  const retryAfter = retryAfterOf(response.header('retry-after'));
  const parts = [
    `${showUrl(url)} answered ${status}${registryCode ? ` ${registryCode}` : ''}${excerpt ? `: ${excerpt}` : ''}`,
  ];
  if (retryAfter) parts.push(`try again in ${retryAfter} s`);
  if (status === 401 || status === 403 || code === 'DENIED') parts.push(advice);
  const error = new OvermountError('REGISTRY_REFUSED', parts.join('; '), { status, registryCode, retryAfter });
  return PASSING.includes(status) || code === 'BLOB_UPLOAD_UNKNOWN' ? error : doNotRetry(error);
}

/** The server has broken the protocol, and would again. */
export function violation(response: Response, problem: string): OvermountError {
  return doNotRetry(
    new OvermountError('REGISTRY_REFUSED', `${showUrl(response.url)} ${problem}`, { status: response.status }),
  );
}

/** Whether a failure may mean that the registry does not take this kind of manifest. */
export function isFormatRefused(error: unknown): boolean {
  const { code, status, registryCode = '' } = error as OvermountError;
  const isAboutForm = ['', 'MANIFEST_INVALID', 'TAG_INVALID', 'UNSUPPORTED'].includes(registryCode);
  return code === 'REGISTRY_REFUSED' && (status === 415 || ([400, 405].includes(status ?? 0) && isAboutForm));
}
