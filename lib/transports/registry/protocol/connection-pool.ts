// Requests to one origin, with Node's HTTP client, over connections that are kept alive.
import { Agent, type ClientRequest, type IncomingMessage, type RequestOptions, request } from 'node:http';
import type { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import { setImmediate } from 'node:timers/promises';
import { normalizeError, offAbort, onAbort, throwIfAborted } from '../../../common/errors.js';
import type { Chunks } from '../../../common/source.js';
import { type DialSettings, dial } from './dial.js';
import { normalizeResponse, PARSER_OPTIONS } from './normalize-response.js';
import { forwards } from './proxy.js';
import { basicAuthOf, requestTarget } from './url.js';

export interface Outgoing {
  method: string;
  url: URL;
  headers: Record<string, string>;
  body: Buffer | Chunks | undefined;
  /** Further milliseconds to wait for the response. */
  patience: number;
  signal: AbortSignal | undefined;
}

export interface Incoming {
  status: number;
  headers: IncomingMessage['headers'];
  /** To be read once. */
  body: Chunks;
  close(): void;
}

/** Less than servers commonly keep an idle connection. */
const IDLE_MS = 4000;
/** Reading pauses above this many chunks, each of at most 64 KiB. */
const QUEUED_CHUNKS = 32;

type DialOptions = RequestOptions & { dial(): Promise<Socket> };

/** Each request brings the function that connects for it, so that its signal can end the attempt. */
class DialingAgent extends Agent {
  override createConnection(options: DialOptions, done?: (error: Error | null, socket: Socket) => void): undefined {
    options.dial().then((socket) => done?.(null, socket), done as (error: Error) => void);
  }
}

/** Only time that is spent waiting for the server counts, not time for our own source or reader. */
function within<T>(waiting: Promise<T>, milliseconds: number, stream: ClientRequest | IncomingMessage): Promise<T> {
  const stall = () => stream.destroy(Object.assign(new Error(), { code: 'STALL_TIMEOUT' }));
  const timer = setTimeout(stall, Math.min(milliseconds, 2 ** 31 - 1));
  return waiting.finally(() => clearTimeout(timer));
}

/** A chunk is only lent, so each is written before the next is asked for. Stops once `response` has settled. */
async function sendBody(outgoing: ClientRequest, body: Chunks, response: Promise<unknown>, timeout: number) {
  let [isOver, wake] = [false, (): void => {}];
  const stop = (): void => {
    isOver = true;
    wake();
  };
  response.then(stop, stop);
  let left = Number(outgoing.getHeader('content-length'));
  for await (const chunk of body) {
    // The request stays unfinished, so its connection is not used again while the server still expects the rest.
    if (isOver) return;
    left -= chunk.length;
    if (left < 0) break;
    // Node does not call back if the socket is gone.
    const written = new Promise<void>((resolve) => {
      wake = resolve;
      outgoing.write(chunk, () => resolve());
    });
    await within(written, timeout, outgoing);
  }
  if (left === 0) outgoing.end();
  else if (!isOver) throw new Error('the body does not have the length that was stated');
}

function receive(
  outgoing: ClientRequest,
  message: IncomingMessage,
  timeout: number,
  signal: AbortSignal | undefined,
): Incoming {
  // The stream's own iterator would allocate each chunk once more, and drop what arrived before an error.
  const queue: Buffer[] = [];
  let [hasEnded, wake] = [false, (): void => {}];
  message.on('data', (chunk: Buffer) => {
    if (queue.push(chunk) >= QUEUED_CHUNKS) message.pause();
    wake();
  });
  const ending = finished(message).finally(() => {
    hasEnded = true;
    wake();
  });
  ending.catch(() => {}); // Awaited below, unless the reader stops first.
  // Bytes after the end of a response are an error of the connection only.
  outgoing.on('error', (error) => message.complete || message.destroy(error));

  /** TLS gives 16 KiB at a time, and each chunk has a fixed cost downstream. So all that has arrived is joined. */
  async function* body(): AsyncGenerator<Buffer> {
    for (let joined = Buffer.alloc(0); ; ) {
      if (queue.length === 0 && !hasEnded) await within(new Promise<void>((done) => (wake = done)), timeout, message);
      if (!hasEnded) await setImmediate();
      // When a request is destroyed, Node discards what it holds of the body, and may still end it cleanly.
      throwIfAborted(signal);
      if (queue.length === 0) return await ending;
      const size = queue.reduce((sum, { length }) => sum + length, 0);
      if (size > joined.length) joined = Buffer.allocUnsafeSlow(2 * size);
      queue.splice(0).reduce((at, chunk) => at + chunk.copy(joined, at), 0);
      message.resume();
      yield joined.subarray(0, size);
    }
  }
  function close(): void {
    // A short body that nobody wants need not cost the connection.
    if (message.complete && outgoing.writableEnded) message.removeAllListeners('data').resume();
    else outgoing.destroy();
  }
  return { status: message.statusCode ?? 0, headers: message.headers, body: body(), close };
}

export class ConnectionPool {
  readonly #settings: DialSettings;
  readonly #agent = new DialingAgent({ keepAlive: true, timeout: IDLE_MS });
  readonly #closing = new AbortController();

  /** `settings.timeout` also bounds each silence of the server, which fails with the code `STALL_TIMEOUT`. */
  constructor(settings: DialSettings) {
    this.#settings = settings;
  }

  async request({ method, url, headers, body, patience, signal }: Outgoing): Promise<Incoming> {
    const { proxy, timeout } = this.#settings;
    const isForwarded = proxy && forwards(proxy, url);
    const login = isForwarded && basicAuthOf(proxy);
    const options: DialOptions = {
      ...PARSER_OPTIONS,
      method,
      path: (isForwarded ? url.origin : '') + requestTarget(url),
      headers: { host: url.host, ...headers, ...(login && { 'proxy-authorization': login }) },
      agent: this.#agent,
      dial: () => dial(url, this.#settings, [this.#closing.signal, ...(signal ? [signal] : [])]),
    };
    const outgoing = request(options);
    const abort = (): void => void outgoing.destroy(new Error('aborted'));
    onAbort(signal, abort);
    outgoing.on('close', () => offAbort(signal, abort));
    const response = new Promise<Incoming>((resolve, reject) => {
      outgoing.on('error', reject).on('response', (message) => resolve(receive(outgoing, message, timeout, signal)));
    });
    const send = async (socket: Socket): Promise<void> => {
      normalizeResponse(socket, method);
      if (body === undefined || Buffer.isBuffer(body)) outgoing.end(body);
      else await sendBody(outgoing, body, response, timeout);
      await within(response, timeout + patience, outgoing);
    };
    // An error in reading the body is local, and must not be taken for the network's.
    outgoing.on('socket', (socket) => send(socket).catch((error) => outgoing.destroy(normalizeError(error) as Error)));
    return response;
  }

  close(): void {
    this.#closing.abort();
    this.#agent.destroy();
  }
}
