// Credentials, certificates and proxies.
import { copyFileSync, mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer, request as forward } from 'node:http';
import { connect, createServer as createRelay } from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { pull, push } from 'overmount';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { parseReference } from '../../../../dist/oci/reference.js';
import { findCredentials } from '../../../../dist/transports/registry/access/credentials.js';
import { resolveSettings } from '../../../../dist/transports/registry/options.js';
import { Lookaside } from '../../../../dist/transports/signatures/lookaside.js';
import { makeCertificate } from '../../../support/docker-registry.js';
import {
  answer,
  basic,
  cutShort,
  fakeRegistry,
  LOCAL,
  listen,
  refuse,
  requirePassword,
  requireToken,
} from '../../../support/fake-registry.js';
import { configOf, hex, json, loadLayers, openRepo } from '../../../support/images.js';
import { collect, fails, needs, tempDir, tempFile } from '../../../support/system.js';
import { file, sha256, tar } from '../../../support/tar.js';

afterEach(() => vi.unstubAllEnvs());

const layers = [tar(file('a', 'base'))];
const ID = hex(configOf(layers));
const credentials = { username: 'ann', password: 'hunter2' };
const entry = (pair) => ({ auth: basic(pair).slice(6) });
const authorizations = (server) => server.log.map(({ headers }) => headers.authorization);

async function setUp(tls) {
  const registry = await fakeRegistry(tls);
  const [blob] = registry.image('latest', layers).blobs;
  const fetch = async (options) =>
    (await pull(await openRepo({ driver: 'virtual' }), registry.app, { ...LOCAL, ...options })).id;
  return { registry, blob, fetch, LAYER: `GET .*${sha256(blob)}` };
}

describe('a token', () => {
  test('is fetched once, with the password, and renewed when it expires in mid-transfer', async () => {
    const { registry, blob, fetch, LAYER } = await setUp();
    const service = await requireToken(registry, {
      admits: ({ headers }) => headers.authorization === basic('ann:hunter2'),
    });
    registry.on(LAYER, (_, response) => cutShort(response, blob, service.valid.clear() ?? 20), 1);
    expect(await fetch({ credentials })).toBe(ID);
    expect(service.log.map(({ url }) => url)).toEqual(
      Array(2).fill('/token?own=1&service=the+registry&account=ann&scope=repository%3Aapp%3Apull'),
    );
    expect(authorizations(registry)).toEqual([undefined, ...Array(4).fill('Bearer token-1'), 'Bearer token-2']);
    await fails(fetch(), 'REGISTRY_REFUSED', /401 UNAUTHORIZED: incorrect username or password; .*log in/);
  });

  test('comes from an identitytoken, for a scope that has a comma, and is renewed in mid-upload', async () => {
    const [registry, repo, forms] = [await fakeRegistry(), await openRepo({ driver: 'virtual' }), []];
    const admits = ({ method }, form) => method === 'POST' && forms.push(Object.fromEntries(form));
    const service = await requireToken(
      registry.on('PUT', (_q, _r, next) => service.valid.clear() ?? next(), 1),
      { scope: 'repository:x:pull,push', admits, field: 'access_token' },
    );
    const authFile = tempFile(
      json({ auths: { [registry.host]: { ...entry('nobody:'), identitytoken: 'refresh+me' } } }),
    );
    await push(repo, await loadLayers(repo, layers), registry.app, { ...LOCAL, authFile });
    const scope = 'repository:app:pull,push repository:x:pull,push';
    expect(forms).toEqual(
      Array(2).fill({
        grant_type: 'refresh_token',
        refresh_token: 'refresh+me',
        client_id: 'overmount',
        service: 'the registry',
        scope,
      }),
    );
    expect(registry.manifests.has('latest')).toBe(true);
  });

  test.each([
    ['is endless', Buffer.alloc(2 ** 21, ' '), 'more than 1048576 bytes'],
    ['would break the header', json({ token: 'a\r\nx: y' }), 'no usable token'],
    ['is not JSON', 'secret-token', /^(?!.*secret).*no usable token/],
  ])('that %s is refused', async (_name, body, message) => {
    const { registry, fetch } = await setUp();
    registry.on('/token', (_, response) => answer(response, 200, body));
    registry.on(/./, (_, response) =>
      answer(response, 401, '', { 'www-authenticate': 'Basic realm=x, Bearer realm=/token' }),
    );
    await fails(fetch(), 'REGISTRY_REFUSED', message);
  });

  test('that is never good enough is not asked for without end', async () => {
    const { registry, fetch } = await setUp();
    const service = await requireToken(registry.on(/./, (_q, _r, next) => service.valid.clear() ?? next()));
    await fails(fetch(), 'REGISTRY_REFUSED', 'UNAUTHORIZED');
    expect(service.issued).toBe(2);
  });
});

