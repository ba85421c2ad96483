// What a signature is, whichever tool made it, and the claim that it signs.
import { type Digest, isDigest } from '../common/digest.js';
import { OvermountError } from '../common/errors.js';
import { isObject, type JsonObject } from '../common/json.js';
import { quote } from '../common/text.js';
import { parseStrictJson } from './strict-json.js';

/** GPG's "simple signing", a layer of cosign's `.sig` tag, or a Sigstore bundle. */
export type SignatureFormat = 'gpg' | 'cosign' | 'bundle';

/** A signature as it was found, before it is verified. */
export interface Signature {
  format: SignatureFormat;
  /** The SHA-256 of the manifest or the index to which it is attached. */
  digest: Digest;
  data: Buffer;
  /** In cosign's format, these hold the signature itself, a certificate and a log entry. `data` is the payload. */
  annotations?: Record<string, string> | undefined;
  /** Why it could not be read. */
  problem?: string | undefined;
}

/** A signature that has been verified. */
export interface SignatureInfo {
  /** The kind of signature. */
  format: SignatureFormat;
  /** The digest of the manifest or the index that is signed. */
  digest: Digest;
  /**
   * Who signed: a GPG key's fingerprint, the SHA-256 of a public key in DER, or a certificate's email address, URI or
   * host.
   */
  signer: string;
  /** For a keyless signature, who vouched for the signer. */
  issuer?: string | undefined;
  /** The name that the signature claims for the image. A bundle may claim none. */
  identity?: string | undefined;
}

/** What a signature says, once it is known who made it. */
export type Claim = Omit<SignatureInfo, 'format'>;

/** Checks signatures against the keys of one requirement. It rejects a bad signature with `POLICY_REFUSED`. */
export interface Verifier extends AsyncDisposable {
  verify(signature: Signature): Promise<Claim>;
}

/** In one manifest's lookaside storage, as in podman, or in OpenShift's API. Each costs a request or a run of gpg. */
export const MAX_SIGNATURES = 128;
/** Of the signatures that are read from one location for one image. */
export const MAX_SIGNATURE_BYTES = 32 * 2 ** 20;

export const COSIGN_PAYLOAD = 'application/vnd.dev.cosign.simplesigning.v1+json';
export const COSIGN_SIGNATURE = 'dev.cosignproject.cosign/signature';
/** The predicate type of a bundle that signs an image. Any other type makes the bundle an attestation. */
export const SIGNING_PREDICATE = 'https://sigstore.dev/cosign/sign/v1';

const CLAIM_TYPES = { gpg: 'atomic container signature', cosign: 'cosign container image signature' };

export const policyRefusal = (why: string): OvermountError => new OvermountError('POLICY_REFUSED', why);

function exactFields(where: string, value: unknown, keys: readonly string[]): JsonObject {
  if (isObject(value) && Object.keys(value).length === keys.length && keys.every((key) => Object.hasOwn(value, key)))
    return value;
  throw policyRefusal(`${where} should have the keys ${keys.join(', ')}, and no other`);
}

/** containers-signature(5): whatever is not understood in `critical` refuses the signature. */
export function parseClaim(format: 'gpg' | 'cosign', payload: Buffer): Pick<Claim, 'digest' | 'identity'> {
  const document = parseStrictJson(payload, 'its payload', 'POLICY_REFUSED');
  const { critical, optional } = exactFields('its payload', document, ['critical', 'optional']);
  if (!isObject(optional) && !(format === 'cosign' && optional === null))
    throw policyRefusal('its "optional" is not an object');
  const { creator, timestamp } = (optional ?? {}) as JsonObject;
  // `cosign sign -a timestamp=...` writes a string, which cosign accepts and podman does not.
  const isTime = Number.isInteger(timestamp ?? 0) || (format === 'cosign' && typeof timestamp === 'string');
  if (typeof (creator ?? '') !== 'string' || !isTime)
    throw policyRefusal('its creator or its timestamp has the wrong type');
  const { type, image, identity } = exactFields('its "critical"', critical, ['type', 'image', 'identity']);
  if (type !== CLAIM_TYPES[format]) throw policyRefusal(`its type is not ${quote(CLAIM_TYPES[format])}`);
  const [digest] = Object.values(exactFields('its "image"', image, ['docker-manifest-digest']));
  const [name] = Object.values(exactFields('its "identity"', identity, ['docker-reference']));
  if (!isDigest(digest) || typeof name !== 'string') throw policyRefusal('it claims no digest, or no name');
  return { digest, identity: name };
}

export function formatClaim(format: 'gpg' | 'cosign', digest: Digest, name: string): Buffer {
  const critical = {
    identity: { 'docker-reference': name },
    image: { 'docker-manifest-digest': digest },
    type: CLAIM_TYPES[format],
  };
  const optional = { creator: 'overmount', timestamp: Math.floor(Date.now() / 1000) };
  return Buffer.from(JSON.stringify({ critical, optional }));
}

/** Makes signatures with one key. */
export type Signer = (digest: Digest, name: string) => Promise<Signed>;

/** `info` is absent for a signature that no requirement has accepted. */
export interface Signed {
  signature: Signature;
  info?: SignatureInfo | undefined;
}
