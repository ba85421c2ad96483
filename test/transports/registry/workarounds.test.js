// What registries and company networks are known to do, and the established clients accept.
import { randomBytes } from 'node:crypto';
import dns from 'node:dns/promises';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { inspectImage, listTags, pull, push } from 'overmount';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { findCredentials } from '../../../dist/transports/registry/access/credentials.js';
import { checkBlocked } from '../../../dist/transports/registry/protocol/blocked.js';
import { command, launch } from '../../support/cli.js';
import { makeCertificate } from '../../support/docker-registry.js';
import {
  allowChunks,
  answer,
  basic,
  collectWarnings,
  fakeRegistry,
  LOCAL,
  refuse,
  requireToken,
} from '../../support/fake-registry.js';
import { configOf, HOST, hex, json, loadLayers, openRepo } from '../../support/images.js';
import { collect, fails, needs, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

afterEach(() => vi.unstubAllEnvs());

const layers = [tar(file('a', 'base'))];
const ID = hex(configOf(layers));
const credentials = { username: 'ann', password: 'hunter2' };
const newRepo = () => openRepo({ driver: 'virtual' });

async function setUp(tls) {
  const registry = await fakeRegistry(tls);
  const { blobs, digest } = registry.image('latest', layers);
  const fetch = async (options) => (await pull(await newRepo(), registry.app, { ...LOCAL, ...options })).id;
  return { registry, fetch, digest, blob: blobs[0], LAYER: `GET .*${sha256(blobs[0])}` };
}

/** Challenges all who lack the token "good", and has `service` answer at /token. */
function guard(registry, service, challenge = 'Bearer realm="/token"') {
  registry.on('/token', service);
  registry.on(/./, ({ headers }, response, next) =>
    headers.authorization === 'Bearer good' ? next() : answer(response, 401, '', { 'www-authenticate': challenge }),
  );
}
const grant = (_, response) => answer(response, 200, json({ token: 'good' }));

describe('a pull accepts', () => {
  const encoded = { 'content-encoding': 'gzip' };
  const streamed = (response, bytes) => response.writeHead(200, encoded).end(bytes);
  const edited = (edit) => (world) =>
    world.registry.image('latest', layers, { edit: (manifest) => edit(manifest, world) });
  const layerAs =
    (reply) =>
    ({ registry, LAYER, blob }) =>
      registry.on(LAYER, (_, response) => reply(response, blob));
  test.each(
    Object.entries({
      'a config of plain bytes': edited(({ config }) =>
        Object.assign(config, { mediaType: 'application/octet-stream' }),
      ),
      "a config's size that is wrong": edited(({ config }) => Object.assign(config, { size: 0 })),
      'a blob that is only in its descriptor': edited(({ layers: [layer] }, { registry, blob, LAYER }) => {
        layer.data = blob.toString('base64');
        registry.on(LAYER, (_, response) => answer(response, 404));
      }),
      "an index's manifest that is served only as a blob": ({ registry }) => {
        registry.publish('latest', (layout) => layout.index([{ ...layout.image({ layers }), platform: HOST }]));
        registry.on('manifests/sha256', (_, response) => answer(response, 404));
      },
      'a manifest that is gzipped unasked, as text/plain': ({ registry }) =>
        registry.on('manifests', (_, response) =>
          answer(response, 200, gzipSync(registry.manifests.get('latest')), {
            ...encoded,
            'content-type': 'text/plain',
          }),
        ),
      'a layer that is gzipped again': layerAs((response, blob) => answer(response, 200, gzipSync(blob), encoded)),
      'the same with no length': layerAs((response, blob) => streamed(response, gzipSync(blob))),
      'a layer that is only said to be': layerAs((response, blob) => answer(response, 200, blob, encoded)),
      'that with no length': layerAs(streamed),
      '206 for a whole blob': layerAs((response, blob) =>
        answer(response, 206, blob, { 'content-range': `bytes 0-${blob.length - 1}/${blob.length}` }),
      ),
      "Cloudflare's 522": ({ registry }) => registry.on(/./, (_, response) => answer(response, 522), 1),
      'a challenge among others': ({ registry }) =>
        guard(registry, grant, ['Negotiate', 'bearer REALM=/token,scope=repository:app:pull,push']),
      ...Object.fromEntries(
        [400, 401, 403, 404].map((status) => [
          `${status} with no challenge, which only /v2/ gives`,
          ({ registry }) => {
            registry.on('/app/', ({ headers }, response, next) =>
              headers.authorization ? next() : answer(response, status),
            );
            guard(registry, grant);
          },
        ]),
      ),
    }),
  )('%s', async (_name, arrange) => {
    const world = await setUp();
    arrange(world);
    expect(await world.fetch()).toBe(ID);
  });

  test("a tag's Docker-Content-Digest that is wrong, and Warning headers, and tells of each once", async () => {
    const [{ registry, fetch }, { warnings, options }] = [await setUp(), collectWarnings()];
    const warning = ['299 - "It is \\"deprecated\\"."', '110 - "Response is Stale"'];
    registry.on(/./, (_, response, next) => response.setHeader('warning', warning) && next());
    registry.on('manifests', (_, response) =>
      answer(response, 200, registry.manifests.get('latest'), { 'docker-content-digest': sha256('other') }),
    );
    expect(await fetch(options)).toBe(ID);
    expect(warnings).toEqual([`${registry.host} warns: It is "deprecated".`, expect.stringContaining(sha256('other'))]);
  });

  test('a foreign layer, whose host gets no credentials', async () => {
    const [{ registry, fetch, blob, LAYER }, other] = [await setUp(), await fakeRegistry()];
    other.on(/./, (_, response) => answer(response, 200, blob));
    registry.image('latest', layers, {
      edit: ({ layers: [layer] }) => Object.assign(layer, { urls: ['ftp://x', `${other.origin}/x`] }),
    });
    guard(registry, grant);
    registry.on(LAYER, (_, response) => answer(response, 404));
    expect([await fetch({ credentials }), other.log.map(({ headers }) => headers.authorization)]).toEqual([
      ID,
      [undefined],
    ]);
  });

  test('a vanity host that redirects to a registry with tokens', async () => {
    const [{ registry }, front] = [await setUp(), await fakeRegistry()];
    const service = await requireToken(registry, { scope: '' });
    front.on(/./, ({ url }, response) =>
      answer(response, 307, '', { location: registry.origin + url.replace('app', 'real/app') }),
    );
    expect((await pull(await newRepo(), front.app, { ...LOCAL, credentials })).id).toBe(ID);
    expect(service.log.map(({ url, headers }) => [url.split('scope=')[1], headers.authorization])).toEqual([
      ['repository%3Areal%2Fapp%3Apull', undefined],
    ]);
  });
});

describe('a host that registries.conf blocks', () => {
  const blocking = (...prefixes) => ({
    registriesConfig: { registries: prefixes.map((prefix) => ({ prefix, blocked: true })) },
  });

  test("is not reached through a descriptor's urls, and the next URL is tried", async () => {
    const [{ registry, fetch, LAYER }, blocked, allowed] = [await setUp(), await setUp(), await setUp()];
    const path = `/v2/other/blobs/${sha256(blocked.blob)}`;
    allowed.registry.on('/away', (_, response) => answer(response, 302, '', { location: blocked.registry.origin }));
    const urls = [`${allowed.registry.origin}/away`, blocked.registry.origin + path];
    const publish = () =>
      registry.image('latest', layers, { edit: ({ layers: [top] }) => Object.assign(top, { urls }) });
    registry.on(LAYER, (_, response) => answer(response, 404));
    publish();
    await fails(fetch(blocking(blocked.registry.host)), 'REGISTRY_BLOCKED', `${path} is blocked`);
    urls.push(allowed.registry.origin + path);
    publish();
    expect([await fetch(blocking(blocked.registry.host)), blocked.registry.log]).toEqual([ID, []]);
  });

  test("is not reached as the token service of a descriptor's URL", async () => {
    const [{ registry, fetch, LAYER }, { registry: other }] = [await setUp(), await setUp()];
    const service = await requireToken(other);
    const edit = ({ layers: [top] }) => Object.assign(top, { urls: [`${other.origin}/v2/app/blobs/${top.digest}`] });
    registry.on(LAYER, (_, response) => answer(response, 404)).image('latest', layers, { edit });
    await fails(fetch(blocking(service.host)), 'REGISTRY_BLOCKED');
    expect([service.log.length, await fetch()]).toEqual([0, ID]);
  });

  test('is not reached through a redirect', async () => {
    const [{ registry, fetch, LAYER }, { registry: other }] = [await setUp(), await setUp()];
    registry.on(LAYER, ({ url }, response) => answer(response, 307, '', { location: other.origin + url }));
    for (const prefix of [other.host, other.app]) await fails(fetch(blocking(prefix)), 'REGISTRY_BLOCKED');
    expect([other.log.length, await fetch(blocking(`${other.host}/another`))]).toEqual([0, ID]);
  });

  test.each([
    ['*.com', 'https://storage.example.com/bucket/a', { byImage: true, byRegistry: false }],
    ['*.com', 'https://example.com/v2/app/blobs/a', { byImage: true, byRegistry: true }],
    ['docker.io/library', 'https://registry-1.docker.io/v2/%6cibrary/a/blobs/a', { byImage: true, byRegistry: true }],
    ['a.test:80', 'http://A.test./a', { byImage: true, byRegistry: true }],
    ['own.test', 'https://own.test/storage/a', { byImage: true, byRegistry: false }],
    ['own.test/secret', 'https://own.test/v2/secret/blobs/a', { byImage: true, byRegistry: true }],
  ])('with the prefix %s covers %s: %j', (prefix, url, expected) => {
    const isBlocked = (base) => {
      try {
        return checkBlocked([{ prefix, blocked: true }], new URL(url), base) ?? false;
      } catch ({ code }) {
        return code === 'REGISTRY_BLOCKED';
      }
    };
    expect({ byImage: isBlocked(), byRegistry: isBlocked(new URL('https://own.test/v2/app/')) }).toEqual(expected);
  });
});

describe('a token', () => {
  test.each([
    ['expires_in', { expires_in: '0.05' }],
    ['issued_at', { expires_in: 300, issued_at: '2020-01-01T00:00:00.050Z' }],
  ])('is renewed before it is refused, by its %s', async (_name, fields) => {
    const { registry, fetch } = await setUp();
    let issued = 0;
    registry.on('/token', (_, response) =>
      answer(response, 200, json({ token: `t${++issued}`, ...fields }), { date: 'Wed, 01 Jan 2020 00:05:00 GMT' }),
    );
    registry.on(/./, ({ headers }, response, next) =>
      headers.authorization
        ? setTimeout(80).then(next)
        : answer(response, 401, '', { 'www-authenticate': 'Bearer realm=/token' }),
    );
    expect(await fetch()).toBe(ID);
    const used = registry.requests('/v2/').flatMap(({ headers }) => headers.authorization ?? []);
    expect([used.length, new Set(used).size]).toEqual([3, 3]);
  });

  test('that has worked is renewed after a 400 with no challenge', async () => {
    const { registry, fetch, LAYER } = await setUp();
    registry.on(LAYER, ({ headers }, response, next) =>
      headers.authorization === 'Bearer token-1' ? refuse(response, 400, 'DENIED') : next(),
    );
    await requireToken(registry);
    expect(await fetch()).toBe(ID);
  });

  test('that lacks a scope is replaced by one that has that scope first', async () => {
    const { registry, fetch, LAYER } = await setUp();
    const challenge = 'Bearer realm="/token",scope="repository:base:pull",error="insufficient_scope"';
    registry.on(LAYER, (_, response) => answer(response, 403, '', { 'www-authenticate': challenge }), 1);
    registry.on('/token', grant);
    expect(await fetch()).toBe(ID);
    expect(decodeURIComponent(registry.requests('/token')[0].url)).toBe(
      '/token?scope=repository:base:pull&scope=repository:app:pull',
    );
  });

  test.each([400, 401, 404, 405])('is asked for by GET if OAuth is answered with %i', async (status) => {
    const { registry, fetch } = await setUp();
    guard(registry, (request, response) =>
      request.headers.authorization === basic('<token>:refresh') ? grant(request, response) : answer(response, status),
    );
    expect(await fetch({ credentials: { identityToken: 'refresh' } })).toBe(ID);
  });

  test('is asked for by OAuth if GET is unknown, and may stand in the auth file', async () => {
    const { registry, fetch } = await setUp();
    guard(registry, async (request, response) =>
      `${await collect(request)}`.startsWith('grant_type=password&username=ann&password=hunter2')
        ? grant(request, response)
        : answer(response, 405),
    );
    expect(await fetch({ credentials })).toBe(ID);
    expect(await fetch({ authFile: tempFile(json({ auths: { [registry.host]: { registrytoken: 'good' } } })) })).toBe(
      ID,
    );
  });
});

test('a list of tags may have nulls and digests, and links with no rel or to an internal name', async () => {
  const registry = await fakeRegistry();
  const page = (tags, link) => (_, response) => answer(response, 200, json({ tags }), link && { link });
  registry.on('last=c', page(['d'], '</v2/app/tags/list>; rel="prev"'));
  registry.on('last=b', page(['c', sha256('x')], '<http://127.0.0.1:1/v2/app/tags/list?last=c>; rel="next"'));
  registry.on('list$', page(['a', null, '', 'b'], '/v2/app/tags/list?last=b'));
  expect(await listTags(registry.app, LOCAL)).toEqual(['a', 'b', 'c', 'd']);
});

describe('a credential helper that is not installed', () => {
  test('is passed over, and mentioned only if access is refused', async () => {
    const [{ registry, fetch }, authFile] = [await setUp(), tempFile('{"credsStore":"absent"}')];
    await fails(
      pull(await newRepo(), `${registry.app}:typo`, { ...LOCAL, authFile }),
      'REGISTRY_REFUSED',
      /^(?!.*absent).*MANIFEST_UNKNOWN/,
    );
    let isPublic = true;
    await requireToken(registry, { admits: () => isPublic });
    expect(await fetch({ authFile })).toBe(ID);
    // A timer that was left running would keep the command alive for a minute.
    const argv = [
      ...command('--driver', 'virtual').argv,
      'pull',
      '--tls-verify=false',
      '--authfile',
      authFile,
      registry.app,
    ];
    expect(await launch(argv, { timeout: 45_000, killSignal: 'SIGKILL' }).ended).toMatchObject({
      status: 0,
      stderr: '',
    });
    isPublic = false;
    await fails(fetch({ authFile }), 'REGISTRY_REFUSED', /401.*cannot run docker-credential-absent/);
  });
});

test("Docker Hub's names all find the same credentials, in a file and from a helper", async () => {
  const names = ['docker.io', 'index.docker.io', 'registry-1.docker.io', 'registry.hub.docker.com'];
  const directory = tempDir();
  const script = `[ "$(cat)" = docker.io ] && echo '{"Username":"ann","Secret":"hunter2"}' || { echo credentials not found; exit 1; }`;
  writeFileSync(join(directory, 'docker-credential-hub'), `#!/bin/sh\n${script}`, { mode: 0o755 });
  vi.stubEnv('PATH', `${directory}:${process.env.PATH}`);
  const documents = [...names, 'https://index.docker.io/v1/'].map((key) => ({ auths: { [key]: credentials } }));
  for (const document of [...documents, { credHelpers: { 'index.docker.io': 'hub' } }])
    for (const name of names)
      expect(await findCredentials(name, 'library/a', tempFile(json(document)))).toEqual(credentials);
});

test('an address that is slow to connect is not given up for one that fails', async () => {
  const { registry } = await setUp();
  const { connect } = net;
  vi.spyOn(dns, 'lookup').mockResolvedValue([
    { address: '127.0.0.1', family: 4 },
    { address: '127.0.0.2', family: 4 },
  ]);
  const attempts = vi.spyOn(net, 'connect').mockImplementation((options, listener) => {
    if (options.host !== '127.0.0.1') return connect(options, listener);
    const late = (_name, { all }, done) =>
      setTimeout(600).then(() =>
        all ? done(null, [{ address: '127.0.0.1', family: 4 }]) : done(null, '127.0.0.1', 4),
      );
    return connect({ ...options, host: 'slow', lookup: late }, listener);
  });
  syncBuiltinESMExports();
  onTestFinished(() => void [vi.restoreAllMocks(), syncBuiltinESMExports()]);
  expect((await inspectImage(registry.app.replace('127.0.0.1', 'localhost'), { ...LOCAL, attempts: 1 })).image.id).toBe(
    ID,
  );
  expect(attempts.mock.calls.slice(0, 2).map(([{ host }]) => host)).toEqual(['127.0.0.1', '127.0.0.2']);
});

describe('with TLS', () => {
  needs('openssl');

  async function secured() {
    const { certificate, key } = makeCertificate(tempDir(), 'server');
    return { certificate, ...(await setUp({ cert: readFileSync(certificate), key: readFileSync(key) })) };
  }

  test('SSL_CERT_FILE and SSL_CERT_DIR are trusted', async () => {
    const [{ certificate, fetch }, directory] = [await secured(), tempDir()];
    await fails(fetch({ tlsVerify: true }), 'NETWORK_FAILED', 'not trusted');
    const broken = '-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n';
    vi.stubEnv('SSL_CERT_FILE', tempFile(broken + readFileSync(certificate, 'utf8').replaceAll('\n', '\r\n')));
    expect(await fetch({ tlsVerify: true })).toBe(ID);
    vi.stubEnv('SSL_CERT_FILE', '');
    vi.stubEnv('SSL_CERT_DIR', `${directory}/absent:${directory}`);
    copyFileSync(certificate, join(directory, 'company.pem'));
    expect(await fetch({ tlsVerify: true })).toBe(ID);
  });

  describe('in a test that has an /etc of its own', () => {
    needs('mount');
    test("the system's store is trusted", async () => {
      const { certificate, registry } = await secured();
      const script =
        'mkdir -p /etc/ssl/certs && mount -t tmpfs none /etc/ssl/certs && cp "$0" /etc/ssl/certs/ca-certificates.crt && exec "$@"';
      const argv = [
        'unshare',
        '-m',
        'sh',
        '-c',
        script,
        certificate,
        ...command().argv,
        'inspect',
        `docker://${registry.app}`,
      ];
      expect(await launch(argv).ended).toMatchObject({ status: 0, stdout: expect.stringContaining(ID) });
    });
  });

  test('a registry that gives its own addresses as plain HTTP is reached over HTTPS', async () => {
    const [{ certificate, registry }, repo] = [await secured(), await newRepo()];
    guard(registry, grant, `Bearer realm="http://${registry.host}/token"`);
    registry.on('POST', (_, response) =>
      answer(response, 202, '', { location: `http://${registry.host}/v2/app/blobs/uploads/1` }),
    );
    const image = await loadLayers(repo, [tar(file('new'))]);
    const { digest } = await push(repo, image, `${registry.app}:2`, { authFile: false, ca: readFileSync(certificate) });
    expect(sha256(registry.manifests.get('2'))).toBe(digest);
  });
});

describe('a push', () => {
  const large = [tar(file('large', randomBytes(1_500_000)))];
  async function pushing(content = layers) {
    const [registry, repo] = [await fakeRegistry(), await newRepo()];
    const image = await loadLayers(repo, content);
    const send = async (options) => {
      await push(repo, image, registry.app, { ...LOCAL, ...options });
      expect((await pull(await newRepo(), registry.app, LOCAL)).id).toBe(image.id);
    };
    const sizes = (pattern) => registry.requests(pattern).map(({ headers }) => Number(headers['content-length']));
    return { registry, send, sizes };
  }
  const rewriting = (change) => (_, response, next) => {
    const { writeHead } = response;
    response.writeHead = (status, headers) => writeHead.apply(response, change(status, headers));
    next();
  };

  test.each([
    [
      'any success for any other',
      'POST|PUT',
      rewriting((status, headers) => [{ 202: 200, 201: 202 }[status], headers]),
    ],
    [
      'a wrong Docker-Content-Digest',
      'PUT',
      rewriting((status, headers) => [status, { ...headers, 'docker-content-digest': sha256('x') }]),
    ],
    ['405 to HEAD', 'HEAD', (_, response) => answer(response, 405)],
    ['403 to HEAD', 'HEAD', (_, response) => answer(response, 403)],
  ])('accepts %s', async (_name, pattern, handler) => {
    const { registry, send } = await pushing();
    registry.on(pattern, handler);
    await send();
  });

  test('compresses nothing for a registry that will not take it', async () => {
    const [{ registry, send }, phases] = [await pushing(), []];
    registry.on('POST', (_, response) => refuse(response, 403, 'DENIED', 'read only'));
    await fails(send({ onProgress: ({ phase }) => phases.push(phase) }), 'REGISTRY_REFUSED', 'read only');
    expect(phases).toEqual([]);
  });

  test('in chunks goes on from what the registry has, after a lost request and a lost answer', async () => {
    const { registry, send } = await pushing(large);
    const fault = ({ headers }, response, next) => {
      const count = registry.requests('PATCH').length;
      if (count === 2) return response.destroy();
      if (count === 4 && headers) response.end = () => response.destroy();
      return next();
    };
    allowChunks(registry.on('PATCH', fault));
    await send({ chunkSize: 400_000 });
    const starts = registry.requests('PATCH').map(({ headers }) => Number.parseInt(headers['content-range'], 10));
    expect(starts).toEqual([0, 400_000, 400_000, 800_000, 1_200_000]);
  });

  test('uses no smaller chunks than the registry asks for', async () => {
    const { registry, send, sizes } = await pushing(large);
    allowChunks(registry, { least: 1_000_000 });
    await send({ chunkSize: 1000 });
    expect(sizes('PATCH')).toEqual([1_000_000, expect.any(Number)]);
  });

  test.each(['answers 413', 'hangs up'])('finds by itself the size that a proxy allows, if that %s', async (manner) => {
    const { registry, send, sizes } = await pushing(large);
    if (manner === 'hangs up')
      registry.on('PUT|PATCH', (request, _, next) =>
        request.headers['content-length'] > 600_000 ? request.destroy() : next(),
      );
    allowChunks(registry, { most: 600_000 });
    await send();
    expect(sizes('PATCH').slice(0, 2)).toEqual([2 ** 19, 2 ** 19]);
  });
});
