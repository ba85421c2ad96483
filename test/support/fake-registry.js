// A registry on loopback that keeps to the spec until a test tells it not to.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { gzipSync } from 'node:zlib';
import { onTestFinished } from 'vitest';
import { configOf, json, Layout } from './images.js';
import { collect } from './system.js';
import { file, sha256, tar } from './tar.js';

/** Gives its `host:port`. It is closed when the test ends. */
export async function listen(server) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return `127.0.0.1:${server.address().port}`;
}

export const answer = (response, status, body = '', headers = {}) =>
  response.writeHead(status, { 'content-length': Buffer.byteLength(body), ...headers }).end(body);

export const refuse = (response, status, code, message = 'no', headers = {}) =>
  answer(response, status, json({ errors: [{ code, message }] }), headers);

/** Promises `bytes`, sends the first `count`, and then drops the connection or, with `stall`, goes silent. */
export function cutShort(response, bytes, count, { stall = false, status = 200, headers = {} } = {}) {
  response.writeHead(status, { 'content-length': bytes.length, ...headers });
  response.write(bytes.subarray(0, count), () => stall || setTimeout(() => response.destroy(), 50));
}

class FakeRegistry {
  /** By digest; manifests also by tag. All repositories share them. */
  blobs = new Map();
  manifests = new Map();
  /** `{ method, url, headers }` of every request. */
  log = [];
  #rules = [];

  /** Has `handler(request, response, next)` answer the first `times` requests whose "METHOD /url" matches. */
  on(pattern, handler, times = Infinity) {
    this.#rules.push({ pattern, handler, times });
    return this;
  }

  requests(pattern) {
    return this.log.filter(({ method, url }) => `${method} ${url}`.match(pattern));
  }

  /** `build` gives the descriptor to tag. */
  publish(tag, build) {
    const layout = new Layout();
    const { digest } = build(layout);
    for (const bytes of Object.values(layout.files))
      for (const map of [this.blobs, this.manifests]) map.set(sha256(bytes), bytes);
    this.manifests.set(tag, this.manifests.get(digest));
    return digest;
  }

  /** Gives the manifest's digest, and the layers' blobs. */
  image(tag, layers, rest = {}) {
    const blobs = rest.blobs ?? layers.map((layer) => gzipSync(layer));
    return {
      blobs,
      digest: this.publish(tag, (layout) => layout.image({ layers, blobs, layerType: 'layer.v1.tar+gzip', ...rest })),
    };
  }

  handle(request, response, from = 0) {
    const line = `${request.method} ${request.url}`;
    const at = this.#rules.findIndex((rule, index) => index >= from && rule.times > 0 && line.match(rule.pattern));
    if (at < 0) return this.#serve(request, response).catch(() => response.destroy());
    this.#rules[at].times--;
    return this.#rules[at].handler(request, response, () => this.handle(request, response, at + 1));
  }

  async #serve(request, response) {
    const url = new URL(request.url, 'http://host');
    const [, kind, name] = /\/(manifests|blobs\/uploads|blobs)\/(.*)$/.exec(url.pathname) ?? [];
    if (url.pathname === '/v2/') return answer(response, 200, '{}');
    if (request.method === 'POST') return answer(response, 202, '', { location: 'session?state=a%2Fb+c' });
    if (request.method === 'DELETE') return answer(response, 204);
    if (request.method === 'PUT') {
      const bytes = await collect(request);
      if (kind !== 'manifests' && url.searchParams.get('digest') !== sha256(bytes))
        return refuse(response, 400, 'DIGEST_INVALID');
      for (const key of [name, sha256(bytes)]) (kind === 'manifests' ? this.manifests : this.blobs).set(key, bytes);
      return answer(response, 201, '', { 'docker-content-digest': sha256(bytes) });
    }
    const bytes = (kind === 'manifests' ? this.manifests : this.blobs).get(name);
    if (!bytes) return refuse(response, 404, kind === 'manifests' ? 'MANIFEST_UNKNOWN' : 'BLOB_UNKNOWN', 'not here');
    const [, start] = /^bytes=(\d+)-$/.exec(request.headers.range ?? '') ?? [];
    if (!start) return answer(response, 200, bytes, { 'docker-content-digest': sha256(bytes) });
    return answer(response, 206, bytes.subarray(Number(start)), {
      'content-range': `bytes ${start}-${bytes.length - 1}/${bytes.length}`,
    });
  }
}

/** With `tls`, the options of an HTTPS server. */
export async function fakeRegistry(tls) {
  const registry = new FakeRegistry();
  const handler = (request, response) => {
    registry.log.push({ method: request.method, url: request.url, headers: request.headers, at: performance.now() });
    registry.handle(request, response);
  };
  registry.host = await listen(tls ? createSecureServer(tls, handler) : createServer(handler));
  registry.origin = `${tls ? 'https' : 'http'}://${registry.host}`;
  registry.app = `${registry.host}/app`;
  return registry;
}

