// Whether a signature is in a transparency log. The proofs come with the signature, so no log is asked.
import { createHash, type KeyObject, type X509Certificate } from 'node:crypto';
import {
  ParsedCertificate,
  type SignedEntity,
  type TransparencyLogEntry,
  TrustedRoot,
  type TrustMaterial,
  toTrustMaterial,
  Verifier,
} from '../../common/bundled/sigstore-js.js';
import { isError, OvermountError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { unacceptable } from '../signature.js';
import { type KeyFile, keyFilesOf, pemBlocks } from '../small-file.js';
import type { Envelope } from './envelope.js';
import { derOf, isSignedBy, publicKeyIn } from './sigstore-keys.js';

/** What a requirement trusts. A trusted root also has the authorities, and bare keys of Rekor have nothing else. */
export interface Logs {
  material: Omit<TrustMaterial, 'publicKey'>;
  isTrustedRoot: boolean;
}

function trustedRootIn({ bytes, what }: KeyFile): TrustMaterial {
  const document = parseJson(bytes, what, 'INVALID_CONFIG');
  try {
    const root = TrustedRoot.fromJSON(document);
    if (/^application\/vnd\.dev\.sigstore\.trustedroot\b/.test(root.mediaType)) return toTrustMaterial(root);
  } catch {
    // Reported below, like a file of another kind.
  }
  throw new OvermountError('INVALID_CONFIG', `${what} is not a trusted root of Sigstore`);
}

/** Undefined if the requirement asks for no log. */
export async function logsOf(requirement: SigstoreRequirement): Promise<Logs | undefined> {
  const [root] = await keyFilesOf(requirement, 'trustedRoot');
  if (root) return { material: trustedRootIn(root), isTrustedRoot: true };
  const tlogs = (await keyFilesOf(requirement, 'rekorPublicKey')).map(publicKeyIn).map((publicKey) => ({
    publicKey,
    logID: createHash('sha256').update(derOf(publicKey)).digest(),
    baseURL: '',
    validFor: { start: new Date(0), end: new Date(8.64e15) },
  }));
  const material = { tlogs, ctlogs: [], certificateAuthorities: [], timestampAuthorities: [] };
  return tlogs.length > 0 ? { material, isTrustedRoot: false } : undefined;
}

/** The key or the certificate that an entry records, in DER. @sigstore/verify compares only the signature and the hash. */
function loggedSigner({ canonicalizedBody, kindVersion: { kind, version } }: TransparencyLogEntry): Buffer | undefined {
  const { spec } = JSON.parse(`${canonicalizedBody}`);
  if (!['hashedrekord', 'dsse'].includes(kind)) return undefined;
  if (version === '0.0.1') {
    const pem = kind === 'dsse' ? spec.signatures[0].verifier : spec.signature.publicKey.content;
    return pemBlocks({ bytes: Buffer.from(pem, 'base64'), what: "its log entry's key" })[0]?.der;
  }
  const { verifier } = kind === 'dsse' ? spec.dsseV002.signatures[0] : spec.hashedRekordV002.signature;
  return Buffer.from((verifier.x509Certificate ?? verifier.publicKey).rawBytes, 'base64');
}

/** Who has signed an entry's checkpoint. @sigstore/verify takes these names for patterns, so they must be plain. */
function witnessesOf({ inclusionProof }: TransparencyLogEntry): string[] {
  const names = [...(inclusionProof?.checkpoint?.envelope ?? '').matchAll(/\u2014 (\S+) /g)].map(
    ([, name = '']) => name,
  );
  if (names.length <= 100 && names.every((name) => /^[\w.:/@-]{1,255}$/.test(name))) return names;
  throw unacceptable('the checkpoint of its log entry is malformed');
}

/**
 * Gives the times at which a log has promised to include the signature. With a trusted root, this also checks the
 * certificate's chain, its proof of being in a certificate log, and the timestamps of timestamp authorities.
 */
export function checkLogged(envelope: Envelope, key: KeyObject, leaf: X509Certificate | undefined, logs: Logs): Date[] {
  const { material, isTrustedRoot } = logs;
  const isKnown = ({ logId }: TransparencyLogEntry) => material.tlogs.some(({ logID }) => logID.equals(logId.keyId));
  const tlogEntries = envelope.tlogEntries.filter(isKnown);
  if (tlogEntries.length === 0) throw unacceptable('it has no entry in a transparency log that the policy names');
  if (!tlogEntries.every((entry) => loggedSigner(entry)?.equals(leaf?.raw ?? derOf(key))))
    throw unacceptable('its log entry is for another signer');
  // A bare key comes with no address, so whatever name it signs under is its own.
  const witnesses = tlogEntries.flatMap(witnessesOf).join(' ');
  const tlogs = material.tlogs.map((log) => ({ ...log, baseURL: isTrustedRoot ? log.baseURL : witnesses }));
  const promised = tlogEntries.filter(({ inclusionPromise }) => inclusionPromise);
  const isDelegated = isTrustedRoot && leaf !== undefined;
  const entity: SignedEntity = {
    tlogEntries,
    timestamps: [
      ...promised.map((tlogEntry) => ({ $case: 'transparency-log' as const, tlogEntry })),
      ...(isDelegated ? envelope.timestamps.filter(({ $case }) => $case === 'timestamp-authority') : []),
    ],
    key: isDelegated
      ? { $case: 'certificate', certificate: ParsedCertificate.parse(leaf.raw) }
      : { $case: 'public-key', hint: '' },
    signature: {
      signature: envelope.signature,
      compareSignature: (signature) => signature.equals(envelope.signature),
      compareDigest: (digest) => digest.equals(envelope.payloadHash),
      verifySignature: (given) => isSignedBy(given, envelope.signed, envelope.signature),
    },
  };
  const publicKey = () => ({ publicKey: key, validFor: () => true });
  // A certificate is good for minutes, so without a signed time it is good for nothing.
  const thresholds = {
    tlogThreshold: 1,
    timestampThreshold: leaf ? 1 : 0,
    ctlogThreshold: Math.min(1, material.ctlogs.length),
  };
  try {
    new Verifier({ ...material, tlogs, publicKey }, thresholds).verify(entity);
  } catch (error) {
    const { message, cause } = error as Error;
    throw unacceptable(`its proofs do not hold: ${message}${isError(cause) ? `: ${cause.message}` : ''}`.slice(0, 300));
  }
  return promised.map(({ integratedTime }) => new Date(1000 * Number(integratedTime)));
}
