// Makes Node's HTTP parser accept the responses that Go's does, since registries and proxies are tested against Go.
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';

/** Signed URLs and challenges can be long. This also bounds the line before a chunk, and the trailers. */
const MAX_HEAD_BYTES = 2 ** 18;
const LINE_FEED = 10;

/**
 * The lenient parser accepts control characters and a repeated `chunked`. Strictness guards against request smuggling,
 * which needs a server that passes messages on.
 */
export const PARSER_OPTIONS = { insecureHTTPParser: true, maxHeaderSize: MAX_HEAD_BYTES };

/** `trim` would also take the byte 0xA0, which may be part of a UTF-8 character. */
const trimmed = (text: string): string => /[^ \t](?:.*[^ \t])?/s.exec(text)?.[0] ?? '';

/** Mends what even the lenient parser refuses: extra spaces, a name that is no token, and a repeated length. */
function normalizeHead(head: string): string {
  const [status = '', ...fields] = head.replace(/\r?\n[ \t]+/g, ' ').split(/\r?\n/);
  const isChunked = /^transfer-encoding[ \t]*:[ \t]*chunked/im.test(head);
  const lines = new Set<string>();
  for (const field of fields) {
    const [, name, value = ''] = /^([\w!#$%&'*+.^`|~-]+)[ \t]*:(.*)/s.exec(field) ?? [];
    const key = name?.toLowerCase();
    const values = key !== 'content-length' ? [value] : isChunked ? [] : value.split(',');
    if (key) for (const each of values) lines.add(`${key}: ${trimmed(each)}`);
  }
  // Node would ignore the length, and wait for the connection to close.
  lines.delete('transfer-encoding: identity');
  return [status.replace(/ +/, ' '), ...lines, '', ''].join('\r\n');
}

/**
 * Rewrites the next response on its way to the parser. Its head is held back until it is whole. Interim responses,
 * chunk extensions and trailers are dropped.
 */
export function normalizeResponse(socket: Socket, method: string): void {
  const { push } = Duplex.prototype;
  const refuse = (reason: string): boolean => !socket.destroy(new Error(reason));
  let expected: 'head' | 'chunk' | 'trailer' = 'head';
  let [head, line, lineBytes, dataLeft] = ['', '', 0, 0];

  /** Passes `text` on, and all that follows it unchanged. */
  function finish(text: string, rest: Buffer): boolean {
    socket.push = push;
    return socket.push(Buffer.concat([Buffer.from(text, 'latin1'), rest]));
  }

  socket.push = (bytes: Buffer | null): boolean => {
    if (bytes === null) return push.call(socket, null);
    let hasRoom = true;
    for (let start = 0, end = 0; start < bytes.length; start = end) {
      if (dataLeft > 0) {
        end = Math.min(bytes.length, start + dataLeft);
        [dataLeft, lineBytes] = [dataLeft - (end - start), 0];
        hasRoom = push.call(socket, bytes.subarray(start, end));
        continue;
      }
      end = bytes.indexOf(LINE_FEED, start) + 1 || bytes.length;
      lineBytes += end - start;
      if (lineBytes > MAX_HEAD_BYTES) return refuse(`its headers are over ${MAX_HEAD_BYTES} bytes`);
      line += bytes.toString('latin1', start, end);
      if (bytes[end - 1] !== LINE_FEED) break;
      const isBlank = line.trim() === '';
      if (expected === 'chunk') {
        const size = trimmed(line.replace(/[;\r\n].*/s, ''));
        dataLeft = Number.parseInt(size, 16);
        if (dataLeft === 0) expected = 'trailer';
        hasRoom = push.call(socket, Buffer.from(`${size}\r\n`, 'latin1'));
      } else if (expected === 'trailer') {
        if (isBlank) return finish('\r\n', bytes.subarray(end));
      } else if (!isBlank) {
        if (head === '' && !/^HTTP\/\S+ +(?!101)\d/.test(line)) return refuse('the answer is not HTTP');
        head += line;
      } else if (/^$|^\S+ +1/.test(head)) {
        head = '';
      } else {
        head = normalizeHead(head);
        const [, coding] = /^transfer-encoding: (.*)/m.exec(head) ?? [];
        if (!coding || method === 'HEAD' || method === 'CONNECT') return finish(head, bytes.subarray(end));
        if (!/^chunked/i.test(coding)) return refuse('its Transfer-Encoding is not chunked');
        expected = 'chunk';
        hasRoom = push.call(socket, Buffer.from(head, 'latin1'));
      }
      line = '';
    }
    return hasRoom;
  };
}
