// A registry that misbehaves. Each case ends in the right image, or in a clear error with the store unchanged.
import { randomBytes } from 'node:crypto';
import { createServer } from 'node:net';
import { gzipSync } from 'node:zlib';
import { listTags, pull, push } from 'overmount';
import { describe, expect, test } from 'vitest';
import { answer, cutShort, fakeRegistry, LOCAL, listen, refuse } from '../../support/fake-registry.js';
import { configOf, HOST, hex, json, listStore, loadLayers, openRepo } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails, openDescriptors } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const layers = [tar(file('a', 'base')), tar(file('b', randomBytes(300_000)))];
const ID = hex(configOf(layers));

async function setUp() {
  const [registry, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
  const { blobs, digest } = registry.image('latest', layers);
  return {
    registry,
    repo,
    digest,
    blob: blobs[1],
    TOP: `GET .*${sha256(blobs[1])}`,
    async succeeds(options, id = ID) {
      expect((await pull(repo, registry.app, { ...LOCAL, ...options })).id).toBe(id);
      await checkedState(repo.path);
      await expectIdle(repo);
    },
    async refuses(code, message, options, reference = registry.app) {
      const before = listStore(repo);
      const error = await fails(pull(repo, reference, { ...LOCAL, ...options }), code, message);
      expect(listStore(repo)).toEqual(before);
      return error;
    },
  };
}

describe('a download that breaks off', () => {
  test.each([false, true])('is resumed where it stopped (stall: %s)', async (stall) => {
    const { registry, blob, TOP, succeeds } = await setUp();
    registry.on(TOP, (_, response) => cutShort(response, blob, 1000, { stall }), 1);
    await succeeds(stall ? { stallTimeout: 1500 } : {});
    expect(registry.requests(TOP).map(({ headers }) => headers.range)).toEqual([undefined, 'bytes=1000-']);
  });

  test('is resumed any number of times, as long as it gets on', async () => {
    const { registry, blob, TOP, succeeds } = await setUp();
    const trickle = (request, response) => {
      const start = Number(/\d+/.exec(request.headers.range ?? '0')[0]);
      const headers = { 'content-range': `bytes ${start}-${blob.length - 1}/${blob.length}` };
      cutShort(response, blob.subarray(start), 1000, start ? { status: 206, headers } : {});
    };
    registry.on(TOP, trickle, 8);
    await succeeds();
    expect(registry.requests(TOP).at(-1).headers.range).toBe('bytes=8000-');
  });

  test.each([
    ['200', (response, blob) => answer(response, 200, blob)],
    [
      'another range',
      (response, blob) =>
        answer(response, 206, blob.subarray(10), { 'content-range': `bytes 10-${blob.length - 1}/${blob.length}` }),
    ],
    ['206 and no range', (response, blob) => answer(response, 206, blob.subarray(1000))],
    ['416', (response) => answer(response, 416)],
  ])('starts over if the resume is answered with %s', async (_name, reply) => {
    const { registry, blob, TOP, succeeds } = await setUp();
    registry
      .on(TOP, (_, response) => cutShort(response, blob, 1000), 1)
      .on(TOP, (_, response) => reply(response, blob), 1);
    await succeeds();
    expect(registry.requests(TOP).map(({ headers }) => headers.range)).toEqual([undefined, 'bytes=1000-', undefined]);
  });

  test('is given up after five attempts', async () => {
    const { registry, TOP, refuses } = await setUp();
    registry.on(TOP, (_, response) => response.destroy());
    expect((await refuses('NETWORK_FAILED', 'cannot reach')).layer).toBe(TOP.slice(6));
    expect(registry.requests(TOP)).toHaveLength(5);
  });

  test('before any answer, by a stall, is an error', async () => {
    const { registry, refuses } = await setUp();
    registry.on('manifests', () => {});
    await refuses('NETWORK_FAILED', 'stalled for 200 ms', { stallTimeout: 200, attempts: 1 });
  });
});

describe('wrong bytes', () => {
  const flipped = (bytes, at) => Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1);
  test.each([
    [
      'in the header of a gzip stream',
      (blob) => flipped(blob, 5),
      'DIGEST_MISMATCH',
      'its blob should have the digest',
    ],
    ['in its data', (blob) => flipped(blob, 9000), 'INVALID_ARCHIVE', 'gzip stream is corrupt'],
    ['too few', (blob) => blob.subarray(0, -9), 'DIGEST_MISMATCH', /should have \d+ bytes, but has \d+/],
    ['too many', (blob) => Buffer.concat([blob, blob]), 'DIGEST_MISMATCH', 'but has more'],
  ])('%s', async (_name, spoil, code, message) => {
    const { registry, blob, TOP, refuses } = await setUp();
    registry.on(TOP, (_, response) => answer(response, 200, spoil(blob)));
    await refuses(code, message);
  });

  test("a blob that is not the config's layer", async () => {
    const { registry, refuses } = await setUp();
    registry.image('latest', layers, { blobs: [gzipSync(layers[0]), gzipSync(tar(file('evil')))] });
    await refuses('DIGEST_MISMATCH', `its tar should have the digest ${sha256(layers[1])}`);
  });

  test('in a manifest or a config', async () => {
    const { registry, digest, refuses } = await setUp();
    const other = Buffer.concat([registry.manifests.get(digest), Buffer.from(' ')]);
    registry.on(
      'manifests',
      (_, response) => answer(response, 200, other, { 'docker-content-digest': sha256(other) }),
      1,
    );
    await refuses('DIGEST_MISMATCH', digest, {}, `${registry.app}@${digest}`);
    registry.on('manifests', (_, response) => answer(response, 200, other, { 'docker-content-digest': digest }), 1);
    await refuses('DIGEST_MISMATCH', digest, {}, `${registry.app}@${digest}`);
    registry.blobs.set(`sha256:${ID}`, configOf(layers, { author: 'another' }));
    await refuses('DIGEST_MISMATCH', 'the config');
  });

  test('take no layer that was there before, though nothing uses it', async () => {
    const { registry, repo, TOP, refuses } = await setUp();
    await repo.createLayerFromAsset(layers[0]);
    registry.on(TOP, (_, response) => refuse(response, 404, 'BLOB_UNKNOWN'));
    await refuses('REGISTRY_REFUSED', 'BLOB_UNKNOWN');
  });
});

