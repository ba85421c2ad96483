// Verifies signatures against a sigstoreSigned requirement, and says who made them.
import { OvermountError } from '../../common/errors.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { type Claim, policyRefusal, type Verifier } from '../signature.js';
import { keyFilesOf } from '../small-file.js';
import { Certificate, certificatesIn, fulcioSigner, pkiSigner } from './certificate.js';
import { verifyChain } from './chain.js';
import { type Envelope, parseEnvelope } from './envelope.js';
import { derOf, isSignedBy, keyName, publicKeyIn } from './keys.js';
import { verifyLogEntries } from './rekor.js';
import { verifyCertificateTimestamps, verifyTimestamp } from './timestamps.js';
import { firstToVerify, readTrustMaterial, type TrustMaterial } from './trusted-root.js';

type Identify = (envelope: Envelope) => Pick<Claim, 'signer' | 'issuer'>;

/**
 * Verifies the signature's log entries and timestamps, and returns the times at which it is known to have existed.
 * As in sigstore-go, a timestamp that cannot be verified is ignored.
 */
function verifiedTimes(envelope: Envelope, signer: Buffer, trust: TrustMaterial, needsTime: boolean): Date[] {
  const times: Date[] = [];
  let reason = 'it has no signed time, from a transparency log or from a timestamp authority';
  for (const response of trust.timestampAuthorities.length > 0 ? envelope.timestamps : []) {
    try {
      times.push(verifyTimestamp(response, envelope.signature, trust));
    } catch (error) {
      reason = `its timestamp could not be verified: ${(error as Error).message}`;
    }
  }
  // A private Sigstore instance may have no log, and then a timestamp takes the place of the entry.
  const hasLogs = trust.rekorLogs.length > 0;
  if (hasLogs) times.push(...verifyLogEntries(envelope, signer, trust.rekorLogs, times));
  if (times.length === 0 && (needsTime || !hasLogs)) throw policyRefusal(reason);
  return times;
}

async function byKey(requirement: SigstoreRequirement, trust: TrustMaterial | undefined): Promise<Identify> {
  const keys = (await keyFilesOf(requirement, 'key')).map(publicKeyIn);
  return (envelope) => {
    const key = keys.find((each) => isSignedBy(each, envelope.signed, envelope.signature));
    if (!key) throw policyRefusal('it was not made by a key that the policy names, or what it signs has changed');
    if (trust) verifiedTimes(envelope, derOf(key), trust, false);
    return { signer: keyName(key) };
  };
}

/** Returns the certificates that came with a signature, once it is known that the first one's key made it. */
function certificatesOf({ certificates, signed, signature }: Envelope): [Certificate, ...Certificate[]] {
  const [leaf, ...rest] = certificates.map((der) => new Certificate(der));
  if (!leaf) throw policyRefusal('it has no certificate');
  if (isSignedBy(leaf.x509.publicKey, signed, signature)) return [leaf, ...rest];
  throw policyRefusal('it was not made by the key of its certificate, or what it signs has changed');
}

function byFulcio(fulcio: NonNullable<SigstoreRequirement['fulcio']>, trust: TrustMaterial): Identify {
  // A trusted root lists whole chains, each with its validity period, and a signature cannot add to them.
  const takesSentChain = fulcio.caPath !== undefined || fulcio.caData !== undefined;
  return (envelope) => {
    const [leaf, ...sent] = certificatesOf(envelope);
    // Fulcio's certificates last for minutes, so they are checked at the signed times and not at the present time.
    const times = verifiedTimes(envelope, leaf.x509.raw, trust, true);
    const [chain = []] = times.map((time) =>
      firstToVerify(trust.certificateAuthorities, time, ({ roots, intermediates }) =>
        verifyChain(leaf, { roots, intermediates: takesSentChain ? sent : intermediates }, time, 'signing code'),
      ),
    );
    if (trust.certificateLogs.length > 0) verifyCertificateTimestamps(chain, trust.certificateLogs);
    return fulcioSigner(leaf, fulcio);
  };
}

async function byPki(pki: NonNullable<SigstoreRequirement['pki']>): Promise<Identify> {
  const roots = certificatesIn(await keyFilesOf(pki, 'caRoots'));
  const intermediates = certificatesIn(await keyFilesOf(pki, 'caIntermediates'));
  return (envelope) => {
    const [leaf, ...sent] = certificatesOf(envelope);
    verifyChain(leaf, { roots, intermediates: [...intermediates, ...sent] }, new Date(), 'signing code');
    return pkiSigner(leaf, pki);
  };
}

export async function sigstoreVerifier(requirement: SigstoreRequirement): Promise<Verifier> {
  const { fulcio, pki } = requirement;
  // The policy's syntax requires a log or a trusted root beside `fulcio`.
  const trust = await readTrustMaterial(requirement);
  const identify = await (fulcio
    ? byFulcio(fulcio, trust as TrustMaterial)
    : pki
      ? byPki(pki)
      : byKey(requirement, trust));
  return {
    async verify(signature) {
      try {
        const envelope = parseEnvelope(signature);
        return { ...identify(envelope), ...envelope.claim() };
      } catch (error) {
        // Untrusted bytes can make a parser fail in any way, and every such failure refuses the signature.
        const { message } = error as Error;
        throw policyRefusal(error instanceof OvermountError ? message : `it is malformed: ${message.slice(0, 200)}`);
      }
    },
    async [Symbol.asyncDispose]() {},
  };
}