describe('credentials', () => {
  test('do not follow a blob to another host, whose challenge is answered anonymously', async () => {
    const [{ registry, fetch, LAYER }, { registry: storage }] = [await setUp(), await setUp()];
    requirePassword(registry, 'ann:hunter2').on(LAYER, ({ url }, response) =>
      answer(response, 307, '', { location: `${storage.origin}${url}?signature=hunter3` }),
    );
    expect(await fetch({ credentials })).toBe(ID);
    const service = await requireToken(storage);
    expect(await fetch({ credentials })).toBe(ID);
    expect(authorizations(storage)).toEqual([undefined, undefined, 'Bearer token-1']);
    expect([authorizations(service), service.requests('ann')]).toEqual([[undefined], []]);
    requirePassword(storage, 'ann:hunter2');
    await fails(fetch({ credentials }), 'REGISTRY_REFUSED', /^(?!.*hunter).*401/);
    expect(authorizations(storage)).not.toContain(basic('ann:hunter2'));
  });

  test('do not go to a mirror, to an upload on another host, or where a token service redirects', async () => {
    const [{ registry, fetch }, other, repo] = [
      await setUp(),
      await fakeRegistry(),
      await openRepo({ driver: 'virtual' }),
    ];
    requirePassword(registry, 'ann:hunter2').on('POST', (_, response) =>
      answer(response, 202, '', { location: `${other.origin}/blobs/uploads/1` }),
    );
    await push(repo, await loadLayers(repo, [tar(file('new'))]), `${registry.app}:2`, { ...LOCAL, credentials });
    expect(
      await fetch({ credentials, mirrors: { [registry.host]: [requirePassword(other, 'ann:hunter2').host] } }),
    ).toBe(ID);

    const second = await setUp();
    second.registry.on('/token', (_, response) => answer(response, 307, '', { location: other.origin }));
    second.registry.on(/./, (_, response) =>
      answer(response, 401, '', { 'www-authenticate': 'Bearer realm="/token"' }),
    );
    await fails(
      second.fetch({ credentials: { identityToken: 'hunter2' } }),
      'NETWORK_FAILED',
      'the credentials are not for it',
    );
    await fails(second.fetch({ credentials }), 'REGISTRY_REFUSED');
    expect(authorizations(other)).toEqual(Array(4).fill(undefined));
  });

  test('are used with a registry that hides from strangers, and challenges only at /v2/', async () => {
    const { registry, fetch } = await setUp();
    registry.on('/app/', ({ headers }, response, next) => (headers.authorization ? next() : answer(response, 404)));
    requirePassword(registry, 'ann:hunter2');
    await fails(fetch(), 'REGISTRY_REFUSED', '404');
    expect(await fetch({ credentials })).toBe(ID);
  });

  test('appear in no error, even if the registry echoes them', async () => {
    const { registry, fetch } = await setUp();
    requirePassword(registry, 'ann:hunter2').on(/./, ({ headers }, response) =>
      refuse(response, 403, 'DENIED', `${headers.authorization} is hunter2`),
    );
    const attempts = [
      { credentials },
      { credentials: { password: 'hunter2' } },
      { authFile: tempFile('{"auths": hunter2}') },
      { proxy: 'http://ann:hunter2@' },
      { mirrors: { [registry.host]: [`https://ann:hunter2@${registry.host}`] } },
    ];
    const errors = await Promise.all(attempts.map((options) => fetch(options).catch((error) => error)));
    expect(errors.map(({ code, name }) => code ?? name)).toEqual([
      'REGISTRY_REFUSED',
      'TypeError',
      'INVALID_CREDENTIALS',
      'NETWORK_FAILED',
      'TypeError',
    ]);
    expect(errors[0].message).toContain('Basic [hidden] is [hidden]');
    expect(inspect(errors, { depth: 9 })).not.toMatch(/hunter2|YW5uOmh1bnRlcjI/);
  });
});

