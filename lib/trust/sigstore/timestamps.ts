// Signed times: RFC 3161 timestamps on a signature, and RFC 6962 certificate timestamps (SCTs) in its certificate.
import { createHash, verify } from 'node:crypto';
import { ASN1Obj, X509SCTExtension } from '../../common/bundled/sigstore-js.js';
import { policyRefusal } from '../signature.js';
import { Certificate } from './certificate.js';
import { USAGES, verifyChain } from './chain.js';
import { Der } from './der.js';
import { derOf, isUsable, sha256 } from './keys.js';
import { firstToVerify, isValidAt, type Log, type TrustMaterial } from './trusted-root.js';

const SCT_LIST = '1.3.6.1.4.1.11129.2.4.2';
const TST_INFO = '1.2.840.113549.1.9.16.1.4';
const MESSAGE_DIGEST = '1.2.840.113549.1.9.4';
const HASHES: Record<string, string> = {
  '2.16.840.1.101.3.4.2.1': 'sha256',
  '2.16.840.1.101.3.4.2.2': 'sha384',
  '2.16.840.1.101.3.4.2.3': 'sha512',
};

function hashNamedBy(algorithm: Der): string {
  const hash = HASHES[algorithm.child(0).oid];
  if (!hash) throw new Error('its hash is not SHA-256, SHA-384 or SHA-512');
  return hash;
}

const isHashOf = (data: Buffer, algorithm: Der, digest: Der | undefined): boolean =>
  !!digest && createHash(hashNamedBy(algorithm)).update(data).digest().equals(digest.value);

/** Returns the time in a TimeStampResp for `signature`. Throws unless one of the authorities has signed it. */
export function verifyTimestamp(response: Buffer, signature: Buffer, { timestampAuthorities }: TrustMaterial): Date {
  // The token is a CMS SignedData (RFC 5652), whose content is a TSTInfo.
  const signedData = Der.parse(response).child(1, 1, 0);
  const content = signedData.child(2, 1, 0);
  const [imprint, genTime] = [content.child(0, 2), content.child(0, 4)];
  if (signedData.child(2, 0).oid !== TST_INFO || !isHashOf(signature, imprint.child(0), imprint.child(1)))
    throw new Error('it is for another signature');
  const time = new Date(`${genTime.value}`.replace(/^(\d{4})(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:'));

  const signerInfo = signedData.child(-1, 0);
  const [algorithm, attributes] = [signerInfo.child(2), signerInfo.child(3)];
  const digest = attributes.children.find((attribute) => attribute.child(0).oid === MESSAGE_DIGEST)?.child(1, 0);
  if (!isHashOf(content.value, algorithm, digest)) throw new Error('its content has changed');
  // The attributes are signed with the tag of a SET in place of their own.
  const signed = Buffer.from(attributes.raw).fill(0x31, 0, 1);
  const isSigner = ({ x509: { publicKey, keyUsage } }: Certificate): boolean => {
    if (`${keyUsage}` !== USAGES.timestamping || !isUsable(publicKey)) return false;
    const hash = publicKey.asymmetricKeyType === 'ed25519' ? null : hashNamedBy(algorithm);
    return verify(hash, signed, publicKey, signerInfo.child(5).value);
  };

  // A trusted root usually lists the authority's own certificate. If it does not, the token must include it.
  const included = signedData.children.find(({ field }) => field === 0)?.children ?? [];
  firstToVerify(timestampAuthorities, time, (authority) => {
    const [first] = [...authority.intermediates, ...authority.roots];
    const signer = (first && !first.x509.ca ? [first] : included.map(({ raw }) => new Certificate(raw))).find(isSigner);
    if (!signer) throw new Error('no timestamp authority of the trusted root has signed it');
    return verifyChain(signer, authority, time, 'timestamping');
  });
  return time;
}

/** Encodes an element with the tag of `like`, and these contents. */
const rebuilt = (like: Der, ...contents: Buffer[]): Buffer =>
  new ASN1Obj(ASN1Obj.parseBuffer(Buffer.of(like.tag, 0)).tag, Buffer.concat(contents), []).toDER();

/** Requires the leaf of a verified chain to hold an SCT from one of `logs`. SCTs from other logs are ignored. */
export function verifyCertificateTimestamps([leaf, issuer]: Certificate[], logs: readonly Log[]): void {
  const list = leaf?.extensions.get(SCT_LIST);
  if (!leaf || !issuer || !list) throw policyRefusal('its certificate has no SCT from a certificate transparency log');
  // The log signed the certificate as it was before the SCTs were added.
  const [tbs, wrapper] = [leaf.asn1.child(0), leaf.asn1.child(0, -1)];
  const others = [...leaf.extensions.values()].flatMap((each) => (each === list ? [] : each.raw));
  const extensions = rebuilt(wrapper, rebuilt(wrapper.child(0), ...others));
  const der = rebuilt(tbs, ...tbs.children.slice(0, -1).map(({ raw }) => raw), extensions);
  const length = Buffer.alloc(3);
  length.writeUintBE(der.length, 0, 3);
  const precertificate = Buffer.concat([sha256(derOf(issuer.x509.publicKey)), length, der]);
  const { signedCertificateTimestamps } = new X509SCTExtension(ASN1Obj.parseBuffer(Buffer.from(list.raw)));
  const isLogged = signedCertificateTimestamps.some((sct) =>
    logs.some(
      (log) => log.id?.equals(sct.logID) && isValidAt(log, sct.datetime) && sct.verify(precertificate, log.key),
    ),
  );
  if (!isLogged) throw policyRefusal('SCT verification failed for its certificate');
}
