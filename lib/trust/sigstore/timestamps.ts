// Signed times: RFC 3161 timestamps on a signature, and RFC 6962 certificate timestamps (SCTs) in its certificate.
import { createHash, verify } from 'node:crypto';
import { ASN1Obj, X509SCTExtension } from '../../common/bundled/sigstore-js.js';
import { policyRefusal } from '../signature.js';
import { Certificate, child } from './certificate.js';
import { USAGES, verifyChain } from './chain.js';
import { derOf, sha256 } from './keys.js';
import { isValidAt, type Log, type TrustMaterial } from './trusted-root.js';

const SCT_LIST = '1.3.6.1.4.1.11129.2.4.2';
const TST_INFO = '1.2.840.113549.1.9.16.1.4';
const MESSAGE_DIGEST = '1.2.840.113549.1.9.4';
const HASHES: Record<string, string> = {
  '2.16.840.1.101.3.4.2.1': 'sha256',
  '2.16.840.1.101.3.4.2.2': 'sha384',
  '2.16.840.1.101.3.4.2.3': 'sha512',
};

/** Makes a node encode to its original bytes. Encoding it from its children could change what was signed. */
const verbatim = ({ tag, value }: ASN1Obj): ASN1Obj => new ASN1Obj(tag, value, []);

function hashNamedBy(algorithm: ASN1Obj): string {
  const hash = HASHES[child(algorithm, 0).toOID()];
  if (!hash) throw new Error('its hash is not SHA-256, SHA-384 or SHA-512');
  return hash;
}

const isHashOf = (data: Buffer, algorithm: ASN1Obj, digest: ASN1Obj): boolean =>
  createHash(hashNamedBy(algorithm)).update(data).digest().equals(digest.value);

/** Returns the time in a TimeStampResp for `signature`. Throws unless one of the authorities has signed it. */
export function verifyTimestamp(response: Buffer, signature: Buffer, { timestampAuthorities }: TrustMaterial): Date {
  // The token is a CMS SignedData (RFC 5652), whose content is a TSTInfo.
  const signedData = child(ASN1Obj.parseBuffer(response as Buffer<ArrayBuffer>), 1, 1, 0);
  const content = child(signedData, 2, 1, 0);
  const [, , imprint, , genTime] = child(content, 0).subs;
  if (child(signedData, 2, 0).toOID() !== TST_INFO || !isHashOf(signature, child(imprint, 0), child(imprint, 1)))
    throw new Error('it is for another signature');
  const time = new Date(`${child(genTime).value}`.replace(/^(\d{4})(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:'));

  const signerInfo = child(signedData.subs.at(-1), 0);
  const [algorithm, attributes] = [child(signerInfo, 2), child(signerInfo, 3)];
  const digest = attributes.subs.find((attribute) => child(attribute, 0).toOID() === MESSAGE_DIGEST);
  if (!isHashOf(content.value, algorithm, child(digest, 1, 0))) throw new Error('its content has changed');
  // The attributes are signed with the tag of a SET in place of their own.
  const signed = verbatim(attributes).toDER().fill(0x31, 0, 1);
  const isSigner = ({ x509: { publicKey, keyUsage } }: Certificate): boolean => {
    const hash = publicKey.asymmetricKeyType === 'ed25519' ? null : hashNamedBy(algorithm);
    return `${keyUsage}` === USAGES.timestamping && verify(hash, signed, publicKey, child(signerInfo, 5).value);
  };

  // A trusted root usually lists the authority's own certificate. If it does not, the token must include it.
  const included = signedData.subs.find(({ tag }) => tag.isContextSpecific(0))?.subs ?? [];
  let failure: unknown = new Error('no timestamp authority of the trusted root has signed it');
  for (const authority of timestampAuthorities.filter((each) => isValidAt(each, time))) {
    const [first] = [...authority.intermediates, ...authority.roots];
    const candidates =
      first && !first.x509.ca ? [first] : included.map((der) => new Certificate(verbatim(der).toDER()));
    const signer = candidates.find(isSigner);
    try {
      if (signer && verifyChain(signer, authority, time, 'timestamping')) return time;
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

/** Requires the leaf of a chain to hold an SCT from one of `logs`. SCTs from other logs are ignored. */
export function verifyCertificateTimestamps([leaf, issuer]: Certificate[], logs: readonly Log[]): void {
  const list = leaf?.extensions.get(SCT_LIST);
  if (!leaf || !issuer || !list) throw policyRefusal('its certificate has no SCT from a certificate transparency log');
  // The log signed the certificate as it was before the SCTs were added.
  const tbs = child(leaf.asn1, 0);
  const wrapper = child(tbs.subs.at(-1));
  const others = [...leaf.extensions.values()].flatMap((each) => (each === list ? [] : verbatim(each.asn1)));
  const rebuilt = ({ tag }: ASN1Obj, subs: ASN1Obj[]): ASN1Obj => new ASN1Obj(tag, Buffer.alloc(0), subs);
  const extensions = rebuilt(wrapper, [rebuilt(child(wrapper, 0), others)]);
  const der = rebuilt(tbs, [...tbs.subs.slice(0, -1).map(verbatim), extensions]).toDER();
  const length = Buffer.alloc(3);
  length.writeUintBE(der.length, 0, 3);
  const precertificate = Buffer.concat([sha256(derOf(issuer.x509.publicKey)), length, der]);
  const isLogged = new X509SCTExtension(list.asn1).signedCertificateTimestamps.some((sct) =>
    logs.some(
      (log) => log.id?.equals(sct.logID) && isValidAt(log, sct.datetime) && sct.verify(precertificate, log.key),
    ),
  );
  if (!isLogged) throw policyRefusal('SCT verification failed for its certificate');
}
