// Whether a signer's certificate comes from an authority of the policy, and whom it names.
// @sigstore/verify cannot do the first for podman's policies: it needs the keys of certificate logs, which they lack.
import { X509Certificate } from 'node:crypto';
import { ParsedCertificate } from '../../common/bundled/sigstore-js.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { type Claim, unacceptable } from '../signature.js';
import { type KeyFile, pemBlocks } from '../small-file.js';

const CODE_SIGNING = '1.3.6.1.5.5.7.3.3';
const ANY_USE = '2.5.29.37.0';
const NAME_CONSTRAINTS = '2.5.29.30';
const ALTERNATIVE_NAMES = '2.5.29.17';
/** Key usage, alternative names, basic constraints and extended key usage. Any other that is critical refuses. */
const UNDERSTOOD = ['2.5.29.15', ALTERNATIVE_NAMES, '2.5.29.19', '2.5.29.37'];
const [ISSUER_AS_BYTES, ISSUER_AS_DER] = ['1.3.6.1.4.1.57264.1.1', '1.3.6.1.4.1.57264.1.8'];
const [EMAIL, URI] = [1, 6];
/** RSA, ECDSA and RSA-PSS with SHA-256, SHA-384 or SHA-512, and Ed25519: those that Go accepts in a chain. */
const SOUND_ALGORITHM =
  /^(1\.2\.840\.113549\.1\.1\.1[123]|1\.2\.840\.10045\.4\.3\.[234]|2\.16\.840\.1\.101\.3\.4\.2\.[123]|1\.3\.101\.112)$/;
const RSA_PSS = '1.2.840.113549.1.1.10';
const MAX_CHAIN = 6;
/** Certificates that all issue each other would otherwise take for ever. */
const MAX_STEPS = 100;

export interface Authorities {
  roots: X509Certificate[];
  intermediates: X509Certificate[];
}

export function certificatesIn(files: readonly KeyFile[]): X509Certificate[] {
  return files.flatMap((file) =>
    pemBlocks(file).map(({ der }) => {
      try {
        return new X509Certificate(der);
      } catch {
        throw new OvermountError('INVALID_CONFIG', `${file.what} holds something other than a certificate`);
      }
    }),
  );
}

const parsed = ({ raw }: X509Certificate): ParsedCertificate => ParsedCertificate.parse(raw);
const allowsCodeSigning = ({ keyUsage }: X509Certificate): boolean =>
  !keyUsage || keyUsage.includes(CODE_SIGNING) || keyUsage.includes(ANY_USE);

/** With a broken hash, an authority's signature on one certificate can be made to fit another. */
function isSoundlySigned({ root }: ParsedCertificate): boolean {
  const [algorithm, parameters] = root.subs[1]?.subs ?? [];
  // PSS names its hash in its first parameter, and means SHA-1 if it does not.
  const named = algorithm?.toOID() === RSA_PSS ? parameters?.subs[0]?.subs[0]?.subs[0] : algorithm;
  return SOUND_ALGORITHM.test(named?.toOID() ?? '');
}

/** `below` is the number of certificates between this one and the signer's, and -1 for the signer's own. */
function flawOf(certificate: X509Certificate, below: number, isRoot: boolean, time: Date): string | undefined {
  const details = parsed(certificate);
  if (!details.validForDate(time)) return `was not valid at ${time.toISOString()}`;
  if (!isRoot && !isSoundlySigned(details)) return 'is signed with SHA-1, or in another way that is not trusted';
  if (!allowsCodeSigning(certificate)) return 'is not for signing code';
  for (const { subs } of details.extensions) {
    // Of its three parts, the second says whether it is critical, and may be left out.
    const oid = subs[0]?.toOID() ?? '';
    const isBinding = oid === NAME_CONSTRAINTS || (subs.length > 2 && subs[1]?.toBoolean());
    if (isBinding && !UNDERSTOOD.includes(oid)) return `has the extension ${oid}, which is not supported`;
  }
  if (below < 0) return undefined;
  if (!certificate.ca) return 'is not that of an authority';
  const most = details.extBasicConstraints?.pathLenConstraint;
  return most !== undefined && below > most ? 'allows no chain as long as this' : undefined;
}

/** `sent` came with the signature, and can only be links in the chain. Any of `roots` may end it, as in podman. */
export function checkChain(leaf: X509Certificate, sent: Buffer[], { roots, intermediates }: Authorities, time: Date) {
  const issuers = [...roots, ...intermediates, ...sent.map((der) => new X509Certificate(der))];
  let problem = 'its certificate does not come from an authority that the policy names';
  let steps = 0;
  const leadsToRoot = (chain: X509Certificate[]): boolean => {
    const last = chain.at(-1) as X509Certificate;
    if (++steps > MAX_STEPS || chain.length > MAX_CHAIN) return false;
    const isRoot = roots.some(({ raw }) => raw.equals(last.raw));
    const flaw = flawOf(last, chain.length - 2, isRoot, time);
    if (flaw)
      problem = `${last === leaf ? 'its certificate' : `the certificate of ${quote(last.subject ?? '')}`} ${flaw}`;
    if (flaw) return false;
    if (isRoot) return true;
    const isIssuer = (each: X509Certificate) =>
      !chain.includes(each) && last.checkIssued(each) && last.verify(each.publicKey);
    return issuers.some((each) => isIssuer(each) && leadsToRoot([...chain, each]));
  };
  if (!leadsToRoot([leaf])) throw unacceptable(problem);
}

/** Compared as bytes, so that no decoding makes two names one. */
function requireName(certificate: X509Certificate, kind: number, wanted: string): string {
  const all = parsed(certificate).extension(ALTERNATIVE_NAMES)?.valueObj.subs[0]?.subs ?? [];
  if (all.some(({ tag, value }) => tag.isContextSpecific(kind) && value.equals(Buffer.from(wanted)))) return wanted;
  throw unacceptable(`its certificate is for ${quote(certificate.subjectAltName ?? 'nobody')}, not ${quote(wanted)}`);
}

export function fulcioSigner(
  leaf: X509Certificate,
  { oidcIssuer, subjectEmail, subjectURI }: NonNullable<SigstoreRequirement['fulcio']>,
): Pick<Claim, 'signer' | 'issuer'> {
  if (!allowsCodeSigning(leaf)) throw unacceptable('its certificate is not for signing code');
  const details = parsed(leaf);
  const stated = [details.extension(ISSUER_AS_BYTES)?.value, details.extension(ISSUER_AS_DER)?.valueObj.subs[0]?.value];
  const issuers = stated.filter((issuer) => issuer !== undefined);
  const other = issuers.length === 0 ? '' : issuers.find((issuer) => !issuer.equals(Buffer.from(oidcIssuer)));
  if (other !== undefined)
    throw unacceptable(`its certificate has the issuer ${quote(`${other}`)}, not ${quote(oidcIssuer)}`);
  const signer = subjectEmail ? requireName(leaf, EMAIL, subjectEmail) : requireName(leaf, URI, subjectURI as string);
  return { signer, issuer: oidcIssuer };
}

export function pkiSigner(
  leaf: X509Certificate,
  { subjectEmail, subjectHostname }: NonNullable<SigstoreRequirement['pki']>,
) {
  if (subjectEmail) requireName(leaf, EMAIL, subjectEmail);
  if (subjectHostname && !leaf.checkHost(subjectHostname, { subject: 'never', partialWildcards: false }))
    throw unacceptable(`its certificate is not for the host ${quote(subjectHostname)}`);
  return { signer: (subjectEmail ?? subjectHostname) as string };
}