describe('an auth file', () => {
  const find = (document, name = 'r.test/team/app') => {
    const [registry, ...path] = name.split('/');
    return findCredentials(registry, path.join('/'), tempFile(Buffer.isBuffer(document) ? document : json(document)));
  };

  test('gives the most specific entry, in any spelling that Docker or podman writes', async () => {
    const auths = {
      'https://r.test/v1/': entry('host:1'),
      'r.test/team': entry('team:a:b\n'),
      'r.test/te': entry('no:1'),
      'r.test:5000': {},
      'https://index.docker.io/v1/': entry('hub:1'),
    };
    const names = ['r.test/team/app', 'r.test/teams', 'docker.io/library/a', 'r.test:5000/a', 'r.test.evil/a'];
    expect(await Promise.all(names.map((name) => find({ auths }, name)))).toEqual([
      { username: 'team', password: 'a:b' },
      { username: 'host', password: '1' },
      { username: 'hub', password: '1' },
      undefined,
      undefined,
    ]);
  });

  test('may have a byte-order mark, CRLF or UTF-16, and if it is wrong the error says where', async () => {
    const text = `\ufeff${JSON.stringify({ auths: { 'r.test': entry('ann:hunter2') } }, null, 2).replaceAll('\n', '\r\n')}`;
    for (const encoding of ['utf8', 'utf16le']) expect(await find(Buffer.from(text, encoding))).toEqual(credentials);
    expect(await find(Buffer.alloc(0))).toBeUndefined();
    await fails(find(Buffer.from('{\n"auths": {},\n}')), 'INVALID_CREDENTIALS', /file" is not valid JSON on line 3/);
    await fails(find({ auths: { 'r.test': { auth: 'hunter2' } } }), 'INVALID_CREDENTIALS', 'not base64');
    const deep = `{"auths":{"r.test":{"auth":${'['.repeat(1e5)}${']'.repeat(1e5)}}}}`;
    await fails(find(Buffer.from(deep)), 'LIMIT_EXCEEDED', 'levels deep');
    await fails(
      pull(await openRepo({ driver: 'virtual' }), requirePassword(await fakeRegistry(), 'a:b').app, {
        ...LOCAL,
        authFile: join(tempDir(), 'none'),
      }),
      'SYSTEM',
      'none',
    );
  });

  test("is looked for in podman's places, and then in Docker's", async () => {
    vi.stubEnv('REGISTRY_AUTH_FILE', '');
    const places = {
      XDG_RUNTIME_DIR: 'containers/auth.json',
      XDG_CONFIG_HOME: 'containers/auth.json',
      DOCKER_CONFIG: 'config.json',
      REGISTRY_AUTH_FILE: '',
    };
    for (const name of Object.keys(places).slice(0, 3)) vi.stubEnv(name, tempDir());
    for (const name of ['DOCKER_CONFIG', 'XDG_CONFIG_HOME', 'XDG_RUNTIME_DIR', 'REGISTRY_AUTH_FILE']) {
      if (!places[name]) vi.stubEnv(name, tempFile(''));
      else mkdirSync(join(process.env[name], 'containers'));
      writeFileSync(join(process.env[name], places[name]), json({ auths: { 'r.test': entry(`${name}:1`) } }));
      expect((await findCredentials('r.test', 'app', undefined)).username).toBe(name);
    }
  });

  test('may name credential helpers', async () => {
    const directory = tempDir();
    const helpers = {
      store: `printf '{"Username":"%s","Secret":"%s"}' "$1" "$(cat)"`,
      token: `echo '{"Username":"<token>","Secret":"refresh"}'`,
      empty: 'echo credentials not found in native keychain; exit 1',
      slow: 'exec sleep 60',
      broken: 'echo hunter2; exit 1',
    };
    for (const [name, script] of Object.entries(helpers))
      writeFileSync(join(directory, `docker-credential-${name}`), `#!/bin/sh\n${script}`, { mode: 0o755 });
    vi.stubEnv('PATH', `${directory}:${process.env.PATH}`);
    expect(await find({ credsStore: 'store' }, 'docker.io/a/b')).toEqual({
      username: 'get',
      password: 'https://index.docker.io/v1/',
    });
    expect(await find({ credsStore: 'store', credHelpers: { 'r.test': 'token' } })).toEqual({
      identityToken: 'refresh',
    });
    expect(await find({ credsStore: 'empty', auths: { 'r.test': entry('ann:hunter2') } })).toEqual(credentials);
    await fails(find({ credsStore: 'broken' }), 'INVALID_CREDENTIALS', /^(?!.*hunter2)docker-credential-broken failed/);
    const slow = findCredentials('r.test', 'app', tempFile(json({ credsStore: 'slow' })), undefined, 50);
    await fails(slow, 'INVALID_CREDENTIALS', 'did not finish');
    await fails(find({ credsStore: 'absent' }), 'INVALID_CREDENTIALS', 'cannot run docker-credential-absent');
    await fails(find({ credsStore: '../../bin/sh' }), 'INVALID_CREDENTIALS', 'no plain word');
  });
});

/** Forwards and tunnels to `target` alone. Gives its URL, and what it was asked. */
async function proxyTo(target) {
  const seen = [];
  const [host, port] = target.split(':');
  const note = ({ method, headers }) => seen.push(`${method} ${headers['proxy-authorization']}`);
  const server = createServer((request, response) => {
    note(request);
    const options = { host, port, path: new URL(request.url).pathname, method: request.method, agent: false };
    request.pipe(forward(options, (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers))));
  }).on('connect', (request, socket) => {
    note(request);
    const upstream = connect(port, host, () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
    upstream
      .on('error', () => socket.destroy())
      .pipe(socket)
      .on('error', () => upstream.destroy())
      .pipe(upstream);
  });
  return { seen, url: `ann:hunter2@${await listen(server)}` };
}

test('plain HTTP goes through a proxy that is named, but loopback not through that of the environment', async () => {
  const { registry, fetch } = await setUp();
  const { url, seen } = await proxyTo(registry.host);
  for (const name of ['http_proxy', 'https_proxy']) vi.stubEnv(name, url);
  expect([await fetch(), seen.length]).toEqual([ID, 0]);
  expect([await fetch({ proxy: url }), seen.filter((line) => line.startsWith('GET'))]).toEqual([
    ID,
    Array(3).fill(`GET ${basic('ann:hunter2')}`),
  ]);
});

describe('with TLS', () => {
  needs('openssl');

  async function secured(rest) {
    const { certificate, key } = makeCertificate(tempDir(), 'server');
    const [world, ca] = [
      await setUp({ cert: readFileSync(certificate), key: readFileSync(key), ...rest }),
      readFileSync(certificate, 'utf8'),
    ];
    return { ...world, ca, fetch: (options) => world.fetch({ tlsVerify: true, ...options }) };
  }

  test('a proxy is asked for a tunnel, and the certificate is still checked', async () => {
    const { registry, fetch, ca } = await secured();
    const { url, seen } = await proxyTo(registry.host);
    await fails(fetch({ proxy: url }), 'NETWORK_FAILED', 'not trusted');
    expect([await fetch({ proxy: url, ca }), new Set(seen)]).toEqual([
      ID,
      new Set([`CONNECT ${basic('ann:hunter2')}`]),
    ]);
  });

  test('without verification, a dropped connection is no reason to try plain HTTP', async () => {
    const { registry, fetch } = await secured();
    const firstBytes = [];
    const relay = createRelay((socket) =>
      socket
        .on('error', () => {})
        .once('data', (hello) => {
          if (firstBytes.push(hello[0]) === 1) return socket.destroy();
          const upstream = connect(registry.host.split(':')[1], '127.0.0.1').on('error', () => {});
          upstream.write(hello);
          return socket.pipe(upstream).pipe(socket);
        }),
    );
    registry.app = `${await listen(relay)}/app`;
    const HANDSHAKE = 22;
    expect([await fetch({ tlsVerify: false }), new Set(firstBytes)]).toEqual([ID, new Set([HANDSHAKE])]);
  });

  describe('without verification, plain HTTP is used as skopeo uses it', () => {
    /** One port: `onHandshake` gets the clients that begin with TLS, and `plain` the others. */
    async function sharingPort(plain, onHandshake) {
      const relay = createRelay((socket) =>
        socket
          .on('error', () => {})
          .once('data', (first) => {
            const host = first[0] === 22 ? onHandshake(socket) : plain.registry.host;
            if (typeof host !== 'string') return;
            const upstream = connect(host.split(':')[1], '127.0.0.1').on('error', () => {});
            upstream.write(first);
            socket.pipe(upstream).pipe(socket);
          }),
      );
      plain.registry.app = `${await listen(relay)}/app`;
    }

    test.each([
      ['hangs up', (socket) => socket.destroy(), {}],
      ['is silent', () => {}, { stallTimeout: 1500 }],
      ['sends an alert', (socket) => socket.end(Buffer.from('15030300020228', 'hex')), {}],
    ])('if the server %s at a handshake', async (_name, onHandshake, options) => {
      const plain = await setUp();
      await sharingPort(plain, onHandshake);
      expect(await plain.fetch({ ...options, attempts: 1 })).toBe(ID);
    });

    test.each([403, 404, 503])('if HTTPS is another site, which answers %i', async (status) => {
      const [plain, { registry: site }] = [await setUp(), await secured()];
      site.on(/./, (_, response) => answer(response, status));
      requirePassword(plain.registry, 'ann:hunter2');
      await sharingPort(plain, () => site.host);
      expect([await plain.fetch({ credentials }), authorizations(site)]).toEqual([ID, [undefined, undefined]]);
    });

    test('but not if HTTPS is a registry that lacks the image, or whose storage is down', async () => {
      const [plain, { registry }] = [await setUp(), await secured()];
      await sharingPort(plain, () => registry.host);
      registry.manifests.clear();
      await fails(plain.fetch(), 'REGISTRY_REFUSED', 'MANIFEST_UNKNOWN');
      const location = `https://${(await fakeRegistry()).host}`;
      registry.on('manifests', (_, response) => answer(response, 307, '', { location }));
      await fails(plain.fetch(), 'NETWORK_FAILED', 'does not speak TLS');
      expect(plain.registry.log).toEqual([]);
    });
  });

  test('the token service and the storage are shown the client certificate too', async () => {
    const [certDir, client] = [tempDir(), makeCertificate(tempDir(), 'client')];
    copyFileSync(client.certificate, join(certDir, 'me.cert'));
    copyFileSync(client.key, join(certDir, 'me.key'));
    const { registry, fetch, ca, LAYER } = await secured();
    const other = await secured({ requestCert: true, ca: readFileSync(client.certificate) });
    const { origin } = other.registry.on('/token', (_, response) => answer(response, 200, json({ token: 'good' })));
    const challenge = { 'www-authenticate': `Bearer realm="${origin}/token"` };
    registry.on(/./, ({ headers }, response, next) =>
      headers.authorization ? next() : answer(response, 401, '', challenge),
    );
    registry.on(LAYER, ({ url }, response) => answer(response, 307, '', { location: origin + url }));
    await fails(fetch({ ca: [ca, other.ca] }), 'NETWORK_FAILED', '/token');
    expect([await fetch({ ca: [ca, other.ca], certDir }), other.registry.log.length]).toEqual([ID, 2]);
  });

  test('each client certificate is tried until the server accepts one, and then none', async () => {
    const [{ registry, fetch, ca }, certDir] = [
      await secured({ requestCert: true, rejectUnauthorized: false }),
      tempDir(),
    ];
    for (const name of ['a', 'b'])
      renameSync(makeCertificate(certDir, name).certificate, join(certDir, `${name}.cert`));
    const shown = new Set();
    registry.on(/./, ({ socket }, _, next) => shown.add(socket.getPeerCertificate().subject?.CN) && next());
    // Node's server sends no alert for a wrong certificate.
    const UNKNOWN_CA = Buffer.from('15030300020230', 'hex');
    let refusals = 0;
    const relay = createRelay((socket) => {
      socket.on('error', () => {});
      if (refusals-- > 0) return socket.once('data', () => socket.end(UNKNOWN_CA));
      return socket.pipe(connect(registry.host.split(':')[1], '127.0.0.1').on('error', () => {})).pipe(socket);
    });
    registry.app = `${await listen(relay)}/app`;
    for (const [count, name] of ['a', 'b', undefined].entries()) {
      refusals = count;
      shown.clear();
      expect([await fetch({ ca, certDir }), [...shown]]).toEqual([ID, [name]]);
    }
    refusals = 3;
    await fails(fetch({ ca, certDir }), 'NETWORK_FAILED', 'refused TLS (unknown ca)');
  });

  test('an http: lookaside may be read, and HTTPS that it redirects to is still verified', async () => {
    const [{ registry: secure, ca }, plain] = [await secured(), await fakeRegistry()];
    plain.on('signature-1', (_, response) => answer(response, 302, '', { location: secure.origin }));
    secure.on(/./, (_, response) => answer(response, 200, 'signed'));
    const lookaside = new Lookaside({ default: { lookaside: plain.origin } }, parseReference(secure.app), 'read');
    const read = (options) => collect(lookaside.read(sha256(''), resolveSettings(options)));
    await fails(read({}), 'NETWORK_FAILED', 'not trusted');
    expect(`${await read({ ca })}`).toBe('signed');
  });

  test('neither a redirect nor a token service leads to plain HTTP', async () => {
    const [{ registry, fetch, ca }, plain] = [await secured(), await fakeRegistry()];
    registry.on(/./, (_, response) => answer(response, 302, '', { location: plain.origin }), 1);
    await fails(fetch({ ca }), 'NETWORK_FAILED', 'it is not HTTPS');
    const service = await requireToken(registry);
    await fails(fetch({ ca, credentials }), 'NETWORK_FAILED', 'it is not HTTPS');
    expect([plain.log, service.log]).toEqual([[], []]);
  });

  test("the host's directory in certs.d gives the CA and the client's certificate", async () => {
    const client = makeCertificate(tempDir(), 'client');
    const { registry, fetch, ca } = await secured({ requestCert: true, ca: readFileSync(client.certificate) });
    vi.stubEnv('HOME', tempDir());
    const directory = join(process.env.HOME, '.config/containers/certs.d', registry.host);
    mkdirSync(directory, { recursive: true });
    writeFileSync(join(directory, 'ca.crt'), 'nonsense');
    symlinkSync('absent', join(directory, 'dangling.crt'));
    const warnings = [];
    await fails(fetch({ onWarning: (message) => warnings.push(message) }), 'NETWORK_FAILED', 'not trusted');
    expect(warnings).toEqual([expect.stringContaining('ca.crt" is not a certificate')]);
    writeFileSync(join(directory, 'ca.crt'), `\ufeff${ca.replace('\n', '\r').replaceAll('\n', '\r\n')}`, 'utf16le');
    await fails(fetch(), 'NETWORK_FAILED');
    copyFileSync(client.certificate, join(directory, 'me.cert'));
    await fails(fetch(), 'INVALID_CREDENTIALS', /me.cert" has no .*me.key/);
    copyFileSync(client.key, join(directory, 'me.key'));
    expect(await fetch()).toBe(ID);
  });
});
