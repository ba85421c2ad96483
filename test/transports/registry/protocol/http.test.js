// HTTP as servers really frame it, byte for byte.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { resolveSettings } from '../../../../dist/transports/registry/options.js';
import { Http } from '../../../../dist/transports/registry/protocol/http.js';
import { makeCertificate } from '../../../support/docker-registry.js';
import { answer, basic, fakeRegistry, LOCAL, listen } from '../../../support/fake-registry.js';
import { fails, needs, tempDir } from '../../../support/system.js';

function clientOf(origin) {
  const http = new Http(new URL(origin).host, resolveSettings(LOCAL));
  onTestFinished(() => http.close());
  return (rest) => http.send({ method: 'GET', url: new URL(origin), ...rest });
}

/** Answers each request with `text`, in pieces of three bytes if it is short. */
async function serving(text, { hangUp = false } = {}) {
  const connections = [];
  const server = createServer({ noDelay: true }, (socket) => {
    connections.push(socket.on('error', () => {}));
    socket.on('data', async () => {
      for (const piece of text.length < 200 ? text.match(/.{1,3}/gs) : [text]) await setImmediate(socket.write(piece));
      if (hangUp) socket.end();
    });
  });
  const send = clientOf(`http://${await listen(server)}`);
  const get = async (rest) => `${await (await send(rest)).bytes(100)}`;
  return { get, connections };
}

const OK = 'HTTP/1.1 200 OK\r\n';
const CHUNKED = `${OK}Transfer-Encoding: Chunked\r\n`;

test.each([
  ['a length that is repeated', `${OK}Content-Length: 5\r\ncontent-length: 5\r\n\r\nhello`, 1],
  [
    'chunks with extensions and trailers',
    `${CHUNKED}Content-Length: 1\r\n\r\n2;a=b\r\nhe\r\n03\r\nllo\r\n0\r\nX: y\r\n\r\n`,
    1,
  ],
  [
    'interim answers, bare line feeds and folds',
    'HTTP/1.1 100 Continue\n\nHTTP/1.1 200\nX: a\n b\nContent-Length:5\n\nhello',
    1,
  ],
  ['padded chunk sizes', `${CHUNKED}\r\n0000000000000002 \r\nhe\r\n3\t\r\nllo\r\n00\r\n\r\n`, 1],
  ['spaces in chunk extensions', `${CHUNKED}\r\n2; a = b/c \r\nhe\r\n3;\r\nllo\r\n0; z\r\nX Y : z\r\n\r\n`, 1],
  ['chunks with bare line feeds', `${CHUNKED}\n5\nhello\n0\n\n`, 1],
  [
    'the coding identity, and a list of lengths',
    `${OK}Transfer-Encoding: identity\r\nContent-Length: 5, 5\r\n\r\nhello`,
    1,
  ],
  ['odd spaces and characters', 'HTTP/1.1  200 OK\r\nX Y: z\r\nZ : \x01\r\nContent-Length: 5\t\r\n\r\nhello', 1],
  ['Connection: close', `${OK}Connection: close\r\nContent-Length: 5\r\n\r\nhello`, 2],
  [
    'bytes after its end',
    `${OK}X: ${'x'.repeat(200)}\r\nContent-Length: 5\r\n\r\nhello${OK}Content-Length: 4\r\n\r\nevil`,
    2,
  ],
  ['no length', 'HTTP/1.0 200 OK\r\n\r\nhello', 2, { hangUp: true }],
])('an answer with %s is read', async (_name, text, count, manner = {}) => {
  const { get, connections } = await serving(text, manner);
  expect([await get(), await get(), connections.length]).toEqual(['hello', 'hello', count]);
});

test.each([
  ['two lengths', `${OK}Content-Length: 5\r\nContent-Length: 6\r\n\r\nhello!`, 'Duplicate Content-Length'],
  ['a negative length', `${OK}Content-Length: -1\r\n\r\n`, 'Invalid character in Content-Length'],
  ['a body that is cut short', `${OK}Content-Length: 6\r\n\r\nhello`, 'was closed'],
  ['no last chunk', `${CHUNKED}\r\n2\r\nhe\r\n`, 'was closed'],
  ['a chunk that is too long', `${CHUNKED}\r\n2\r\nhello\r\n0\r\n\r\n`, 'chunk size'],
  ['an endless chunk extension', `${CHUNKED}\r\n2;${'x'.repeat(300_000)}`, 'over 262144 bytes'],
  ['a coding that was not asked for', `${OK}Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n`, 'is not chunked'],
  ['endless headers', OK + 'X: y\r\n'.repeat(50_000), 'over 262144 bytes'],
  ['another protocol', 'HTTP/1.1 101 Switching\r\n\r\n', 'not HTTP'],
])('an answer with %s is refused', async (_name, text, message) => {
  await fails((await serving(text, { hangUp: true })).get(), 'NETWORK_FAILED', message);
});