/** Options that allow plain HTTP, hardly wait, and read none of this machine's credentials. */
export const LOCAL = { tlsVerify: false, authFile: false, retryDelay: 1 };

export const basic = (pair) => `Basic ${Buffer.from(pair).toString('base64')}`;

export function requirePassword(registry, pair) {
  const challenge = { 'www-authenticate': 'Basic realm="test"' };
  return registry.on(/./, (request, response, next) =>
    request.headers.authorization === basic(pair) ? next() : refuse(response, 401, 'UNAUTHORIZED', 'who?', challenge),
  );
}

/** Gives the token service, which is another host. Clearing its `valid` makes the tokens expire. */
export async function requireToken(
  registry,
  { scope = 'repository:app:pull', admits = () => true, field = 'token' } = {},
) {
  const service = Object.assign(await fakeRegistry(), { valid: new Set(), issued: 0 });
  service.on(/./, async (request, response) => {
    const form = new URLSearchParams(`${await collect(request)}`);
    if (!admits(request, form)) return answer(response, 401, json({ details: 'incorrect username or password' }));
    const token = `token-${++service.issued}`;
    service.valid.add(`Bearer ${token}`);
    return answer(response, 200, json({ [field]: token }));
  });
  const challenge = {
    'www-authenticate': `Bearer realm="${service.origin}/token?own=1",service="the registry",scope="${scope}"`,
  };
  registry.on(/./, (request, response, next) =>
    service.valid.has(request.headers.authorization)
      ? next()
      : refuse(response, 401, 'UNAUTHORIZED', 'token needed', challenge),
  );
  return service;
}

/** Has it take uploads in chunks, and say how far each has come. `most` bounds a request's size, as a proxy does. */
export function allowChunks(registry, { most = Infinity, least } = {}) {
  const sessions = [];
  const state = (id) => ({
    location: `/v2/app/blobs/uploads/${id}`,
    range: `0-${Math.max(0, sessions[id].length - 1)}`,
  });
  return registry.on('blobs/uploads', async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, registry.origin);
    if (request.method === 'POST')
      return answer(response, 202, '', {
        ...state(sessions.push(Buffer.alloc(0)) - 1),
        ...(least && { 'oci-chunk-min-length': least }),
      });
    const [id, range] = [Number(pathname.split('/').at(-1)), request.headers['content-range']];
    if (['GET', 'DELETE'].includes(request.method)) return answer(response, 204, '', state(id));
    if (Number(request.headers['content-length']) > most) return answer(response, 413, '<html>too large</html>');
    const bytes = await collect(request).catch(() => {});
    if (!bytes) return response.destroy();
    if (range && range !== `${sessions[id].length}-${sessions[id].length + bytes.length - 1}`)
      return answer(response, 416);
    sessions[id] = Buffer.concat([sessions[id], bytes]);
    if (request.method === 'PATCH') return answer(response, 202, '', state(id));
    if (searchParams.get('digest') !== sha256(sessions[id])) return refuse(response, 400, 'DIGEST_INVALID');
    registry.blobs.set(sha256(sessions[id]), sessions[id]);
    return answer(response, 201);
  });
}

/** Tags an index of an image for each architecture, with an attestation. Gives its digest, and those of the images. */
export function publishIndex(registry, tag, architectures) {
  const images = {};
  const digest = registry.publish(tag, (layout) => {
    const entries = architectures.map((architecture) => {
      const [platform, layers] = [{ os: 'linux', architecture }, [tar(file('arch', architecture))]];
      const content = { layers, blobs: layers.map((layer) => gzipSync(layer)), config: configOf(layers, platform) };
      const entry = layout.image({ ...content, layerType: 'layer.v1.tar+gzip' });
      images[architecture] = entry.digest;
      return { ...entry, platform };
    });
    const edit = ({ layers }) => Object.assign(layers[0], { mediaType: 'application/vnd.in-toto+json' });
    const attestation = layout.image({ layers: [json({ predicate: {} })], edit });
    return layout.index([...entries, { ...attestation, platform: { os: 'unknown', architecture: 'unknown' } }]);
  });
  return { digest, images };
}

/** An `edit` for `image`, which gives the manifest Docker's media types. */
export function asDocker(manifest) {
  manifest.mediaType = 'application/vnd.docker.distribution.manifest.v2+json';
  manifest.config.mediaType = 'application/vnd.docker.container.image.v1+json';
  for (const layer of manifest.layers) layer.mediaType = 'application/vnd.docker.image.rootfs.diff.tar.gzip';
}

/** `LOCAL`, and the list to which its `onWarning` adds. */
export function collectWarnings() {
  const warnings = [];
  return { warnings, options: { ...LOCAL, onWarning: (message) => warnings.push(message) } };
}
