// Certificate path validation (RFC 5280), with the choices of Go's crypto/x509, which podman and cosign both use.
// Node has no API for this outside a TLS handshake.
import { isIP } from 'node:net';
import { quote } from '../../common/text.js';
import { policyRefusal } from '../signature.js';
import { type Certificate, lowerAscii, NAME_TYPES, SUBJECT_ALT_NAME } from './certificate.js';
import type { Der } from './der.js';
import { isUsable } from './keys.js';

const OIDS = {
  keyUsage: '2.5.29.15',
  subjectAltName: SUBJECT_ALT_NAME,
  basicConstraints: '2.5.29.19',
  nameConstraints: '2.5.29.30',
  crlDistributionPoints: '2.5.29.31',
  certificatePolicies: '2.5.29.32',
  policyMappings: '2.5.29.33',
  policyConstraints: '2.5.29.36',
  extendedKeyUsage: '2.5.29.37',
  inhibitAnyPolicy: '2.5.29.54',
};
/** Only these extensions may be critical. */
const KNOWN_EXTENSIONS = Object.values(OIDS);
const INTEGER_TAG = 2;
const ANY_POLICY = '2.5.29.32.0';
const ANY_USAGE = '2.5.29.37.0';
export const USAGES = { 'signing code': '1.3.6.1.5.5.7.3.3', timestamping: '1.3.6.1.5.5.7.3.8' };
type Usage = keyof typeof USAGES;

/** RSA, ECDSA and RSA-PSS with SHA-256, SHA-384 or SHA-512, and Ed25519. */
const STRONG_ALGORITHM =
  /^(1\.2\.840\.113549\.1\.1\.1[123]|1\.2\.840\.10045\.4\.3\.[234]|2\.16\.840\.1\.101\.3\.4\.2\.[123]|1\.3\.101\.112)$/;
const RSA_PSS = '1.2.840.113549.1.1.10';
/** Go's limit. Without one, certificates that all issue each other would take exponential time. */
const MAX_SIGNATURE_CHECKS = 100;

export interface Authority {
  /** A chain may end at any of these, self-signed or not. */
  roots: readonly Certificate[];
  intermediates: readonly Certificate[];
}

function isStronglySigned({ asn1 }: Certificate): boolean {
  const { oid } = asn1.child(1, 0);
  // PSS names its hash in its first parameter, and means SHA-1 if it does not.
  return STRONG_ALGORITHM.test(oid === RSA_PSS ? (asn1.child(1, 1).children[0]?.child(0, 0).oid ?? '') : oid);
}

/** A constraint covers its own domain and all subdomains. With a leading dot, it covers only the subdomains. */
function isInDomain(name: string, constraint: string): boolean {
  const [host, domain] = [lowerAscii(name), lowerAscii(constraint)];
  return domain === '' || host.endsWith(domain.startsWith('.') ? domain : `.${domain}`) || host === domain;
}

const splitEmail = (email: string) => [email.slice(0, email.lastIndexOf('@')), email.replace(/^.*@/s, '')] as const;

/** Whether a name falls under a constraint of its type. A name that cannot be parsed never passes. */
function isUnder({ field, isConstructed, value }: Der, base: Buffer, isExclusion: boolean): boolean {
  // DER forbids a string in several pieces, but OpenSSL joins them.
  if (isConstructed) return isExclusion;
  if (field === NAME_TYPES.ip) {
    // The constraint is an address followed by its mask.
    const isMasked = (byte: number, at: number) =>
      ((byte ^ base.readUint8(at)) & base.readUint8(value.length + at)) === 0;
    return base.length === 2 * value.length && value.every(isMasked);
  }
  const [name, constraint] = [value.toString('latin1'), base.toString('latin1')];
  let host = name;
  if (field === NAME_TYPES.uri) host = URL.canParse(name) ? new URL(name).hostname : '';
  if (field === NAME_TYPES.email) host = name.includes('@') ? splitEmail(name)[1] : '';
  if (!/^[!-~]+$/.test(host) || host.split('.').includes('') || isIP(host) || host.startsWith('[')) return isExclusion;
  if (field === NAME_TYPES.email && constraint.includes('@')) {
    const [user, domain] = splitEmail(constraint);
    return splitEmail(name)[0] === user && lowerAscii(host) === lowerAscii(domain);
  }
  // A wildcard stands for every name that it matches, so excluding one of them excludes it.
  const coversExcluded = isExclusion && lowerAscii(host) === lowerAscii(constraint).replace(/^[^.]+\./, '*.');
  return coversExcluded || isInDomain(host, constraint);
}

function nameConstraintProblem(authority: Certificate, below: readonly Certificate[]): string | undefined {
  const subtrees = authority.listIn(OIDS.nameConstraints);
  const basesIn = (list: number): Der[] =>
    subtrees.find(({ field }) => field === list)?.children.map((subtree) => subtree.child(0)) ?? [];
  const [permitted, excluded] = [basesIn(0), basesIn(1)];
  const types = [NAME_TYPES.email, NAME_TYPES.dns, NAME_TYPES.uri, NAME_TYPES.ip];
  const isSupported = ({ field }: Der): boolean => types.some((type) => type === field);
  if (authority.isCritical(OIDS.nameConstraints) && ![...permitted, ...excluded].every(isSupported))
    return 'heads a chain with a type of name constraint that is not supported';
  for (const type of types) {
    const ofType = (bases: Der[]) => bases.filter(({ field }) => field === type);
    const [allowed, denied] = [ofType(permitted), ofType(excluded)];
    const isAllowed = (name: Der): boolean =>
      (allowed.length === 0 || allowed.some(({ value }) => isUnder(name, value, false))) &&
      !denied.some(({ value }) => isUnder(name, value, true));
    const outsider = below.find((certificate) => !certificate.names(type).every(isAllowed));
    if (outsider) return `heads a chain whose name constraints rule out ${quote(outsider.x509.subjectAltName ?? '')}`;
  }
  return undefined;
}

