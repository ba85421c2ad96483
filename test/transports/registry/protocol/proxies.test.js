// HTTP, HTTPS and SOCKS5 proxies, and which of them a request goes through.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { inspectImage } from 'overmount';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { bypassesProxy, proxyFor } from '../../../../dist/transports/registry/protocol/proxy.js';
import { makeCertificate } from '../../../support/docker-registry.js';
import { basic, fakeRegistry, LOCAL, listen } from '../../../support/fake-registry.js';
import { configOf, hex } from '../../../support/images.js';
import { fails, needs, tempDir } from '../../../support/system.js';
import { file, tar } from '../../../support/tar.js';

afterEach(() => vi.unstubAllEnvs());

const layers = [tar(file('a', 'base'))];
const ID = hex(configOf(layers));
const idOf = async (name, options) => (await inspectImage(name, { ...LOCAL, ...options })).image.id;
const next = async (socket) => (await once(socket, 'data'))[0];

async function setUp(tls) {
  const registry = await fakeRegistry(tls);
  registry.image('latest', layers);
  return registry;
}

function splice(socket, registry) {
  const upstream = connect(registry.host.split(':')[1], '127.0.0.1').on('error', () => socket.destroy());
  socket.on('close', () => upstream.destroy());
  return socket.pipe(upstream).pipe(socket) && upstream;
}

/** Leads to `registry`, whatever it is asked for. Gives its host, and what each client sent. */
async function socksProxy(registry, { login, reply = 0 } = {}) {
  const seen = [];
  async function serve(socket) {
    const [, , ...methods] = await next(socket);
    socket.write(Buffer.of(5, login ? (methods.includes(2) ? 2 : 255) : 0));
    if (login) socket.write(Buffer.of(1, (await next(socket)).equals(Buffer.from(login, 'latin1')) ? 0 : 1));
    seen.push((await next(socket)).toString('latin1'));
    // In two pieces, and with a name as its own address.
    socket.write(Buffer.of(5, reply, 0), () => socket.write('\x03\x02me\0\0'));
    splice(socket, registry);
  }
  const server = createServer((socket) => serve(socket.on('error', () => {})).catch(() => {}));
  return { seen, host: await listen(server) };
}

/** Answers CONNECT with `status`, and passes anything else on. Gives its host, and the head of each first request. */
async function httpProxy(registry, status, tls) {
  const seen = [];
  const serve = (socket) =>
    socket
      .on('error', () => {})
      .once('data', (head) => {
        seen.push(`${head}`);
        if (!seen.at(-1).startsWith('CONNECT')) return splice(socket, registry).write(head);
        socket.write(`HTTP/1.0 ${status} Words\n\n`);
        return status === 200 && splice(socket, registry);
      });
  return { seen, host: await listen(tls ? createTlsServer(tls, serve) : createServer(serve)) };
}

describe('a SOCKS5 proxy', () => {
  test.each([
    ['socks5', 'registry.test:5000', '\x03\x0dregistry.test\x13\x88'],
    ['socks5h', 'registry.test:5000', '\x03\x0dregistry.test\x13\x88'],
    ['socks5', '127.0.0.9:258', '\x01\x7f\0\0\x09\x01\x02'],
    ['socks5', '[fd00:1::a:2]:258', `\x04\xfd\0\0\x01${'\0'.repeat(8)}\0\x0a\0\x02\x01\x02`],
  ])('at %s:// is asked for %s as it is spelled', async (scheme, target, address) => {
    const { host, seen } = await socksProxy(await setUp());
    expect([await idOf(`${target}/app`, { proxy: `${scheme}://${host}` }), new Set(seen)]).toEqual([
      ID,
      new Set([`\x05\x01\0${address}`]),
    ]);
  });

  test('is given the user and password of its URL', async () => {
    const { host } = await socksProxy(await setUp(), { login: '\x01\x03ann\x05p@ss:' });
    const through = (login) => idOf('registry.test/app', { proxy: `socks5://${login}${host}` });
    expect(await through('ann:p%40ss%3A@')).toBe(ID);
    await fails(
      through('ann:hunter2@'),
      'NETWORK_FAILED',
      /^(?!.*hunter2).*the proxy 127.*refused the user and password/,
    );
    await fails(through(''), 'NETWORK_FAILED', 'wants a login');
  });

  test('that refuses, or never answers, is named', async () => {
    const { host } = await socksProxy(await setUp(), { reply: 2 });
    await fails(idOf('registry.test/app', { proxy: `socks5://${host}` }), 'NETWORK_FAILED', `${host}: its rules`);
    const silent = await listen(createServer());
    const options = { proxy: `socks5://${silent}`, stallTimeout: 50, attempts: 1 };
    await fails(idOf('registry.test/app', options), 'NETWORK_FAILED', `${silent}: connecting timed out`);
  });
});

