// A certificate authority like Fulcio, with its certificate log, and a transparency log like Rekor.
import { randomBytes } from 'node:crypto';
import { json } from '../images.js';
import { base64, hash, newKey, pem } from './sigstore.js';

const uint = (value, bytes) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');

function der(tag, ...parts) {
  const body = Buffer.concat(parts.flat().map((part) => Buffer.from(part)));
  const { length } = body;
  return Buffer.concat([
    Buffer.from(length < 128 ? [tag, length] : length < 256 ? [tag, 0x81, length] : [tag, 0x82, ...uint(length, 2)]),
    body,
  ]);
}

const sequence = (...parts) => der(0x30, ...parts);
const TRUE = der(1, uint(255, 1));

function oid(text) {
  const [first, second, ...rest] = text.split('.').map(Number);
  const digits = (value, more = 0) => [...(value > 127 ? digits(value >> 7, 128) : []), (value & 127) | more];
  return der(6, Buffer.from([40 * first + second, ...rest.flatMap((value) => digits(value))]));
}

export const extension = (id, value, critical = false) => sequence(oid(id), critical ? TRUE : [], der(4, value));
export const PERMITTED_NAMES = extension('2.5.29.30', sequence(der(0xa0, sequence(der(0x81, 'other.test')))));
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
function issue(parent, subject, extensions, { from = NOW - 1e6, to = NOW + 1e6, ctlog, digest = 'sha256' } = {}) {
  const [key, algorithm] = [newKey(), sequence(oid(ECDSA[digest]))];
  const serial = der(2, uint(1, 1), randomBytes(8));
  const head = [der(0xa0, der(2, uint(2, 1))), serial, algorithm, nameOf(parent?.subject ?? subject)];
  const body = (list) =>
    sequence(head, sequence(timeOf(from), timeOf(to)), nameOf(subject), key.der, der(0xa3, sequence(list)));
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
  { email = EMAIL, uri, host, issuer = ISSUER, oldIssuer = issuer, use = USES.code, more = [], ...options } = {},
) {
  const names = [uri ? der(0x86, uri) : der(0x81, email), host ? der(0x82, host) : []];
  const extensions = [
    extension('2.5.29.15', der(3, uint(0x0780, 2)), true),
    extension('2.5.29.37', sequence(oid(use)), use === USES.time),
    extension('2.5.29.17', sequence(...names), true),
    ...(issuer
      ? [extension('1.3.6.1.4.1.57264.1.1', oldIssuer), extension('1.3.6.1.4.1.57264.1.8', der(0x0c, issuer))]
      : []),
  ];
  return issue(parent, 'signer', [...extensions, ...more], { from: THEN - 300, to: THEN + 300, ...options });
}

/** Its `promise` is for cosign's annotation, and its `proof` for a bundle. A log of `version` 2 promises nothing. */
export function newLog({ version = 1, name = 'log.test' } = {}) {
  const key = newKey();
  const id = hash(key.der);
  const verifierOf = (signer) => base64(signer.certificate ? pem('CERTIFICATE', signer.certificate) : signer.pem);
  const sha = (data) => ({ algorithm: 'sha256', value: hash(data).toString('hex') });
  const promised = (body, integratedTime) => {
    const Payload = { body: base64(body), integratedTime, logID: id.toString('hex'), logIndex: 1 };
    return { SignedEntryTimestamp: base64(key.sign(json(Payload))), Payload };
  };
  function bodyOf(signer, payload, signature) {
    if (version === 1)
      return {
        apiVersion: '0.0.1',
        kind: 'dsse',
        spec: {
          payloadHash: sha(payload),
          signatures: [{ signature: base64(signature), verifier: verifierOf(signer) }],
        },
      };
    const signatures = [
      { content: base64(signature), verifier: { x509Certificate: { rawBytes: base64(signer.certificate) } } },
    ];
    return {
      apiVersion: '0.0.2',
      kind: 'dsse',
      spec: { dsseV002: { payloadHash: { algorithm: 'SHA2_256', digest: base64(hash(payload)) }, signatures } },
    };
  }
  return {
    ...key,
    promise(signer, data, signature, time = THEN) {
      const spec = {
        data: { hash: sha(data) },
        signature: { content: base64(signature), publicKey: { content: verifierOf(signer) } },
      };
      return promised(json({ apiVersion: '0.0.1', kind: 'hashedrekord', spec }), time);
    },
    /** The second of a tree's two leaves. */
    proof(signer, payload, signature, time = THEN) {
      const document = bodyOf(signer, payload, signature);
      const [body, sibling] = [json(document), randomBytes(32)];
      const rootHash = base64(hash(uint(1, 1), sibling, hash(uint(0, 1), body)));
      const note = `${name} - 1\n2\n${rootHash}\n`;
      const envelope = `${note}\n\u2014 ${name} ${base64(Buffer.concat([id.subarray(0, 4), key.sign(Buffer.from(note))]))}\n`;
      const promise = { signedEntryTimestamp: promised(body, time).SignedEntryTimestamp };
      return {
        logIndex: '1',
        logId: { keyId: base64(id) },
        kindVersion: { kind: 'dsse', version: document.apiVersion },
        ...(version === 1 && { integratedTime: `${time}`, inclusionPromise: promise }),
        inclusionProof: { logIndex: '1', rootHash, treeSize: '2', hashes: [base64(sibling)], checkpoint: { envelope } },
        canonicalizedBody: base64(body),
      };
    },
  };
}

/** The bytes of a trusted_root.json. */
export function trustedRoot({ authority, logs, ctlog, timestamper }) {
  const validFor = { start: '2020-01-01T00:00:00Z' };
  const logOf = (key) => ({
    baseUrl: 'https://log.test',
    hashAlgorithm: 'SHA2_256',
    publicKey: { rawBytes: base64(key.der), keyDetails: 'PKIX_ECDSA_P256_SHA_256', validFor },
    logId: { keyId: base64(hash(key.der)) },
  });
  const chainOf = ({ certificate, chain }) => ({
    certChain: { certificates: [certificate, ...chain].map((each) => ({ rawBytes: base64(each) })) },
    validFor,
  });
  return json({
    mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
    tlogs: logs.map(logOf),
    certificateAuthorities: [chainOf(authority)],
    ctlogs: ctlog ? [logOf(ctlog)] : [],
    timestampAuthorities: timestamper ? [chainOf(timestamper)] : [],
  });
}
