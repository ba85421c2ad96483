// An X.509 certificate, with the fields that node:crypto does not expose, and the signer that it names.
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { type Claim, policyRefusal } from '../signature.js';
import { type KeyFile, pemBlocks } from '../small-file.js';
import { Der } from './der.js';

export const SUBJECT_ALT_NAME = '2.5.29.17';
const FULCIO_ISSUER_V1 = '1.3.6.1.4.1.57264.1.1';
const FULCIO_USERNAME = '1.3.6.1.4.1.57264.1.7';
const FULCIO_ISSUER_V2 = '1.3.6.1.4.1.57264.1.8';
/** The tags of RFC 5280's GeneralName. */
export const NAME_TYPES = { other: 0, email: 1, dns: 2, uri: 6, ip: 7 } as const;

export class Certificate {
  readonly x509: X509Certificate;
  readonly asn1: Der;
  /** Version 1 has no extensions, so it cannot say whether it belongs to an authority. */
  readonly isVersion1: boolean;
  /** Distinguished names, in DER. */
  readonly issuer: Buffer;
  readonly subject: Buffer;
  /** By OID, in the certificate's order. Each is a SEQUENCE of the OID, perhaps a critical flag, and an OCTET STRING. */
  readonly extensions = new Map<string, Der>();

  constructor(der: Buffer) {
    this.x509 = new X509Certificate(der);
    this.asn1 = Der.parse(this.x509.raw);
    const body = this.asn1.child(0);
    this.isVersion1 = body.child(0).field !== 0;
    this.issuer = body.child(this.isVersion1 ? 2 : 3).value;
    this.subject = body.child(this.isVersion1 ? 4 : 5).value;
    for (const extension of body.children.find(({ field }) => field === 3)?.child(0).children ?? []) {
      const { oid } = extension.child(0);
      if (this.extensions.has(oid)) throw policyRefusal(`a certificate has the extension ${oid} twice`);
      this.extensions.set(oid, extension);
    }
  }

  isCritical(oid: string): boolean {
    const parts = this.extensions.get(oid)?.children;
    return parts?.length === 3 && parts[1]?.value[0] !== 0;
  }

  /** The members of an extension that is a SEQUENCE. Empty if the certificate lacks the extension. */
  listIn(oid: string): Der[] {
    return this.extensions.get(oid)?.child(-1, 0).children ?? [];
  }

  /** Its subject alternative names of one type. */
  names(type: number): Der[] {
    return this.listIn(SUBJECT_ALT_NAME).filter(({ field }) => field === type);
  }
}

export function certificatesIn(files: readonly KeyFile[]): Certificate[] {
  return files.flatMap((file) =>
    pemBlocks(file).map(({ der }) => {
      try {
        return new Certificate(der);
      } catch {
        throw new OvermountError('INVALID_CONFIG', `${file.what} holds something other than a certificate`);
      }
    }),
  );
}

/** Names are compared as bytes, so that no decoding can make two different names equal. */
function requireName({ x509 }: Certificate, names: Der[], wanted: string): string {
  if (names.some(({ value }) => value.equals(Buffer.from(wanted)))) return wanted;
  throw policyRefusal(`its certificate is for ${quote(x509.subjectAltName ?? 'nobody')}, not ${quote(wanted)}`);
}

export function fulcioSigner(
  leaf: Certificate,
  { oidcIssuer, subjectEmail, subjectURI }: NonNullable<SigstoreRequirement['fulcio']>,
): Pick<Claim, 'signer' | 'issuer'> {
  const [v1, v2] = [leaf.extensions.get(FULCIO_ISSUER_V1), leaf.extensions.get(FULCIO_ISSUER_V2)];
  const issuers = [v1?.child(-1), v2?.child(-1, 0)].flatMap((issuer) => issuer?.value ?? []);
  const other = issuers.length === 0 ? '' : issuers.find((issuer) => !issuer.equals(Buffer.from(oidcIssuer)));
  if (other !== undefined)
    throw policyRefusal(`its certificate has the issuer ${quote(`${other}`)}, not ${quote(oidcIssuer)}`);
  const usernames = leaf
    .names(NAME_TYPES.other)
    .flatMap((name) => (name.child(0).oid === FULCIO_USERNAME ? name.child(1, 0) : []));
  const names = subjectEmail ? leaf.names(NAME_TYPES.email) : [...leaf.names(NAME_TYPES.uri), ...usernames];
  return { signer: requireName(leaf, names, subjectEmail ?? (subjectURI as string)), issuer: oidcIssuer };
}

export const lowerAscii = (text: string): string => text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
const isHostname = (name: string): boolean => name.split('.').every((label) => /^\w[\w-]*$/.test(label));

/** Follows Go's VerifyHostname. OpenSSL's check differs: to it, a leading dot means every subdomain. */
function isForHost(leaf: Certificate, hostname: string): boolean {
  const address = hostname.replace(/^\[(.+)\]$/, '$1');
  if (isIP(address) && !address.includes('%')) return leaf.x509.checkIP(address) !== undefined;
  const wanted = lowerAscii(hostname);
  const host = wanted.replace(/\.$/, '');
  return leaf.names(NAME_TYPES.dns).some(({ value }) => {
    const pattern = lowerAscii(value.toString('latin1'));
    if (!isHostname(host) || !isHostname(pattern.replace(/^\*\./, ''))) return pattern === wanted && host !== '';
    return pattern === host || pattern === host.replace(/^[^.]+\./, '*.');
  });
}

export function pkiSigner(
  leaf: Certificate,
  { subjectEmail, subjectHostname }: NonNullable<SigstoreRequirement['pki']>,
): Pick<Claim, 'signer'> {
  if (subjectEmail) requireName(leaf, leaf.names(NAME_TYPES.email), subjectEmail);
  if (subjectHostname && !isForHost(leaf, subjectHostname))
    throw policyRefusal(`its certificate is not for the host ${quote(subjectHostname)}`);
  return { signer: (subjectEmail ?? subjectHostname) as string };
}
