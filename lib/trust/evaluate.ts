// Decides whether an image meets the requirements of its policy scope. The caller supplies the signatures.
import { setImmediate } from 'node:timers/promises';
import type { Digest } from '../common/digest.js';
import { normalizeError, OvermountError, throwIfAborted } from '../common/errors.js';
import { quote } from '../common/text.js';
import type { Reference } from '../oci/reference.js';
import { identityProblem } from './policy/identities.js';
import type { PolicyRequirement, SignedByRequirement, SigstoreRequirement } from './policy/policy-types.js';
import type { Rule } from './policy/scopes.js';
import { policyRefusal, type Signature, type SignatureInfo, type Signed, type Verifier } from './signature.js';

export type SignatureRequirement = SignedByRequirement | SigstoreRequirement;

export const needsSignature = (requirement: PolicyRequirement): requirement is SignatureRequirement =>
  requirement.type !== 'insecureAcceptAnything' && requirement.type !== 'reject';

/** A refusal lists no more than this many reasons for one manifest, and this many signatures for one reason. */
const MAX_LISTED = 10;

/** An image, and the part of the policy that applies to it. */
export interface PolicySubject {
  /** The image's name in messages. */
  name: string;
  /** The name that signatures must claim. An image in a file has none. */
  reference?: Reference | undefined;
  rule: Rule;
  /** Added to a refusal, to say what the user can do. */
  advice?: string | undefined;
}

/** The signatures that were read from some locations, and the errors of the locations that could not be read. */
export interface FoundSignatures {
  signatures: Signature[];
  errors: unknown[];
}

export interface SignatureSource {
  /** Yields the likeliest locations first. The rest are read only if no signature has been accepted yet. */
  search(digest: Digest, type: SignatureRequirement['type']): AsyncIterable<FoundSignatures> | FoundSignatures[];
  /** Says why no signature was found, for the refusal. */
  whyNone(type: SignatureRequirement['type']): string;
}

function refusal({ name, rule, advice }: PolicySubject, requirement: PolicyRequirement, why: string): OvermountError {
  const { transport, scope, requirements } = rule;
  const where = scope === undefined ? `the default for ${transport}` : `the scope ${quote(scope)} of ${transport}`;
  const which = `requirement ${requirements.indexOf(requirement) + 1} (${requirement.type})`;
  return policyRefusal(
    `the signature policy refuses ${name}: ${where}, ${which}: ${why}${advice ? `; ${advice}` : ''}`,
  );
}

/** Throws if the scope rejects every image, which is known before anything is read. */
export function checkNotRejected(subject: PolicySubject): void {
  for (const requirement of subject.rule.requirements) {
    if (requirement.type === 'reject') throw refusal(subject, requirement, 'it accepts no image');
    // podman reads these in a policy, but has never implemented them.
    const { type, keyType = 'GPGKeys' }: { type: string; keyType?: string } = requirement;
    if (type === 'signedBaseLayer' || keyType !== 'GPGKeys')
      throw refusal(subject, requirement, `${keyType === 'GPGKeys' ? type : keyType} is not implemented`);
  }
}

/** Throws unless the scope accepts an image without signatures. `why` says why this one has none. */
export function checkUnsigned(subject: PolicySubject, why: string): void {
  checkNotRejected(subject);
  const requirement = subject.rule.requirements.find(needsSignature);
  if (requirement) throw refusal(subject, requirement, `a signature is required, but ${why}`);
}

async function openVerifier(subject: PolicySubject, requirement: SignatureRequirement, signal?: AbortSignal) {
  try {
    if (requirement.type === 'signedBy') return await (await import('./gpg.js')).gpgVerifier(requirement, signal);
    return await (await import('./sigstore/verifier.js')).sigstoreVerifier(requirement);
  } catch (cause) {
    const error = normalizeError(cause);
    if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
    throw refusal(subject, requirement, `its keys cannot be used: ${error.message}`);
  }
}