describe('an HTTP proxy', () => {
  test.each([403, 502, 503])('that answers CONNECT with %i leads to plain HTTP, if that is allowed', async (status) => {
    const { host, seen } = await httpProxy(await setUp(), status);
    await fails(idOf('registry.test/app', { proxy: host, tlsVerify: true }), 'NETWORK_FAILED', `answered ${status}`);
    expect(seen.filter((head) => !head.startsWith('CONNECT registry.test:443 '))).toEqual([]);
    expect(await idOf('registry.test/app', { proxy: host })).toBe(ID);
    expect(seen.at(-1)).toMatch(/^GET http:\/\/registry.test\/v2\//);
  });

  test('is given a user who has no password', async () => {
    const { host, seen } = await httpProxy(await setUp(), 403);
    expect(await idOf('registry.test/app', { proxy: `http://to%2Fken@${host}` })).toBe(ID);
    expect(seen.map((head) => /proxy-authorization: (.*)/.exec(head)?.[1])).toEqual(Array(2).fill(basic('to/ken:')));
  });
});

describe('with TLS', () => {
  needs('openssl');

  function identity(name) {
    const { certificate, key } = makeCertificate(tempDir(), name);
    return { cert: readFileSync(certificate, 'utf8'), key: readFileSync(key) };
  }

  test("the registry's certificate is checked through SOCKS5, and the proxy's own if it has one", async () => {
    const [own, proxys] = [identity('registry'), identity('proxy')];
    const registry = await setUp(own);
    const through = (proxy, ...ca) => idOf(registry.app, { proxy, ca, tlsVerify: true });
    const socks = `socks5://${(await socksProxy(registry)).host}`;
    await fails(through(socks), 'NETWORK_FAILED', /latest: its certificate is not trusted/);
    expect(await through(socks, own.cert)).toBe(ID);
    const secure = `https://${(await httpProxy(registry, 200, proxys)).host}`;
    await fails(through(secure, own.cert), 'NETWORK_FAILED', /the proxy \S+ its certificate is not trusted/);
    expect([await through(secure, own.cert, proxys.cert), await idOf(registry.app, { proxy: secure })]).toEqual([
      ID,
      ID,
    ]);
  });
});

test('the environment is read as Go reads it', () => {
  const lower = { http_proxy: 'lower:1', https_proxy: 'lower:2', no_proxy: 'a.test' };
  const upper = { HTTP_PROXY: 'upper:1', HTTPS_PROXY: 'SOCKS5H://upper:2', NO_PROXY: 'b.test' };
  const urls = ['http://a.test', 'https://a.test', 'https://b.test', 'http://localhost', 'http://[::ffff:127.0.0.2]'];
  const chosen = (variables) => {
    for (const name of Object.keys({ ...lower, ...upper })) vi.stubEnv(name, variables[name] ?? '');
    return urls.map((url) => proxyFor(new URL(url))?.host ?? 'direct').join(' ');
  };
  expect(chosen(lower)).toBe('direct direct lower:2 direct direct');
  expect(chosen({ ...lower, ...upper })).toBe('upper:1 upper:2 direct direct direct');
});

test.each([
  ['10.0.0.0/8', ['10.1.2.3', '10.1.2.3:5000'], ['11.1.2.3', 'ten.test']],
  [
    'a.test, 192.168.1.7/24 fd00::/8',
    ['b.a.test', '192.168.1.200', '[fd12::1]'],
    ['ba.test', '192.168.2.1', '[fe80::1]'],
  ],
  ['.a.test,*.b.test,C.test:5000', ['x.a.test', 'x.b.test', 'c.test:5000'], ['a.test', 'b.test', 'c.test']],
  ['2.3,.2.3,10.*', [], ['10.1.2.3']],
  ['fd00::1,[fd00::2]:443,10.0.0.1/99,,', ['[fd00:0::1]', '[fd00::2]'], ['[fd00::2]:444', '10.0.0.1']],
  ['a.test,*', ['b.test'], []],
])('NO_PROXY=%s', (list, direct, proxied) => {
  expect([...direct, ...proxied].filter((host) => bypassesProxy(new URL(`https://${host}`), list))).toEqual(direct);
});
