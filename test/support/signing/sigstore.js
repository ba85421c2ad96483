// Signatures as cosign writes them, made with node:crypto alone.
import { createHash, generateKeyPairSync, randomBytes, scryptSync, sign } from 'node:crypto';
import nacl from 'tweetnacl';
import { json } from '../images.js';
import { sha256 } from '../tar.js';

export const BUNDLE = 'application/vnd.dev.sigstore.bundle.v0.3+json';
export const SIGNING = 'https://sigstore.dev/cosign/sign/v1';
const MANIFEST = 'application/vnd.oci.image.manifest.v1+json';
export const INDEX = 'application/vnd.oci.image.index.v1+json';

export const base64 = (bytes) => Buffer.from(bytes).toString('base64');
export const hash = (...parts) => createHash('sha256').update(Buffer.concat(parts)).digest();
export const pem = (label, der) =>
  `-----BEGIN ${label}-----\n${base64(der).replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;

export function newKey(type = 'ec', options = { namedCurve: 'P-256' }) {
  const { privateKey, publicKey } = generateKeyPairSync(type, options);
  const der = publicKey.export({ type: 'spki', format: 'der' });
  const text = pem('PUBLIC KEY', der);
  const signWith = (data, algorithm = type === 'ed25519' ? null : 'sha256') => sign(algorithm, data, privateKey);
  return { privateKey, der, pem: text, keyData: base64(text), name: sha256(der), sign: signWith };
}

/** The text of cosign.key. `edit` may change its JSON. */
export function encrypted({ privateKey }, passphrase, edit = () => {}) {
  const [salt, nonce, params] = [randomBytes(32), randomBytes(24), { N: 32768, r: 8, p: 1 }];
  const secret = scryptSync(passphrase, salt, 32, { ...params, maxmem: 2 ** 27 });
  const document = {
    kdf: { name: 'scrypt', params, salt: base64(salt) },
    cipher: { name: 'nacl/secretbox', nonce: base64(nonce) },
    ciphertext: base64(nacl.secretbox(privateKey.export({ type: 'pkcs8', format: 'der' }), nonce, secret)),
  };
  edit(document);
  return pem('ENCRYPTED SIGSTORE PRIVATE KEY', json(document));
}

export const claim = (digest, name, type = 'cosign container image signature') => ({
  critical: { identity: { 'docker-reference': name }, image: { 'docker-manifest-digest': digest }, type },
  optional: {},
});

/** A layer of the `.sig` tag. `signer` may have a `certificate` and a `chain`, and `log` adds its promise. */
export function cosignLayer(signer, document, { log, time } = {}) {
  const data = Buffer.isBuffer(document) ? document : json(document);
  const signature = signer.sign(data);
  const annotations = { 'dev.cosignproject.cosign/signature': base64(signature) };
  const certificates = (list) => list.map((der) => pem('CERTIFICATE', der)).join('');
  if (signer.certificate) annotations['dev.sigstore.cosign/certificate'] = certificates([signer.certificate]);
  if (signer.chain) annotations['dev.sigstore.cosign/chain'] = certificates(signer.chain);
  if (log) annotations['dev.sigstore.cosign/bundle'] = JSON.stringify(log.promise(signer, data, signature, time));
  return { data, annotations };
}

const IN_TOTO = 'application/vnd.in-toto+json';
/** The bytes that a DSSE signature covers. */
export const preAuthEncoding = (payload) =>
  Buffer.concat([Buffer.from(`DSSEv1 ${IN_TOTO.length} ${IN_TOTO} ${payload.length} `), payload]);

/** A bundle's JSON. `statement` overrides what it says. */
export function bundleOf(signer, digest, { log, time, statement, algorithm } = {}) {
  const subject = [{ digest: { sha256: digest.slice(7) }, annotations: {} }];
  const payload = json({ _type: 'https://in-toto.io/Statement/v1', subject, predicateType: SIGNING, ...statement });
  const signature = signer.sign(preAuthEncoding(payload), algorithm);
  return {
    mediaType: BUNDLE,
    verificationMaterial: {
      ...(signer.certificate
        ? { certificate: { rawBytes: base64(signer.certificate) } }
        : { publicKey: { hint: 'any' } }),
      tlogEntries: log ? [log.proof(signer, payload, signature, time, algorithm)] : [],
    },
    dsseEnvelope: { payload: base64(payload), payloadType: IN_TOTO, signatures: [{ sig: base64(signature) }] },
  };
}

function store(registry, bytes, mediaType) {
  registry.blobs.set(sha256(bytes), bytes);
  return { mediaType, digest: sha256(bytes), size: bytes.length };
}

function publish(registry, document, tag) {
  const bytes = json({ schemaVersion: 2, mediaType: MANIFEST, ...document });
  for (const name of [sha256(bytes), tag ?? []].flat()) registry.manifests.set(name, bytes);
  return { mediaType: MANIFEST, digest: sha256(bytes), size: bytes.length };
}

export const tagOf = (digest, ending = '') => digest.replace(':', '-') + ending;

/** Replaces the `.sig` tag of a manifest in a fake registry. */
export function attachLayers(registry, digest, layers, ending = '.sig') {
  const type = 'application/vnd.dev.cosign.simplesigning.v1+json';
  const config = store(registry, json({}), 'application/vnd.oci.image.config.v1+json');
  const listed = layers.map(({ data, annotations }) => ({ ...store(registry, data, type), annotations }));
  return publish(registry, { config, layers: listed }, tagOf(digest, ending));
}

/** Adds a referrer, and lists it under the fallback tag. */
export function attachReferrer(registry, digest, content, artifactType = BUNDLE, entry = { artifactType }) {
  const descriptor = publish(registry, {
    artifactType,
    config: store(registry, json({}), 'application/vnd.oci.empty.v1+json'),
    layers: [store(registry, Buffer.isBuffer(content) ? content : json(content), artifactType)],
    subject: { mediaType: MANIFEST, digest, size: registry.manifests.get(digest).length },
  });
  const { manifests = [] } = JSON.parse(registry.manifests.get(tagOf(digest)) ?? '{}');
  publish(registry, { mediaType: INDEX, manifests: [...manifests, { ...descriptor, ...entry }] }, tagOf(digest));
  return descriptor;
}

/** Gives a fake registry the referrers API, with one referrer on each page, and hides the fallback tags. */
export function serveReferrers(registry) {
  registry.on(/^GET .*\/manifests\/sha256-\w+$/, (_, response) => response.writeHead(404).end());
  return registry.on(/^GET .*\/referrers\//, (request, response) => {
    const [, digest, page = 0] = /referrers\/([\w:]+)(?:\?page=(\d+))?/.exec(request.url);
    const all = [...new Set(registry.manifests.values())].flatMap((bytes) => {
      const { subject, artifactType } = bytes[0] === 0x7b ? JSON.parse(bytes) : {};
      return subject?.digest === digest
        ? { mediaType: MANIFEST, digest: sha256(bytes), size: bytes.length, artifactType }
        : [];
    });
    const next = Number(page) + 1;
    response.writeHead(200, next < all.length ? { link: `<./${digest}?page=${next}>; rel="next"` } : {});
    response.end(json({ schemaVersion: 2, mediaType: INDEX, manifests: all.slice(next - 1, next) }));
  });
}

/** A policy whose default is these requirements. */
export const requiring = (...requirements) => ({ default: requirements });
export const ACCEPT = [{ type: 'insecureAcceptAnything' }];
export const REJECT = [{ type: 'reject' }];
export const byKey = ({ keyData }, type) => ({
  type: 'sigstoreSigned',
  keyData,
  ...(type && { signedIdentity: { type } }),
});
