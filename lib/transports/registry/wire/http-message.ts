// HTTP/1.1's framing (RFC 9112), as a client needs it.
import type { Outgoing } from './channel.js';
import type { Inbox } from './inbox.js';

/** Signed addresses and challenges can be long. This also bounds a chunk's header, and the trailers. */
const MAX_HEAD_BYTES = 2 ** 18;
const LINE_FEED = 10;

export interface Head {
  status: number;
  /** By lower-case name. Those that are repeated are joined. */
  headers: Record<string, string>;
  /** Of the body. It may instead come in chunks, or last until the connection is closed. */
  length: number | 'chunked' | 'all';
  /** Whether the connection may be used again. */
  persists: boolean;
}

const malformed = (what: string): Error => new Error(`the answer is not HTTP: ${what}`);
const cutShort = (): Error => Object.assign(new Error('the connection was closed'), { code: 'ECONNRESET' });

/** A URL has escaped its path already. */
export function requestHead({ method, url, headers, body }: Outgoing): Buffer {
  const length = Buffer.isBuffer(body) ? body.length : method.startsWith('P') ? 0 : undefined;
  const all = { host: url.host, ...(length !== undefined && { 'content-length': `${length}` }), ...headers };
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}`);
  if (!lines.every((line) => /^[\w-]+: [\t -~]*$/.test(line)))
    throw new Error('a header has a character that HTTP forbids');
  return Buffer.from([`${method} ${url.pathname}${url.search} HTTP/1.1`, ...lines, '', ''].join('\r\n'), 'latin1');
}

async function readLine(inbox: Inbox, budget: { bytes: number }): Promise<string> {
  for (let line = ''; ; ) {
    if (budget.bytes <= 0) throw malformed(`its headers are over ${MAX_HEAD_BYTES} bytes`);
    const bytes = await inbox.take(budget.bytes, LINE_FEED);
    if (!bytes) throw cutShort();
    budget.bytes -= bytes.length;
    line += bytes.toString('latin1');
    if (bytes.at(-1) === LINE_FEED) return line.trimEnd();
  }
}

async function readFields(inbox: Inbox, budget: { bytes: number }): Promise<Head['headers']> {
  const fields: Head['headers'] = Object.create(null);
  for (let name = '', line = await readLine(inbox, budget); line !== ''; line = await readLine(inbox, budget)) {
    const colon = line.indexOf(':');
    // Old servers fold a long value over several lines.
    if (name && /^[ \t]/.test(line)) fields[name] += ` ${line.trim()}`;
    else if (colon < 1) throw malformed('a header has no name');
    else {
      name = line.slice(0, colon).trim().toLowerCase();
      fields[name] = (name in fields ? `${fields[name]}, ` : '') + line.slice(colon + 1).trim();
    }
  }
  return fields;
}

function lengthOf(headers: Head['headers']): Head['length'] {
  const coding = headers['transfer-encoding']?.toLowerCase() ?? 'identity';
  if (coding !== 'identity') {
    if (!/^chunked(, chunked)*$/.test(coding)) throw malformed('its Transfer-Encoding is not chunked');
    delete headers['content-length'];
    return 'chunked';
  }
  if (headers['content-length'] === undefined) return 'all';
  const [length = '', another] = new Set(headers['content-length'].split(',').map((each) => each.trim()));
  if (another !== undefined || !/^\d{1,15}$/.test(length)) throw malformed('its Content-Length is not one number');
  headers['content-length'] = length;
  return Number(length);
}

/** Interim answers are passed over. */
export async function readHead(inbox: Inbox, method: string): Promise<Head> {
  for (const budget = { bytes: MAX_HEAD_BYTES }; ; ) {
    const [, minor, code] = /^HTTP\/1\.([01]) ([1-9]\d\d)(?: |$)/.exec(await readLine(inbox, budget)) ?? [];
    if (code === undefined || code === '101') throw malformed('it has no status');
    const [status, headers] = [Number(code), await readFields(inbox, budget)];
    if (status < 200) continue;
    const length = method === 'HEAD' || status === 204 || status === 304 ? 0 : lengthOf(headers);
    return {
      status,
      headers,
      length,
      persists: minor === '1' && length !== 'all' && !/\bclose\b/i.test(headers.connection ?? ''),
    };
  }
}

/** `wait` is put around each wait for the server. */
export async function* readBody(
  inbox: Inbox,
  { length }: Head,
  wait: <T>(step: Promise<T>) => Promise<T>,
): AsyncGenerator<Buffer> {
  const line = () => wait(readLine(inbox, { bytes: MAX_HEAD_BYTES }));
  const nextChunk = async (): Promise<number> => {
    const [, hex] = /^([0-9a-f]{1,13})\s*(?:;|$)/i.exec(await line()) ?? [];
    if (hex === undefined) throw malformed('a chunk has no size');
    const size = Number.parseInt(hex, 16);
    if (size === 0) await wait(readFields(inbox, { bytes: MAX_HEAD_BYTES }));
    return size;
  };
  for (let left = length === 'chunked' ? await nextChunk() : length === 'all' ? Infinity : length; left > 0; ) {
    const bytes = await (inbox.queued > 0 ? inbox.take(left) : wait(inbox.take(left)));
    if (!bytes && length === 'all') return;
    if (!bytes) throw cutShort();
    left -= bytes.length;
    yield bytes;
    if (left > 0 || length !== 'chunked') continue;
    if ((await line()) !== '') throw malformed('a chunk is longer than its size');
    left = await nextChunk();
  }
}