describe('a refusal', () => {
  test.each([429, 503])('with %i is retried no sooner than Retry-After asks', async (status) => {
    const { registry, succeeds } = await setUp();
    registry.on('manifests', (_, response) => answer(response, status, '', { 'retry-after': '1' }), 1);
    await succeeds();
    const [first, second] = registry.requests('manifests');
    expect(second.at - first.at).toBeGreaterThan(990);
  });

  test('that lasts, or asks for a wait of hours, is reported', async () => {
    const { registry, refuses } = await setUp();
    const later = new Date(Date.now() + 7_200_000).toUTCString();
    registry.on('manifests', (_, response) => answer(response, 429, '', { 'retry-after': later }), 1);
    expect((await refuses('REGISTRY_REFUSED', /try again in 7\d{3} s/)).registryCode).toBe('TOOMANYREQUESTS');
    registry.on('manifests', (_, response) => answer(response, 503));
    await refuses('REGISTRY_REFUSED', 'answered 503');
    expect(registry.requests('manifests')).toHaveLength(1 + 5);
  });

  test.each([
    [
      'several errors',
      json({
        errors: [
          { code: 'DENIED', message: 'first\x1b[2J' },
          { code: 'X', message: 'second' },
        ],
      }),
      /403 DENIED: first\\\w+\[2J; /,
    ],
    [
      'an HTML page',
      `<html><style>p{}</style><h1>Blocked</h1>\n<p>${'by policy '.repeat(999)}`,
      /^[^<{]{0,99}403 DENIED: Blocked by policy .{0,200}…; /,
    ],
    ['odd JSON', 'null', /403 DENIED; /],
  ])('with %s gives one short line', async (_name, body, message) => {
    const { registry, refuses } = await setUp();
    registry.on(/./, (_, response) => answer(response, 403, body));
    expect(await refuses('REGISTRY_REFUSED', message)).toMatchObject({ status: 403, registryCode: 'DENIED' });
    expect(registry.log.map(({ url }) => url)).toEqual(['/v2/app/manifests/latest', '/v2/']);
  });
});

test.each([
  ['manifest', 200, 'LIMIT_EXCEEDED', 'limits.jsonBytes'],
  ['error', 400, 'REGISTRY_REFUSED', 'answered 400'],
])('an endless %s is cut off', async (_name, status, code, message) => {
  const { registry, refuses } = await setUp();
  registry.on(/./, (_, response) => {
    const pour = () => response.write(Buffer.alloc(2 ** 20, 'x'));
    response.writeHead(status).on('drain', pour);
    pour();
  });
  await refuses(code, message);
});

test('what is no registry, or no image, is named as such', async () => {
  const { registry, refuses } = await setUp();
  registry.on(/./, (_, response) => answer(response, 200, '<html>'), 1);
  await refuses('INVALID_IMAGE', 'is not valid JSON');
  registry.on(/./, (_, response) => answer(response, 200, json({ schemaVersion: 1 })), 1);
  await refuses('UNSUPPORTED', 'schema 1');
  registry.image('latest', layers, {
    edit: ({ config }) => Object.assign(config, { mediaType: 'application/vnd.cncf.helm.config.v1+json' }),
  });
  await refuses('NOT_AN_IMAGE', 'artifact');
  registry.on(/./, (request, response) => answer(response, 307, '', { location: request.url }));
  await refuses('NETWORK_FAILED', 'redirects more than 10 times');
  const babbler = await listen(createServer((socket) => socket.on('error', () => {}).end('SSH-2.0\r\n')));
  await refuses('NETWORK_FAILED', 'cannot reach', {}, `${babbler}/app`);
  await refuses('INVALID_NAME', /^(?!.*hunter2)/, {}, `ann:hunter2@${registry.app}`);
});

test('an index gives the wanted platform, and no other manifest is fetched', async () => {
  const { registry, succeeds, refuses } = await setUp();
  const platforms = [
    { os: 'linux', architecture: 'arm', variant: 'v6' },
    { os: 'linux', architecture: 'arm', variant: 'v7' },
    HOST,
  ];
  const configs = platforms.map((platform) => configOf(layers, platform));
  registry.publish('latest', (layout) =>
    layout.index(platforms.map((platform, at) => ({ ...layout.image({ layers, config: configs[at] }), platform }))),
  );
  await refuses(
    'PLATFORM_NOT_FOUND',
    /app:latest has no image for linux\/s390x: it has linux\/arm\/v6, linux\/arm\/v7/,
    { platform: 'linux/s390x' },
  );
  await succeeds({}, hex(configs[2]));
  await succeeds({ platform: 'linux/arm/v7' }, hex(configs[1]));
  expect(registry.requests('manifests/sha256')).toHaveLength(2);
  const spare = { mediaType: '', digest: sha256('absent'), size: 1, platform: HOST };
  registry.publish('latest', (layout) => layout.index([{ ...layout.image({ layers }), platform: HOST }, spare]));
  await succeeds();
  registry.image('latest', layers);
  await refuses('PLATFORM_NOT_FOUND', 'linux/s390x', { platform: 'linux/s390x' });
});

test('an eStargz layer, which is many gzip streams and a footer, is an ordinary layer', async () => {
  const { registry, succeeds } = await setUp();
  const layer = tar(file('a', 'x'.repeat(2000)), file('stargz.index.json', '{}'));
  const footer = Buffer.concat([
    Buffer.from('1f8b08040000000000ff1a0053471600', 'hex'),
    Buffer.from('0000000000000400STARGZ'),
    Buffer.from('010000ffff', 'hex'),
    Buffer.alloc(8),
  ]);
  const members = [[0, 512], [512, 2560], [2560]].map((range) => gzipSync(layer.subarray(...range)));
  registry.image('latest', [layer], { blobs: [Buffer.concat([...members, footer])] });
  await succeeds({}, hex(configOf([layer])));
});

test('a mirror is tried first, and whatever it gets wrong is made good', async () => {
  const { registry, blob, TOP, succeeds } = await setUp();
  const [empty, liar] = [await fakeRegistry(), await fakeRegistry()];
  liar.image('latest', layers);
  liar.on(TOP, (_, response) => answer(response, 200, blob.subarray(1)), 1);
  const mirrors = { [registry.host]: [empty.origin, `${liar.host}/cache`] };
  await succeeds({ mirrors });
  expect([empty.requests('manifests').length, liar.log[0].url, registry.requests(TOP).length]).toEqual([
    1,
    '/v2/cache/app/manifests/latest',
    1,
  ]);

  const [repo, before] = [await openRepo({ driver: 'virtual' }), registry.log.length];
  expect(await (await pull(repo, registry.app, { ...LOCAL, mirrors })).names.list()).toEqual([
    `${registry.app}:latest`,
  ]);
  expect(registry.log).toHaveLength(before);
});

test('tags are listed page by page, and not in a circle', async () => {
  const registry = await fakeRegistry();
  const page = (tags, link) => (_, response) => answer(response, 200, json({ tags }), link && { link });
  registry.on('last=c', page(null)).on('last=b', page(['c'], `<${registry.origin}/v2/app/tags/list?last=c>; rel=next`));
  registry.on('list$', page(['a', 'b'], '</v2/app/tags/list?n=2&last=b>; rel="next"'), 1);
  expect(await listTags(registry.app, LOCAL)).toEqual(['a', 'b', 'c']);
  registry.on('list$', page(['a'], '<list>; rel="next"'));
  await fails(listTags(registry.app, LOCAL), 'REGISTRY_REFUSED', 'in a circle');
});

describe('a push', () => {
  async function pushing() {
    const [registry, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
    await loadLayers(repo, layers, [registry.app]);
    const arrived = async () =>
      expect((await pull(await openRepo({ driver: 'virtual' }), registry.app, LOCAL)).id).toBe(ID);
    return { registry, repo, arrived, send: (options, to) => push(repo, registry.app, to, { ...LOCAL, ...options }) };
  }

  test('resolves a relative Location, and keeps its query as it is spelled', async () => {
    const { registry, send, arrived } = await pushing();
    await send();
    expect(
      registry.requests(/^PUT \/v2\/app\/blobs\/uploads\/session\?state=a%2Fb\+c&digest=sha256%3A\w{64}$/),
    ).toHaveLength(3);
    await arrived();
  });

  test('begins a blob again after a dropped connection, a stall or a lost session', async () => {
    const { registry, send, arrived } = await pushing();
    registry.on('PUT .*uploads', (request) => request.destroy(), 1).on('PUT .*uploads', () => {}, 1);
    registry.on('PUT .*uploads', (_, response) => refuse(response, 404, 'BLOB_UPLOAD_UNKNOWN'), 1);
    await send({ stallTimeout: 1500 });
    expect(registry.requests('^POST')).toHaveLength(6);
    await arrived();
  });

  test('does not send a blob again if only the answer was lost', async () => {
    const { registry, send } = await pushing();
    registry.on(
      'PUT .*uploads',
      (_, response, next) => Object.assign(response, { end: () => response.destroy() }) && next(),
    );
    await send();
    expect(registry.requests('PUT .*uploads')).toHaveLength(3);
  });

  test('that is denied sends no manifest, and leaves nothing open', async () => {
    const { registry, repo, send } = await pushing();
    registry.on('PUT', (_, response) => refuse(response, 403, 'DENIED', 'quota'));
    const before = openDescriptors();
    expect((await fails(send(), 'REGISTRY_REFUSED', 'quota')).registryCode).toBe('DENIED');
    expect(registry.requests('manifests')).toEqual([]);
    await expectIdle(repo);
    await expect.poll(openDescriptors).toBeLessThanOrEqual(before);
  });

  test('sends the blob if a mount is declined, and cancels the upload that this began', async () => {
    const { registry, send } = await pushing();
    await send();
    registry.blobs.clear();
    await send({}, `${registry.host}/second`);
    expect(
      [/mount=sha256%3A\w+&from=app$/, '^DELETE', 'PUT /v2/second/blobs'].map((each) => registry.requests(each).length),
    ).toEqual([2, 2, 3]);
  });

  test('notices a manifest that is not the one asked for, or that the registry has changed', async () => {
    const { registry, send } = await pushing();
    await fails(send({}, `${registry.app}@${sha256('other')}`), 'DIGEST_MISMATCH');
    registry.on('PUT .*manifests', (_, response) =>
      answer(response, 201, '', { 'docker-content-digest': sha256('other') }),
    );
    await fails(send(), 'DIGEST_MISMATCH', 'as the registry stored it');
    await expect(send({ format: 'docker', compression: 'zstd' })).rejects.toThrow("for Docker's format");
    await expect(send({ level: 12 })).rejects.toThrow('options.level');
  });
});