/**
 * Certificate policies matter only if an authority requires an explicit one. Then all of `chain`, which leaves out the
 * root, must share a policy. This is stricter than RFC 5280, which also follows policy mappings.
 */
function meetsPolicyConstraints(chain: readonly Certificate[]): boolean {
  const requiresPolicy = (certificate: Certificate, depth: number): boolean =>
    certificate.listIn(OIDS.policyConstraints).some(({ field, value }) => {
      // The value is the number of certificates that may follow before a policy is required.
      return field === 0 && value.length === 1 && value.readUint8() <= depth;
    });
  if (!chain.some(requiresPolicy)) return true;
  const has = (oid: string): boolean => chain.some(({ extensions }) => extensions.has(oid));
  const lists = chain.map((each) => each.listIn(OIDS.certificatePolicies).map((policy) => policy.child(0).oid));
  const wildcard = has(OIDS.inhibitAnyPolicy) ? undefined : ANY_POLICY;
  const isShared = (policy: string): boolean =>
    lists.every((list) => list.some((each) => each === wildcard || (each === policy && each !== ANY_POLICY)));
  return !has(OIDS.policyMappings) && lists.flat().some(isShared);
}

/** Why a certificate cannot stand above `below`, which starts with the leaf. `below` is empty for the leaf itself. */
function problemWith(certificate: Certificate, below: Certificate[], isRoot: boolean, time: Date, usage: Usage) {
  const { x509, extensions } = certificate;
  if (!(new Date(x509.validFrom) <= time && time <= new Date(x509.validTo)))
    return `was not valid at ${time.toISOString()}`;
  if (!isRoot && !isStronglySigned(certificate)) return 'is signed with SHA-1, or in another way that is not trusted';
  // Node's `keyUsage` is the extended key usage.
  if (x509.keyUsage && !x509.keyUsage.some((oid) => oid === USAGES[usage] || oid === ANY_USAGE))
    return `is not for ${usage}`;
  for (const oid of extensions.keys())
    if (certificate.isCritical(oid) && !KNOWN_EXTENSIONS.includes(oid))
      return `has the extension ${oid}, which is not supported`;
  const maxDepth = certificate.listIn(OIDS.basicConstraints).find(({ tag }) => tag === INTEGER_TAG)?.value;
  if (maxDepth && below.length - 1 > maxDepth.readIntBE(0, maxDepth.length)) return 'allows no chain as long as this';
  if (!isUsable(x509.publicKey)) return 'has a key that is weak, or of a kind that is not supported';
  if (!isRoot) return undefined;
  // Comparing names is costly, so it waits until the whole chain is known to come from a trusted root.
  const chain = [...below, certificate];
  const problem = chain.map((each, at) => nameConstraintProblem(each, chain.slice(0, at))).find(Boolean);
  return (
    problem ?? (meetsPolicyConstraints(below) ? undefined : 'heads a chain that lacks a required certificate policy')
  );
}

const isIssuedBy = ({ issuer, x509 }: Certificate, parent: Certificate): boolean =>
  parent.subject.equals(issuer) && x509.verify(parent.x509.publicKey);

/**
 * The authorities that descend from a root. Working downwards means that no signature is checked with a stranger's key,
 * so certificates that only issue each other cost nothing.
 */
function genuineIssuers({ roots, intermediates }: Authority): Set<Certificate> {
  const genuine = new Set(roots.filter(({ x509, isVersion1 }) => x509.ca || isVersion1));
  const rest = new Set(intermediates.filter(({ x509 }) => x509.ca));
  // A signature may repeat an authority many times, and anyone can vary the part that its issuer has not signed.
  const seen = new Set<string>();
  // The loop also visits the certificates that it adds.
  for (const parent of genuine) {
    const body = parent.asn1.child(0).raw.toString('latin1');
    if (seen.has(body)) genuine.delete(parent);
    else for (const each of rest) if (isIssuedBy(each, parent) && rest.delete(each)) genuine.add(each);
    seen.add(body);
  }
  return genuine;
}

/** Returns a chain from `leaf` to one of the roots that was valid at `time`. Fails with `POLICY_REFUSED`. */
export function verifyChain(leaf: Certificate, authority: Authority, time: Date, usage: Usage): Certificate[] {
  const isRoot = ({ x509 }: Certificate): boolean => authority.roots.some((root) => root.x509.raw.equals(x509.raw));
  const issuers = genuineIssuers(authority);
  let reason = 'its certificate does not come from an authority that the policy names';
  let checks = 0;
  function extend(below: Certificate[], certificate: Certificate): Certificate[] | undefined {
    const problem = problemWith(certificate, below, isRoot(certificate), time, usage);
    if (problem) {
      const which =
        below.length > 0 ? `the certificate of ${quote(certificate.x509.subject ?? '')}` : 'its certificate';
      reason = `${which} ${problem}`;
      return undefined;
    }
    const chain = [...below, certificate];
    if (isRoot(certificate)) return chain;
    for (const issuer of issuers) {
      if (!issuer.subject.equals(certificate.issuer) || chain.includes(issuer)) continue;
      if (++checks > MAX_SIGNATURE_CHECKS) return undefined;
      const whole = isIssuedBy(certificate, issuer) && extend(chain, issuer);
      if (whole) return whole;
    }
    return undefined;
  }
  const chain = extend([], leaf);
  if (!chain) throw policyRefusal(reason);
  return chain;
}