async function verifySignature(
  signature: Signature,
  verifier: Verifier,
  { reference }: PolicySubject,
  { signedIdentity }: SignatureRequirement,
): Promise<SignatureInfo> {
  if (signature.problem) throw policyRefusal(signature.problem);
  const claim = await verifier.verify(signature);
  if (claim.digest !== signature.digest) throw policyRefusal(`it is for another manifest, ${claim.digest}`);
  const problem = identityProblem(signedIdentity, reference, claim.identity);
  if (problem) throw policyRefusal(problem);
  return { format: signature.format, ...claim };
}

/** Returns one clause for each distinct reason, with the numbers of the signatures that failed for it. */
function describeFailures(digest: Digest, failures: readonly string[]): string[] {
  return [...new Set(failures)].slice(0, MAX_LISTED).map((reason) => {
    const numbers = failures.flatMap((each, at) => (each === reason ? at + 1 : []));
    const more = numbers.length > MAX_LISTED ? ` and ${numbers.length - MAX_LISTED} more` : '';
    const list = numbers.slice(0, MAX_LISTED).join(', ') + more;
    return `signature${numbers.length > 1 ? 's' : ''} ${list} on ${digest.slice(0, 19)}: ${reason}`;
  });
}

/**
 * Verifies an image's signatures, and returns each one that was examined, with its signer if it was accepted.
 *
 * `chains` has, for each manifest that is wanted, the digests of the indexes above it and then its own. One digest of
 * each chain must be signed. If none is, the call fails with `POLICY_REFUSED`, or with the error of a location that
 * could not be read, since the missing signature may be there.
 */
export async function evaluatePolicy(
  subject: PolicySubject,
  chains: readonly (readonly Digest[])[],
  source: SignatureSource,
  signal?: AbortSignal,
): Promise<Signed[]> {
  checkNotRejected(subject);
  const examined = new Map<Signature, SignatureInfo | undefined>();
  for (const requirement of subject.rule.requirements.filter(needsSignature)) {
    await using verifier = await openVerifier(subject, requirement, signal);
    const signed = new Set<Digest>();
    const unsigned = new Map<Digest, { reasons: string[]; errors: unknown[] }>();
    const examine = async (digest: Digest): Promise<void> => {
      const failures: string[] = [];
      const errors: unknown[] = [];
      for await (const found of source.search(digest, requirement.type)) {
        errors.push(...found.errors);
        for (const signature of found.signatures) {
          // Sigstore's checks never wait, so thousands of them would keep timers, and so an abort, from running.
          await setImmediate();
          throwIfAborted(signal);
          const info = await verifySignature(signature, verifier, subject, requirement).catch((error) => {
            if (error.code === 'ABORTED') throw error;
            return void (error.code === 'POLICY_REFUSED' ? failures.push(error.message) : errors.push(error));
          });
          examined.set(signature, info ?? examined.get(signature));
          if (info) signed.add(digest);
        }
        if (signed.has(digest)) return;
      }
      unsigned.set(digest, { reasons: describeFailures(digest, failures), errors });
    };
    // An empty list of chains must not pass for an image that meets the requirement.
    for (const chain of chains.length > 0 ? chains : [[]]) {
      const isSigned = (): boolean => chain.some((digest) => signed.has(digest));
      for (const digest of chain) if (!isSigned() && !unsigned.has(digest)) await examine(digest);
      if (isSigned()) continue;
      const results = chain.flatMap((digest) => unsigned.get(digest) ?? []);
      const [error] = results.flatMap(({ errors }) => errors);
      const why = results.flatMap(({ reasons }) => reasons).join('; ');
      throw (
        error ??
        refusal(subject, requirement, why || `a signature is required, but ${source.whyNone(requirement.type)}`)
      );
    }
  }
  return [...examined].map(([signature, info]) => ({ signature, info }));
}
