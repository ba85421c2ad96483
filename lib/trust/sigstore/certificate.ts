// An X.509 certificate, with the fields that node:crypto does not expose, and the signer that it names.
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { ASN1Obj } from '../../common/bundled/sigstore-js.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { type Claim, policyRefusal } from '../signature.js';
import { type KeyFile, pemBlocks } from '../small-file.js';

export const SUBJECT_ALT_NAME = '2.5.29.17';
const FULCIO_ISSUER_V1 = '1.3.6.1.4.1.57264.1.1';
const FULCIO_USERNAME = '1.3.6.1.4.1.57264.1.7';
const FULCIO_ISSUER_V2 = '1.3.6.1.4.1.57264.1.8';
/** The tags of RFC 5280's GeneralName. */
export const NAME_TYPES = { other: 0, email: 1, dns: 2, uri: 6, ip: 7 } as const;

/** Follows a path of child indexes into a DER structure. */
export function child(node: ASN1Obj | undefined, ...path: number[]): ASN1Obj {
  const found = path.reduce((parent, index) => parent?.subs[index], node);
  if (!found) throw new Error('a DER structure lacks a field');
  return found;
}

export class Certificate {
  readonly x509: X509Certificate;
  readonly asn1: ASN1Obj;
  /** Version 1 has no extensions, so it cannot say whether it belongs to an authority. */
  readonly isVersion1: boolean;
  /** Distinguished names, in DER. */
  readonly issuer: Buffer;
  readonly subject: Buffer;
  readonly notBefore: Date;
  readonly notAfter: Date;
  /** By OID, in the certificate's order. `value` is the OCTET STRING, whose first child is the parsed content. */
  readonly extensions = new Map<string, { isCritical: boolean; value: ASN1Obj; asn1: ASN1Obj }>();

  constructor(der: Buffer) {
    this.x509 = new X509Certificate(der);
    this.asn1 = ASN1Obj.parseBuffer(this.x509.raw as Buffer<ArrayBuffer>);
    const { subs } = child(this.asn1, 0);
    this.isVersion1 = !subs[0]?.tag.isContextSpecific(0);
    const [, , issuer, validity, subject] = subs.slice(this.isVersion1 ? 0 : 1);
    this.issuer = child(issuer).value;
    this.subject = child(subject).value;
    this.notBefore = child(validity, 0).toDate();
    this.notAfter = child(validity, 1).toDate();
    for (const asn1 of subs.find(({ tag }) => tag.isContextSpecific(3))?.subs[0]?.subs ?? []) {
      const oid = child(asn1, 0).toOID();
      if (this.extensions.has(oid)) throw policyRefusal(`a certificate has the extension ${oid} twice`);
      const isCritical = asn1.subs.length > 2 && child(asn1, 1).toBoolean();
      this.extensions.set(oid, { isCritical, value: child(asn1.subs.at(-1)), asn1 });
    }
  }

  /** The members of an extension that is a SEQUENCE. Empty if the certificate lacks the extension. */
  listIn(oid: string): ASN1Obj[] {
    const extension = this.extensions.get(oid);
    return extension ? child(extension.value, 0).subs : [];
  }

  /** Its subject alternative names of one type. */
  names(type: number): ASN1Obj[] {
    return this.listIn(SUBJECT_ALT_NAME).filter(({ tag }) => tag.isContextSpecific(type));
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
function requireName({ x509 }: Certificate, names: ASN1Obj[], wanted: string): string {
  if (names.some(({ value }) => value.equals(Buffer.from(wanted)))) return wanted;
  throw policyRefusal(`its certificate is for ${quote(x509.subjectAltName ?? 'nobody')}, not ${quote(wanted)}`);
}

export function fulcioSigner(
  leaf: Certificate,
  { oidcIssuer, subjectEmail, subjectURI }: NonNullable<SigstoreRequirement['fulcio']>,
): Pick<Claim, 'signer' | 'issuer'> {
  const [v1, v2] = [leaf.extensions.get(FULCIO_ISSUER_V1), leaf.extensions.get(FULCIO_ISSUER_V2)];
  const issuers = [v1?.value, v2 && child(v2.value, 0)].flatMap((issuer) => issuer?.value ?? []);
  const other = issuers.length === 0 ? '' : issuers.find((issuer) => !issuer.equals(Buffer.from(oidcIssuer)));
  if (other !== undefined)
    throw policyRefusal(`its certificate has the issuer ${quote(`${other}`)}, not ${quote(oidcIssuer)}`);
  const usernames = leaf
    .names(NAME_TYPES.other)
    .flatMap((name) => (child(name, 0).toOID() === FULCIO_USERNAME ? child(name, 1, 0) : []));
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
