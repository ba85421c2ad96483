// A certificate authority like Fulcio, with its certificate log, and a transparency log like Rekor.
import { createHash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { json } from '../images.js';
import { run, tempDir } from '../system.js';
import { base64, hash, newKey, pem, preAuthEncoding } from './sigstore.js';

const uint = (value, bytes) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');

export function der(tag, ...parts) {
  const body = Buffer.concat(parts.flat().map((part) => Buffer.from(part)));
  const { length } = body;
  return Buffer.concat([
    Buffer.from(length < 128 ? [tag, length] : length < 256 ? [tag, 0x81, length] : [tag, 0x82, ...uint(length, 2)]),
    body,
  ]);
}

export const sequence = (...parts) => der(0x30, ...parts);
const TRUE = der(1, uint(255, 1));

export function oid(text) {
  const [first, second, ...rest] = text.split('.').map(Number);
  const digits = (value, more = 0) => [...(value > 127 ? digits(value >> 7, 128) : []), (value & 127) | more];
  return der(6, Buffer.from([40 * first + second, ...rest.flatMap((value) => digits(value))]));
}

export const extension = (id, value, critical = false) => sequence(oid(id), critical ? TRUE : [], der(4, value));
const nameOf = (text) => sequence(der(0x31, sequence(oid('2.5.4.3'), der(0x0c, text))));
const timeOf = (seconds) => der(0x17, `${new Date(1000 * seconds).toISOString().replace(/\D/g, '').slice(2, 14)}Z`);
const ECDSA = { sha1: '1.2.840.10045.4.1', sha256: '1.2.840.10045.4.3.2', sha384: '1.2.840.10045.4.3.3' };

export const NOW = Math.floor(Date.now() / 1000);
/** When the tests' keyless signatures are made. Their certificates have long expired. */
export const THEN = NOW - 86_400;
export const ISSUER = 'https://issuer.test';
export const EMAIL = 'ann@example.test';
export const USES = { code: '1.3.6.1.5.5.7.3.3', server: '1.3.6.1.5.5.7.3.1', time: '1.3.6.1.5.5.7.3.8' };

/** RFC 6962's promise that a certificate will be logged, as an extension. */
function certificateTimestamp(ctlog, parent, unsigned, seconds) {
  const [time, none] = [uint(1000 * seconds, 8), uint(0, 2)];
  const signature = ctlog.sign(
    Buffer.concat([none, time, uint(1, 2), hash(parent.der), uint(unsigned.length, 3), unsigned, none]),
  );
  const sized = (bytes) => Buffer.concat([uint(bytes.length, 2), bytes]);
  const promise = Buffer.concat([uint(0, 1), hash(ctlog.der), time, none, uint(0x0403, 2), sized(signature)]);
  return extension('1.3.6.1.4.1.11129.2.4.2', der(4, sized(sized(promise))));
}

/** Gives a new key with its `certificate`, and the `chain` above it. With no parent it signs itself. */
function issue(
  parent,
  subject,
  extensions,
  { from = NOW - 1e6, to = NOW + 1e6, ctlog, digest = 'sha256', key = newKey(), isVersion1 } = {},
) {
  const algorithm = sequence(oid(ECDSA[digest]));
  const serial = der(2, uint(1, 1), randomBytes(8));
  const head = [
    isVersion1 ? Buffer.alloc(0) : der(0xa0, der(2, uint(2, 1))),
    serial,
    algorithm,
    nameOf(parent?.subject ?? subject),
  ];
  const body = (list) =>
    sequence(
      head,
      sequence(timeOf(from), timeOf(to)),
      nameOf(subject),
      key.der,
      isVersion1 ? [] : der(0xa3, sequence(list)),
    );
  const signed = body(
    ctlog ? [...extensions, certificateTimestamp(ctlog, parent, body(extensions), from)] : extensions,
  );
  const certificate = sequence(signed, algorithm, der(3, uint(0, 1), (parent ?? key).sign(signed, digest)));
  const chain = parent ? [parent.certificate, ...parent.chain] : [];
  return { ...key, subject, certificate, chain, caData: base64(pem('CERTIFICATE', certificate)) };
}

export function newAuthority(parent, { pathLength, more = [], ...options } = {}) {
  const constraints = sequence(TRUE, pathLength === undefined ? [] : der(2, uint(pathLength, 1)));
  const extensions = [extension('2.5.29.19', constraints, true), extension('2.5.29.15', der(3, uint(0x0106, 2)), true)];
  return issue(parent, `authority ${randomBytes(4).toString('hex')}`, [...extensions, ...more], options);
}

/** Good for ten minutes around `THEN`, unless `from` and `to` say otherwise. */
export function newSigner(
  parent,
  {
    email = EMAIL,
    uri,
    host,
    names = [],
    issuer = ISSUER,
    oldIssuer = issuer,
    use = USES.code,
    more = [],
    ...options
  } = {},
) {
  const usual = [uri ? der(0x86, uri) : der(0x81, email), host ? der(0x82, host) : []];
  const extensions = [
    extension('2.5.29.15', der(3, uint(0x0780, 2)), true),
    extension('2.5.29.37', sequence(oid(use)), use === USES.time),
    extension('2.5.29.17', sequence(...usual, ...names), true),
    ...(issuer
      ? [extension('1.3.6.1.4.1.57264.1.1', oldIssuer), extension('1.3.6.1.4.1.57264.1.8', der(0x0c, issuer))]
      : []),
  ];
  return issue(parent, 'signer', [...extensions, ...more], { from: THEN - 300, to: THEN + 300, ...options });
}

const KEY_DETAILS = { ec: 'PKIX_ECDSA_P256_SHA_256', ed25519: 'PKIX_ED25519', rsa: 'PKIX_RSA_PKCS1V15_2048_SHA256' };

/** The bodies of log entries, by type. `signed` is what the signature covers, and `payload` is the DSSE payload. */
function entryBody(type, signer, { signed, payload }, signature, algorithm = 'sha256') {
  const [kind, apiVersion] = type.split(' ');
  const digest = createHash(algorithm)
    .update(kind === 'hashedrekord' ? signed : payload)
    .digest();
  const content = base64(signature);
  const v1Hash = { algorithm, value: digest.toString('hex') };
  const v1Key = base64(signer.certificate ? pem('CERTIFICATE', signer.certificate) : signer.pem);
  const v2Hash = { algorithm: algorithm.replace('sha', 'SHA2_'), digest: base64(digest) };
  const verifier = signer.certificate
    ? { x509Certificate: { rawBytes: base64(signer.certificate) } }
    : { publicKey: { rawBytes: base64(signer.der) } };
  const spec = {
    'hashedrekord 0.0.1': { data: { hash: v1Hash }, signature: { content, publicKey: { content: v1Key } } },
    'dsse 0.0.1': { payloadHash: v1Hash, signatures: [{ signature: content, verifier: v1Key }] },
    'intoto 0.0.2': {
      content: { payloadHash: v1Hash, envelope: { signatures: [{ sig: base64(content), publicKey: v1Key }] } },
    },
    'hashedrekord 0.0.2': { hashedRekordV002: { data: v2Hash, signature: { content, verifier } } },
    'dsse 0.0.2': { dsseV002: { payloadHash: v2Hash, signatures: [{ content, verifier }] } },
  }[type];
  return json({ apiVersion, kind, spec });
}

/** RFC 6962's definitions of a tree's root and of a leaf's audit path. */
function merkle(leaves, index) {
  if (leaves.length === 1) return { root: hash(uint(0, 1), leaves[0]), path: [] };
  const split = 2 ** Math.ceil(Math.log2(leaves.length) - 1);
  const [left, right] = [merkle(leaves.slice(0, split), index), merkle(leaves.slice(split), index - split)];
  const path = index < split ? [...left.path, right.root] : [...right.path, left.root];
  return { root: hash(uint(1, 1), left.root, right.root), path };
}

/**
 * A transparency log. `promise` makes cosign's annotation, and `proof` makes a bundle's entry, as leaf `index` of a tree
 * of `size` leaves. Like Rekor 2, a log of `version` 2 has an Ed25519 key, signs no time, and records a DSSE envelope
 * as a hashedrekord.
 */
export function newLog({
  version = 1,
  name = 'log.test',
  key = version === 1 ? newKey() : newKey('ed25519', {}),
  type = version === 1 ? 'dsse 0.0.1' : 'hashedrekord 0.0.2',
  index = 1,
  size = 2,
} = {}) {
  const noteId = {
    ed25519: [Buffer.from(`${name}\n\x01`), key.der.subarray(-32)],
    rsa: [Buffer.from(`${name}\n\xffPKIX-RSA-PKCS#1v1.5`, 'latin1'), key.der],
  }[key.privateKey.asymmetricKeyType];
  const id = version === 2 && noteId ? hash(...noteId) : hash(key.der);
  const promised = (body, integratedTime) => {
    const Payload = { body: base64(body), integratedTime, logID: id.toString('hex'), logIndex: index };
    return { SignedEntryTimestamp: base64(key.sign(json(Payload))), Payload };
  };
  return {
    ...key,
    id,
    promise: (signer, signed, signature, time = THEN) =>
      promised(entryBody('hashedrekord 0.0.1', signer, { signed }, signature), time),
    proof(signer, payload, signature, time = THEN, algorithm = undefined) {
      const body = entryBody(type, signer, { payload, signed: preAuthEncoding(payload) }, signature, algorithm);
      const { root, path } = merkle(Array.from({ length: size }, () => randomBytes(8)).with(index, body), index);
      const note = `${name}${version === 1 ? ' - 1' : ''}\n${size}\n${base64(root)}\n`;
      const envelope = `${note}\n\u2014 ${name} ${base64(Buffer.concat([id.subarray(0, 4), key.sign(Buffer.from(note))]))}\n`;
      const promise = { signedEntryTimestamp: promised(body, time).SignedEntryTimestamp };
      const tree = { rootHash: base64(root), treeSize: `${size}`, hashes: path.map(base64), checkpoint: { envelope } };
      return {
        logIndex: `${index}`,
        logId: { keyId: base64(id) },
        kindVersion: { kind: type.split(' ')[0], version: type.split(' ')[1] },
        ...(version === 1 && { integratedTime: `${time}`, inclusionPromise: promise }),
        inclusionProof: { logIndex: `${index}`, ...tree },
        canonicalizedBody: base64(body),
      };
    },
  };
}

/** Has OpenSSL make an RFC 3161 timestamp of the present time, in base64. `by` is a signer for `USES.time`. */
export function timestampOf(signature, by, digest = 'sha256') {
  const files = {
    data: Buffer.from(signature, 'base64'),
    key: by.privateKey.export({ type: 'pkcs8', format: 'pem' }),
    certificate: pem('CERTIFICATE', by.certificate),
    conf: `[tsa]\ndefault_tsa=own\n[own]\nserial=serial\nsigner_digest=${digest}\ndefault_policy=1.2.3\ndigests=${digest}\nclock_precision_digits=2\n`,
  };
  const cwd = tempDir();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  const reply = 'ts -reply -config conf -queryfile query -inkey key -signer certificate -out reply';
  const script = `openssl ts -query -data data -${digest} -cert -out query && openssl ${reply} && base64 -w0 reply`;
  return run('sh', ['-c', script], { cwd });
}

/** The bytes of a trusted_root.json. A log or an authority may have a `validFor`. */
export function trustedRoot({ authority, logs = [], ctlog, timestamper }) {
  const ALWAYS = { start: '2020-01-01T00:00:00Z' };
  const logOf = ({ der: key, privateKey, id = hash(key), validFor = ALWAYS }) => ({
    baseUrl: 'https://log.test',
    hashAlgorithm: 'SHA2_256',
    publicKey: { rawBytes: base64(key), keyDetails: KEY_DETAILS[privateKey.asymmetricKeyType], validFor },
    logId: { keyId: base64(id) },
  });
  const chainOf = ({ certificate, chain, validFor = ALWAYS }) => ({
    certChain: { certificates: [certificate, ...chain].map((each) => ({ rawBytes: base64(each) })) },
    validFor,
  });
  return json({
    mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
    tlogs: logs.map(logOf),
    certificateAuthorities: authority ? [chainOf(authority)] : [],
    ctlogs: ctlog ? [logOf(ctlog)] : [],
    timestampAuthorities: timestamper ? [chainOf(timestamper)] : [],
  });
}
