// The requirement sigstoreSigned: who has made a signature, and whether the policy trusts them.
import { X509Certificate } from 'node:crypto';
import { OvermountError } from '../../common/errors.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { type Claim, type SignatureCheck, unacceptable } from '../signature.js';
import { keyFilesOf } from '../small-file.js';
import { type Envelope, envelopeOf } from './envelope.js';
import { certificatesIn, checkChain, fulcioSigner, pkiSigner } from './signer-certificate.js';
import { isSignedBy, keyName, publicKeyIn } from './sigstore-keys.js';
import { checkLogged, type Logs, logsOf } from './transparency.js';

type Identify = (envelope: Envelope) => Pick<Claim, 'signer' | 'issuer'>;

async function byKey(requirement: SigstoreRequirement, logs: Logs | undefined): Promise<Identify> {
  const keys = (await keyFilesOf(requirement, 'key')).map(publicKeyIn);
  return (envelope) => {
    const key = keys.find((each) => isSignedBy(each, envelope.signed, envelope.signature));
    if (!key) throw unacceptable('it was not made by a key that the policy names, or what it signs has changed');
    if (logs) checkLogged(envelope, key, undefined, logs);
    return { signer: keyName(key) };
  };
}

function leafOf({ certificates: [der], signed, signature }: Envelope): X509Certificate {
  if (!der) throw unacceptable('it has no certificate');
  const leaf = new X509Certificate(der);
  if (isSignedBy(leaf.publicKey, signed, signature)) return leaf;
  throw unacceptable('it was not made by the key of its certificate, or what it signs has changed');
}

async function byFulcio(fulcio: NonNullable<SigstoreRequirement['fulcio']>, logs: Logs): Promise<Identify> {
  const authorities = { roots: certificatesIn(await keyFilesOf(fulcio, 'ca')), intermediates: [] };
  return (envelope) => {
    const leaf = leafOf(envelope);
    const [time] = checkLogged(envelope, leaf.publicKey, leaf, logs);
    if (!logs.isTrustedRoot) checkChain(leaf, envelope.certificates.slice(1), authorities, time as Date);
    return fulcioSigner(leaf, fulcio);
  };
}

async function byPki(pki: NonNullable<SigstoreRequirement['pki']>): Promise<Identify> {
  const roots = certificatesIn(await keyFilesOf(pki, 'caRoots'));
  const intermediates = certificatesIn(await keyFilesOf(pki, 'caIntermediates'));
  return (envelope) => {
    const leaf = leafOf(envelope);
    checkChain(leaf, envelope.certificates.slice(1), { roots, intermediates }, new Date());
    return pkiSigner(leaf, pki);
  };
}

export async function sigstoreCheck(requirement: SigstoreRequirement): Promise<SignatureCheck> {
  const [{ fulcio, pki }, logs] = [requirement, await logsOf(requirement)];
  const identify = await (fulcio ? byFulcio(fulcio, logs as Logs) : pki ? byPki(pki) : byKey(requirement, logs));
  return {
    async verify(signature) {
      try {
        const envelope = envelopeOf(signature);
        return { ...identify(envelope), ...envelope.claim() };
      } catch (error) {
        // A stranger's bytes can make a parser fail in any way, and each way is a refusal.
        const { message } = error as Error;
        throw unacceptable(error instanceof OvermountError ? message : `it is malformed: ${message.slice(0, 200)}`);
      }
    },
    async [Symbol.asyncDispose]() {},
  };
}
