// Parses cosign's annotations and Sigstore's bundles into one shape.
import { Bundle, dsse, type TransparencyLogEntry } from '../../common/bundled/sigstore-js.js';
import { isDigest } from '../../common/digest.js';
import { isObject, type JsonObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import {
  type Claim,
  COSIGN_SIGNATURE,
  parseClaim,
  policyRefusal,
  SIGNING_PREDICATE,
  type Signature,
} from '../signature.js';
import { pemBlocks } from '../small-file.js';
import { parseStrictJson } from '../strict-json.js';

/** sigstore-go's limit on the log entries in a bundle, and on its timestamps. */
const MAX_PROOFS = 32;
/** A chain cannot be longer than the number of signatures that are checked while it is built. */
const MAX_CERTIFICATES = 101;
/** For a certificate or a timestamp, which are parsed before it is known who made them. Real ones have about 2 KiB. */
const MAX_DER_BYTES = 2 ** 15;
const BUNDLE_TYPE =
  /^application\/vnd\.dev\.sigstore\.bundle(?:\+json;version=0\.([123])|\.v0\.([123])(?:\.\d+)?\+json)$/;

export interface Envelope {
  payload: Buffer;
  /** The bytes that are signed: the payload itself, or DSSE's pre-authentication encoding of it. */
  signed: Buffer;
  signature: Buffer;
  /** In DER, the signer's first. */
  certificates: Buffer[];
  tlogEntries: TransparencyLogEntry[];
  /** RFC 3161 responses, in DER. */
  timestamps: Buffer[];
  /** Parses the payload. Call it only after the signature has been verified. */
  claim(): Pick<Claim, 'digest' | 'identity'>;
}

function limited<T>(parts: T[], limit: number, what: string): T[] {
  if (parts.length > limit) throw policyRefusal(`it has over ${limit} ${what}s`);
  if (parts.some((part) => Buffer.isBuffer(part) && part.length > MAX_DER_BYTES))
    throw policyRefusal(`it has a ${what} of over ${MAX_DER_BYTES} bytes`);
  return parts;
}

/** Node's own decoder skips characters that are not base64, and Go's refuses them. */
function decodeBase64(text: unknown): Buffer {
  if (typeof text === 'string' && /^[A-Za-z0-9+/\r\n]*(={1,2}[\r\n]*)?$/.test(text)) return Buffer.from(text, 'base64');
  throw new Error('a field is not in base64');
}

const parseAnnotation = (text: string, name: string): JsonObject =>
  parseStrictJson(Buffer.from(text), `its ${name}`, 'POLICY_REFUSED') as JsonObject;

/** Converts Rekor's signed entry timestamp, as cosign writes it in an annotation. */
function entryFromAnnotation(annotation: string): TransparencyLogEntry {
  const { SignedEntryTimestamp: promise, Payload } = parseAnnotation(annotation, 'log entry');
  const { logIndex, logID, integratedTime, body } = Payload as JsonObject;
  return {
    logIndex: `${logIndex}`,
    logId: { keyId: Buffer.from(`${logID}`, 'hex') },
    kindVersion: undefined,
    integratedTime: `${integratedTime}`,
    inclusionPromise: { signedEntryTimestamp: decodeBase64(promise) },
    inclusionProof: undefined,
    canonicalizedBody: decodeBase64(body),
  };
}

/** An annotation is parsed on first use, so one that the requirement does not need cannot spoil the signature. */
function fromAnnotations({ data, annotations = {} }: Signature): Envelope {
  const signature = annotations[COSIGN_SIGNATURE];
  if (!signature) throw policyRefusal(`it lacks the annotation ${COSIGN_SIGNATURE}`);
  /** Returns a list of the annotation's value, which is empty if there is none. */
  const optional = (name: string): string[] => [annotations[`dev.sigstore.cosign/${name}`] || []].flat();
  const certificatesIn = (name: string): Buffer[] =>
    optional(name).flatMap((text) =>
      pemBlocks({ bytes: Buffer.from(text), what: `its ${name}` }).map(({ der }) => der),
    );
  return {
    payload: data,
    signed: data,
    signature: decodeBase64(signature),
    get certificates() {
      const own = certificatesIn('certificate');
      if (own.length > 1) throw policyRefusal('it has several certificates for its signer');
      return limited(own.length > 0 ? [...own, ...certificatesIn('chain')] : [], MAX_CERTIFICATES, 'certificate');
    },
    get tlogEntries() {
      return optional('bundle').map(entryFromAnnotation);
    },
    get timestamps() {
      const decode = (text: string) => decodeBase64(parseAnnotation(text, 'timestamp').SignedRFC3161Timestamp);
      return limited(optional('rfc3161timestamp').map(decode), MAX_PROOFS, 'timestamp');
    },
    claim: () => parseClaim('cosign', data),
  };
}

/** An attestation is signed too, but it may well say that the image is unsafe, so it does not count as a signature. */
function claimInStatement(payload: Buffer, attachedTo: string): ReturnType<Envelope['claim']> {
  const statement = parseStrictJson(payload, 'its statement', 'POLICY_REFUSED');
  if (!isObject(statement) || !/^https:\/\/in-toto\.io\/Statement\/v(1|0\.1)$/.test(`${statement._type}`))
    throw policyRefusal('it holds no in-toto statement');
  if (statement.predicateType !== SIGNING_PREDICATE)
    throw policyRefusal(`it is an attestation of the type ${quote(`${statement.predicateType}`)}, not a signature`);
  const claims = (Array.isArray(statement.subject) ? statement.subject : []).flatMap((subject) => {
    const [digest, name = ''] = [`sha256:${subject?.digest?.sha256}`, subject?.name];
    // in-toto writes "_" for a subject that has no name.
    return isDigest(digest) && typeof name === 'string'
      ? { digest, identity: /^_?$/.test(name) ? undefined : name }
      : [];
  });
  const claim = claims.find(({ digest }) => digest === attachedTo) ?? claims[0];
  if (!claim) throw policyRefusal('its statement has no subject');
  return claim;
}

function fromBundle({ data, digest }: Signature): Envelope {
  const document = parseStrictJson(data, 'it', 'POLICY_REFUSED');
  // The library gives unchecked fields to Buffer.from, which allocates as many bytes as an object's `length` asks for.
  if (JSON.stringify(document).includes('"length":')) throw new Error('it has the unknown key "length"');
  const { mediaType, content, verificationMaterial } = Bundle.fromJSON(document);
  const version = BUNDLE_TYPE.exec(mediaType)?.slice(1).join('');
  if (!version) throw policyRefusal(`its type ${quote(mediaType)} is not known`);
  if (content?.$case !== 'dsseEnvelope' || content.dsseEnvelope.payloadType !== 'application/vnd.in-toto+json')
    throw policyRefusal('it holds no in-toto statement');
  const { payload, payloadType, signatures } = content.dsseEnvelope;
  if (!signatures[0] || signatures.length > 1) throw new Error('a bundle must have exactly one signature');
  if (!verificationMaterial?.content) throw new Error('it has no verification material');
  const { content: key, tlogEntries, timestampVerificationData } = verificationMaterial;
  const chain = key.$case === 'x509CertificateChain' ? key.x509CertificateChain.certificates : undefined;
  if (chain && version === '3') throw new Error('a bundle of version 0.3 cannot have a certificate chain');
  const proof = version === '1' ? 'inclusionPromise' : 'inclusionProof';
  if (tlogEntries.length > 0 && !tlogEntries.some((entry) => entry[proof]))
    throw new Error(`a bundle of version 0.${version} must have an ${proof}`);
  if (tlogEntries.some(({ logIndex }) => Number(logIndex) < 0)) throw new Error('a log index is negative');
  const certificates = (key.$case === 'certificate' ? [key.certificate] : (chain ?? [])).map(
    ({ rawBytes }) => rawBytes,
  );
  const timestamps = timestampVerificationData?.rfc3161Timestamps.map(({ signedTimestamp }) => signedTimestamp) ?? [];
  return {
    payload,
    signed: dsse.preAuthEncoding(payloadType, payload),
    signature: signatures[0].sig,
    certificates: limited(certificates, MAX_CERTIFICATES, 'certificate'),
    tlogEntries: limited(tlogEntries, MAX_PROOFS, 'log record'),
    timestamps: limited(timestamps, MAX_PROOFS, 'timestamp'),
    claim: () => claimInStatement(payload, digest),
  };
}

export const parseEnvelope = (signature: Signature): Envelope =>
  signature.format === 'bundle' ? fromBundle(signature) : fromAnnotations(signature);