test('a value does not become a header', async () => {
  await fails((await serving(OK)).get({ headers: { accept: 'a\r\nx: y' } }), 'NETWORK_FAILED', 'HTTP forbids');
});

test.each(['/a/%2e%2E/b%2f|^{c}\\d?name=UTF-8\'\'a&b="<%7e>"+', '/a//b?', '/?a=%zz'])(
  'a redirect to %s is followed byte for byte',
  async (target) => {
    const server = await fakeRegistry();
    for (const location of [target, `${server.origin}${target}#fragment`])
      server.on(/./, (_, response) => answer(response, 307, '', { location }), 1);
    await clientOf(server.origin)();
    expect(server.log.map(({ url }) => url)).toEqual(['/', target, target]);
  },
);

test("a redirect's dots are resolved, its other bytes are escaped, and its user logs in", async () => {
  const [server, other] = [await fakeRegistry(), await fakeRegistry()];
  const location = `http://ann:p%40ss@${other.host}/a/../b c\xc3\xa0`;
  server.on(/./, (_, response) => response.writeHead(302, { location }).end());
  await clientOf(server.origin)();
  expect(other.log).toMatchObject([{ url: '/b%20c%C3%A0', headers: { authorization: basic('ann:p@ss') } }]);
});

test('a response that nobody reads does not cost the connection', async () => {
  const server = await fakeRegistry();
  const [send, ports] = [clientOf(server.origin), new Set()];
  server.on(/./, ({ socket }, response) => ports.add(socket.remotePort) && answer(response, 401, 'who?'));
  for (let count = 0; count < 3; count++) (await send())[Symbol.dispose]();
  expect(ports.size).toBe(1);
});

test('a request that is answered before its last chunk does not spoil the next', async () => {
  const server = await fakeRegistry();
  server.on(/./, ({ method }, response) => answer(response, method === 'PUT' ? 401 : 200));
  const send = clientOf(server.origin);
  async function* body() {
    yield Buffer.alloc(1000);
    await refused;
    yield Buffer.alloc(1000);
  }
  const refused = send({ method: 'PUT', headers: { 'content-length': '2000' }, body });
  await (await refused).bytes(100);
  await setTimeout(20);
  (await refused)[Symbol.dispose]();
  expect((await send({ signal: AbortSignal.timeout(10_000) })).status).toBe(200);
});

test('a server without secure renegotiation gets past its hello', async () => {
  // A TLS 1.2 ServerHello that has no extensions, and then the alert "access denied".
  const hello = `160303002a020000260303${'07'.repeat(32)}00c02f00`;
  const server = createServer((socket) => socket.once('data', () => socket.write(`${hello}15030300020231`, 'hex')));
  await fails(clientOf(`https://${await listen(server)}`)(), 'NETWORK_FAILED', 'refused TLS (access denied)');
});

describe('a chunk', () => {
  needs('openssl');

  test.each([
    [false, false],
    [true, false],
    [false, true],
  ])('is not overwritten while its reader is slow (TLS: %s, chunked: %s)', async (isSecure, isChunked) => {
    const { certificate, key } = makeCertificate(tempDir(), 'server');
    const [server, bytes] = [
      await fakeRegistry(isSecure && { cert: readFileSync(certificate), key: readFileSync(key) }),
      randomBytes(12e6),
    ];
    server.on(/./, (_, response) => {
      if (!isChunked) return answer(response, 200, bytes);
      for (let at = 0; at < bytes.length; at += 9999) response.write(bytes.subarray(at, at + 9999));
      return response.end();
    });
    let position = 0;
    for await (const chunk of (await clientOf(server.origin)()).chunks()) {
      if (position % 2 ** 19 < chunk.length) await setTimeout(15);
      expect(chunk.equals(bytes.subarray(position, position + chunk.length))).toBe(true);
      position += chunk.length;
    }
    expect(position).toBe(bytes.length);
  });
});
