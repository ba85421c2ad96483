// Requests without a proxy, over Node's own client, which loads in a fraction of the time and memory that undici takes.
import { setMaxListeners } from 'node:events';
import { Agent, type ClientRequest, type IncomingMessage, request } from 'node:http';
import { CHUNK_SIZE, type Chunks } from '../../../common/source.js';
import { type Channel, type ChannelSettings, type Incoming, type Outgoing, timedOut } from './channel.js';
import { dial } from './dial.js';

/** Signed addresses and challenges can outgrow Node's 16 KiB. */
const MAX_HEADER_BYTES = 2 ** 18;
/** Less than servers commonly keep an idle connection. */
const IDLE_MS = 4000;

/** Only the time that is spent waiting for the server counts, not that for our own source or reader. */
async function within<T>(
  waiting: Promise<T>,
  milliseconds: number,
  stream: { destroy(error: Error): unknown },
): Promise<T> {
  const timer = setTimeout(() => stream.destroy(timedOut('STALL_TIMEOUT')), Math.min(milliseconds, 2 ** 31 - 1));
  return waiting.finally(() => clearTimeout(timer));
}

/** What arrives while the reader is busy is joined into one chunk. What came before a failure is still delivered. */
function bodyOf(message: IncomingMessage, timeout: number): Chunks {
  const parts: Buffer[] = [];
  let [queued, ended] = [0, false];
  let failure: unknown;
  let wake = (): void => {};
  message.on('data', (part: Buffer) => {
    parts.push(part);
    queued += part.length;
    if (queued >= CHUNK_SIZE / 2) message.pause();
    wake();
  });
  message.on('error', (error) => (failure = error));
  message.on('close', () => {
    ended = true;
    wake();
  });
  return (async function* () {
    let joined = Buffer.alloc(0);
    while (queued > 0 || !ended) {
      if (queued === 0) await within(new Promise<void>((resolve) => (wake = resolve)), timeout, message);
      const [taken, size] = [parts.splice(0), queued];
      queued = 0;
      message.resume();
      if (taken.length < 2) {
        yield* taken;
        continue;
      }
      if (joined.length < size) joined = Buffer.allocUnsafeSlow(2 * size);
      taken.reduce((at, part) => at + part.copy(joined, at), 0);
      yield joined.subarray(0, size);
    }
    if (failure) throw failure;
  })();
}

/** Each chunk is written before the next is asked for, so none is copied. It stops when the server has answered. */
async function pour(body: Chunks, client: ClientRequest, answer: Promise<unknown>, timeout: number): Promise<void> {
  let isOver = false;
  let wake = (): void => {};
  const stop = (): void => {
    isOver = true;
    wake();
  };
  answer.then(stop, stop);
  for await (const chunk of body) {
    const write = (resolve: () => void): void => {
      wake = resolve;
      client.write(chunk, () => resolve());
    };
    if (!isOver) await within(new Promise<void>(write), timeout, client);
    if (isOver) return;
  }
  client.end();
}

export function directChannel(origin: URL, settings: ChannelSettings): Channel {
  const { timeout } = settings;
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const agent = Object.assign(new Agent({ keepAlive: true, timeout: IDLE_MS }), {
    createConnection(_options: unknown, done: (error: unknown, socket?: unknown) => void): void {
      dial(origin, settings, closing.signal).then((socket) => done(null, socket), done);
    },
  });

  async function send({ method, url, headers, body, patience, signal }: Outgoing): Promise<Incoming> {
    const path = url.pathname + url.search;
    const client = request({
      agent,
      method,
      path,
      headers: { host: url.host, ...headers },
      maxHeaderSize: MAX_HEADER_BYTES,
    });
    let abort = (): void => {};
    const answer = new Promise<[IncomingMessage, Chunks]>((resolve, reject) => {
      const fail = (error: unknown): void => {
        reject(error);
        client.destroy();
      };
      abort = () => fail(signal?.reason);
      client.on('error', fail).on('response', (message) => resolve([message, bodyOf(message, timeout)]));
      // It is over with neither if the server has switched to another protocol.
      client.on('close', () => reject(new Error('the connection was closed')));
      client.on('socket', () => {
        const sent =
          body && !Buffer.isBuffer(body) ? pour(body, client, answer, timeout) : Promise.resolve(client.end(body));
        sent.then(() => within(answer, timeout + patience, client)).catch(fail);
      });
    });
    signal?.addEventListener('abort', abort);
    client.on('close', () => signal?.removeEventListener('abort', abort));
    const [message, chunks] = await answer;
    const close = (): void => void (message.complete && client.writableEnded ? message.resume() : client.destroy());
    return { status: message.statusCode as number, headers: message.headers, body: chunks, close };
  }

  return {
    request: send,
    close() {
      closing.abort();
      agent.destroy();
    },
  };
}
