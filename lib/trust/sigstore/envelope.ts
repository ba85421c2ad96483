// cosign's annotations and Sigstore's bundles, brought into one shape.
import { createHash } from 'node:crypto';
import {
  bundleFromJSON,
  dsse,
  type SignedEntity,
  type TransparencyLogEntry,
  toSignedEntity,
} from '../../common/bundled/sigstore-js.js';
import { isDigest } from '../../common/digest.js';
import { isObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import {
  type Claim,
  COSIGN_SIGNATURE,
  parseClaim,
  SIGNING_PREDICATE,
  type Signature,
  unacceptable,
} from '../signature.js';
import { pemBlocks } from '../small-file.js';
import { parseStrictJson } from '../strict-json.js';

/** Of certificates, log entries and timestamps in one signature. */
const MAX_PARTS = 10;
/** A certificate is parsed many times before it is known who issued it. Fulcio's have about 2 KiB. */
const MAX_CERTIFICATE_BYTES = 2 ** 15;

export interface Envelope extends Pick<SignedEntity, 'tlogEntries' | 'timestamps'> {
  /** The bytes that are signed. */
  signed: Buffer;
  signature: Buffer;
  /** The SHA-256 by which a log knows the payload. */
  payloadHash: Buffer;
  /** In DER, the signer's first. */
  certificates: Buffer[];
  /** Call it only once the signature is known to be good. */
  claim(): Pick<Claim, 'digest' | 'identity'>;
}

const sha256 = (bytes: Buffer): Buffer => createHash('sha256').update(bytes).digest();

/** Rekor's signed promise to include an entry, as cosign writes it. */
function promisedEntry(annotation: string): TransparencyLogEntry {
  const { SignedEntryTimestamp: promise, Payload: entry } = JSON.parse(annotation);
  const canonicalizedBody = Buffer.from(entry.body, 'base64');
  const { kind, apiVersion: version } = JSON.parse(`${canonicalizedBody}`);
  return {
    logIndex: `${entry.logIndex}`,
    logId: { keyId: Buffer.from(entry.logID, 'hex') },
    kindVersion: { kind, version },
    integratedTime: `${entry.integratedTime}`,
    inclusionPromise: { signedEntryTimestamp: Buffer.from(promise, 'base64') },
    inclusionProof: undefined,
    canonicalizedBody,
  };
}

/** What the requirement does not ask for is not read, so that it cannot spoil a signature that is good without it. */
function fromAnnotations({ data, annotations = {} }: Signature): Envelope {
  const [signature, promise] = [annotations[COSIGN_SIGNATURE], annotations['dev.sigstore.cosign/bundle']];
  if (!signature) throw unacceptable(`it lacks the annotation ${COSIGN_SIGNATURE}`);
  const certificatesIn = (name: string): Buffer[] => {
    const text = annotations[`dev.sigstore.cosign/${name}`];
    return text ? pemBlocks({ bytes: Buffer.from(text), what: `its ${name}` }).map(({ der }) => der) : [];
  };
  return {
    signed: data,
    signature: Buffer.from(signature, 'base64'),
    payloadHash: sha256(data),
    get certificates() {
      const own = certificatesIn('certificate');
      if (own.length > 1) throw unacceptable('it has several certificates for its signer');
      return boundedCertificates(own.length > 0 ? [...own, ...certificatesIn('chain')] : []);
    },
    get tlogEntries() {
      return promise ? [promisedEntry(promise)] : [];
    },
    get timestamps() {
      return this.tlogEntries.map((tlogEntry) => ({ $case: 'transparency-log' as const, tlogEntry }));
    },
    claim: () => parseClaim('cosign', data),
  };
}

function bounded<T>(parts: T[]): T[] {
  if (parts.length <= MAX_PARTS) return parts;
  throw unacceptable(`it has over ${MAX_PARTS} certificates, log entries or timestamps`);
}

function boundedCertificates(all: Buffer[]): Buffer[] {
  if (all.every(({ length }) => length <= MAX_CERTIFICATE_BYTES)) return bounded(all);
  throw unacceptable(`it has a certificate of over ${MAX_CERTIFICATE_BYTES} bytes`);
}

/** An attestation is signed too, but one may as well say that an image is unsafe. */
function statedIn(payload: Buffer, attachedTo: string): ReturnType<Envelope['claim']> {
  const statement = parseStrictJson(payload, 'its statement', 'POLICY_REFUSED');
  if (!isObject(statement) || !/^https:\/\/in-toto\.io\/Statement\/v(1|0\.1)$/.test(`${statement._type}`))
    throw unacceptable('it holds no in-toto statement');
  if (statement.predicateType !== SIGNING_PREDICATE)
    throw unacceptable(`it is an attestation of the type ${quote(`${statement.predicateType}`)}, not a signature`);
  const claims = (Array.isArray(statement.subject) ? statement.subject : []).flatMap((subject) => {
    const [digest, name = ''] = [`sha256:${subject?.digest?.sha256}`, subject?.name];
    // in-toto writes "_" for a subject that has no name.
    return isDigest(digest) && typeof name === 'string'
      ? { digest, identity: /^_?$/.test(name) ? undefined : name }
      : [];
  });
  const claim = claims.find(({ digest }) => digest === attachedTo) ?? claims[0];
  if (!claim) throw unacceptable('its statement has no subject');
  return claim;
}

function fromBundle({ data, digest }: Signature): Envelope {
  const bundle = bundleFromJSON(parseStrictJson(data, 'it', 'POLICY_REFUSED'));
  if (!/(\.v0\.3\+json|;version=0\.[123])$/.test(bundle.mediaType))
    throw unacceptable(`its type ${quote(bundle.mediaType)} is not known`);
  const { content, verificationMaterial: material } = bundle;
  if (content.$case !== 'dsseEnvelope' || content.dsseEnvelope.payloadType !== 'application/vnd.in-toto+json')
    throw unacceptable('it holds no in-toto statement');
  const { payload, payloadType, signatures } = content.dsseEnvelope;
  const certificates =
    material.content.$case === 'certificate'
      ? [material.content.certificate]
      : material.content.$case === 'x509CertificateChain'
        ? material.content.x509CertificateChain.certificates
        : [];
  bounded(material.timestampVerificationData?.rfc3161Timestamps ?? []);
  return {
    signed: dsse.preAuthEncoding(payloadType, payload),
    signature: signatures[0]?.sig as Buffer,
    payloadHash: sha256(payload),
    certificates: boundedCertificates(certificates.map(({ rawBytes }) => rawBytes)),
    tlogEntries: bounded(material.tlogEntries),
    get timestamps() {
      return toSignedEntity(bundle).timestamps;
    },
    claim: () => statedIn(payload, digest),
  };
}

export const envelopeOf = (signature: Signature): Envelope =>
  signature.format === 'bundle' ? fromBundle(signature) : fromAnnotations(signature);
