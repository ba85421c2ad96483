// Makes Node's HTTP parser accept the responses that Go's does, since registries and proxies are tested against Go.
import type { Socket } from 'node:net';

/** Signed URLs and challenges can be long. */
const MAX_HEAD_BYTES = 2 ** 18;
const LINE_FEED = 10;

/**
 * The lenient parser accepts padded chunk sizes, folded headers and control characters. Strictness guards against
 * request smuggling, which needs a server that passes messages on.
 */
export const PARSER_OPTIONS = { insecureHTTPParser: true, maxHeaderSize: MAX_HEAD_BYTES };

/** `trim` would also take the byte 0xA0, which may be part of a UTF-8 character. */
const trimmed = (text: string): string => /[^ \t](?:.*[^ \t])?/s.exec(text)?.[0] ?? '';

/** Mends what even the lenient parser refuses: extra spaces, a name that is no token, and a repeated header. */
function normalized(head: string): string {
  const [status = '', ...fields] = head.split(/\r?\n(?![ \t])/);
  const isChunked = /^transfer-encoding:[ \t]*chunked/im.test(head);
  const lines = new Set<string>();
  for (const field of fields) {
    const [, name, value = ''] = /^([\w!#$%&'*+.^`|~-]+)[ \t]*:(.*)/s.exec(field) ?? [];
    const key = name?.toLowerCase();
    if (key && !(isChunked && key === 'content-length')) lines.add(`${key}: ${trimmed(value)}`);
  }
  return [status.replace(/ +/, ' '), ...lines, '', ''].join('\r\n');
}

/** Holds the next response back until its head is whole, and passes it on normalized. Interim responses are dropped. */
export function normalizeHead(socket: Socket): void {
  const { push } = socket;
  const refuse = (reason: string): boolean => {
    socket.destroy(new Error(reason));
    return false;
  };
  let [head, line, size] = ['', '', 0];
  socket.push = (chunk: Buffer | null): boolean => {
    if (chunk === null) return push.call(socket, null);
    for (let start = 0, end = 0; start < chunk.length && size <= MAX_HEAD_BYTES; start = end) {
      end = chunk.indexOf('\n', start) + 1 || chunk.length;
      line += chunk.toString('latin1', start, end);
      size += end - start;
      if (chunk[end - 1] !== LINE_FEED) break;
      if (head === '' && !/^HTTP\/\S+ +(?!101)\d|^\s+$/.test(line)) return refuse('the answer is not HTTP');
      if (line.length > 2 || line.trim() !== '') head += line;
      else if (/^\S+ +1/.test(head)) head = '';
      else if (head !== '') {
        socket.push = push;
        return socket.push(Buffer.concat([Buffer.from(normalized(head), 'latin1'), chunk.subarray(end)]));
      }
      line = '';
    }
    return size <= MAX_HEAD_BYTES || refuse(`its headers are over ${MAX_HEAD_BYTES} bytes`);
  };
}
