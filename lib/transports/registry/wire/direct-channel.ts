// Requests without a proxy. Node's client and undici both allocate and copy every 64 KiB that arrives, which costs a
// large transfer much of its time and memory. Here a body goes from one reused buffer to its reader.
import { setMaxListeners } from 'node:events';
import type { Socket } from 'node:net';
import { offAbort, onAbort } from '../../../common/errors.js';
import { type Channel, type ChannelSettings, type Incoming, type Outgoing, timedOut } from './channel.js';
import { dial } from './dial.js';
import { readBody, readHead, requestHead } from './http-message.js';
import { Inbox } from './inbox.js';

/** Less than servers commonly keep an idle connection. */
const IDLE_MS = 4000;

interface Line {
  socket: Socket;
  inbox: Inbox;
  idleSince: number;
}

/** Only the time that is spent waiting for the server counts, not that for our own source or reader. */
function within<T>(waiting: Promise<T>, milliseconds: number, socket: Socket): Promise<T> {
  const timer = setTimeout(() => socket.destroy(timedOut('STALL_TIMEOUT')), Math.min(milliseconds, 2 ** 31 - 1));
  return waiting.finally(() => clearTimeout(timer));
}

/** Each chunk is written before the next is asked for, so none is copied. Gives false if the answer came first. */
async function sendRequest(
  socket: Socket,
  outgoing: Outgoing,
  answer: Promise<unknown>,
  timeout: number,
): Promise<boolean> {
  const { body = [], headers } = outgoing;
  let isOver = false;
  const stop = (): boolean => (isOver = true);
  answer.then(stop, stop);
  socket.write(requestHead(outgoing));
  if (Buffer.isBuffer(body)) socket.write(body);
  if (Buffer.isBuffer(body)) return true;
  let left = Number(headers['content-length'] ?? 0);
  for await (const chunk of body) {
    left -= chunk.length;
    if (isOver || left < 0) break;
    await within(new Promise((written) => socket.write(chunk, written)), timeout, socket);
  }
  if (left !== 0 && !isOver) throw new Error('the body does not have the length that was stated');
  return !isOver;
}

/** `release` is called once, when the line is free for another request. Otherwise its socket is destroyed. */
async function exchange(
  { socket, inbox }: Line,
  outgoing: Outgoing,
  timeout: number,
  release: () => void,
): Promise<Incoming> {
  const { method, patience, signal } = outgoing;
  const abort = (): void => void socket.destroy(new Error('aborted'));
  onAbort(signal, abort);
  let [isSent, isOpen] = [false, true];
  const finish = (isClean: boolean): void => {
    offAbort(signal, abort);
    if (isOpen && isClean && isSent && socket.writableLength === 0) release();
    else if (isOpen) socket.destroy();
    isOpen = false;
  };
  const answer = readHead(inbox, method);
  const sending = sendRequest(socket, outgoing, answer, timeout).then((isWhole) => {
    isSent = isWhole;
    return within(answer, timeout + patience, socket);
  });
  const head = await Promise.race([answer, sending]).catch((error) => {
    finish(false);
    throw error;
  });
  let isTouched = false;
  async function* body(): AsyncGenerator<Buffer> {
    isTouched = true;
    yield* readBody(inbox, head, (step) => within(step, timeout, socket));
    finish(head.persists);
  }
  const close = (): void => {
    // A short body that nobody wants need not cost the connection.
    const isAllHere = isOpen && !isTouched && head.length === inbox.queued;
    if (isAllHere && inbox.queued > 0) void inbox.take(inbox.queued);
    finish(isAllHere && head.persists);
  };
  return { status: head.status, headers: head.headers, body: body(), close };
}

export function directChannel(origin: URL, settings: ChannelSettings): Channel {
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const [sockets, idle] = [new Set<Socket>(), [] as Line[]];

  async function lineFor(signal: AbortSignal | undefined): Promise<Line> {
    for (let line = idle.pop(); line; line = idle.pop()) {
      if (!line.inbox.hasEnded && line.inbox.queued === 0 && Date.now() - line.idleSince < IDLE_MS) return line;
      line.socket.destroy();
    }
    const inbox = new Inbox();
    const socket = await dial(origin, settings, inbox, signal ? [closing.signal, signal] : [closing.signal]);
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    return { socket, inbox, idleSince: 0 };
  }

  return {
    async request(outgoing) {
      const line = await lineFor(outgoing.signal);
      if (outgoing.signal?.aborted || closing.signal.aborted) line.socket.destroy();
      return exchange(line, outgoing, settings.timeout, () => idle.push({ ...line, idleSince: Date.now() }));
    },
    close() {
      closing.abort();
      for (const socket of sockets) socket.destroy();
    },
  };
}
