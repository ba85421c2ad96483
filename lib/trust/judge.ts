// Decides whether an image meets the requirements of its scope. It is told where the signatures are, and keeps none.
import type { Digest } from '../common/digest.js';
import { normalizeError, OvermountError, throwIfAborted } from '../common/errors.js';
import { quote } from '../common/text.js';
import type { Reference } from '../oci/reference.js';
import { identityProblem } from './policy/identities.js';
import type { PolicyRequirement, SignedByRequirement, SigstoreRequirement } from './policy/policy-types.js';
import type { Rule } from './policy/scopes.js';
import { type Signature, type SignatureCheck, type SignatureInfo, type Signed, unacceptable } from './signature.js';

export type Signing = SignedByRequirement | SigstoreRequirement;

export const isSigning = (requirement: PolicyRequirement): requirement is Signing =>
  requirement.type !== 'insecureAcceptAnything' && requirement.type !== 'reject';

/** An image before a policy. */
export interface Case {
  /** For messages. */
  name: string;
  /** What a signature's claim is compared with. A file has none. */
  reference?: Reference | undefined;
  rule: Rule;
  /** What to do about a refusal. */
  advice?: string | undefined;
}

export interface Evidence {
  /** For each image that is to be let in, the digests that lead to it: indexes, and then its manifest. One must be signed. */
  chains: readonly (readonly Digest[])[];
  /** Those that a requirement of this type could accept. */
  signaturesOn(digest: Digest, type: Signing['type']): Promise<Signature[]>;
  /** Said if there is none. */
  whyNone?(type: Signing['type']): string;
}

function refusal({ name, rule, advice }: Case, requirement: PolicyRequirement, why: string): OvermountError {
  const { transport, scope, requirements } = rule;
  const where = scope === undefined ? `the default for ${transport}` : `the scope ${quote(scope)} of ${transport}`;
  const which = `requirement ${requirements.indexOf(requirement) + 1} (${requirement.type})`;
  return unacceptable(`the signature policy refuses ${name}: ${where}, ${which}: ${why}${advice ? `; ${advice}` : ''}`);
}

/** What can be decided before anything is read. */
export function screen(subject: Case): void {
  const rejection = subject.rule.requirements.find(({ type }) => type === 'reject');
  if (rejection) throw refusal(subject, rejection, 'it accepts no image');
}

/** For a way in by which no signature travels. */
export function judgeUnsigned(subject: Case, why: string): void {
  screen(subject);
  const requirement = subject.rule.requirements.find(isSigning);
  if (requirement) throw refusal(subject, requirement, `a signature is required, but ${why}`);
}

async function openCheck(subject: Case, requirement: Signing, signal?: AbortSignal): Promise<SignatureCheck> {
  try {
    if (requirement.type === 'signedBy') return await (await import('./gpg.js')).gpgCheck(requirement, signal);
    return await (await import('./sigstore/sigstore-check.js')).sigstoreCheck(requirement);
  } catch (cause) {
    const error = normalizeError(cause);
    if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
    throw refusal(subject, requirement, `its keys cannot be used: ${error.message}`);
  }
}

async function accept(signature: Signature, check: SignatureCheck, subject: Case, { signedIdentity }: Signing) {
  if (signature.problem) throw unacceptable(signature.problem);
  const claim = await check.verify(signature);
  if (claim.digest !== signature.digest) throw unacceptable(`it is for another manifest, ${claim.digest}`);
  const problem = identityProblem(signedIdentity, subject.reference, claim.identity);
  if (problem) throw unacceptable(problem);
  return { format: signature.format, ...claim } satisfies SignatureInfo;
}

/** One clause for each reason, with the signatures that it holds for. */
function explain(digest: Digest, failures: readonly string[]): string[] {
  return [...new Set(failures)].map((reason) => {
    const numbers = failures.flatMap((each, at) => (each === reason ? at + 1 : []));
    return `signature${numbers.length > 1 ? 's' : ''} ${numbers.join(', ')} on ${digest.slice(0, 19)}: ${reason}`;
  });
}

/** Gives every signature that was looked at, with who made it if it was accepted. Fails with `POLICY_REFUSED`. */
export async function judge(subject: Case, evidence: Evidence, signal?: AbortSignal): Promise<Signed[]> {
  screen(subject);
  const seen = new Map<Signature, SignatureInfo | undefined>();
  for (const requirement of subject.rule.requirements.filter(isSigning)) {
    await using check = await openCheck(subject, requirement, signal);
    /** By digest, why its signatures have failed, or true if one has not. */
    const verdicts = new Map<Digest, true | string[]>();
    const examine = async (digest: Digest): Promise<true | string[]> => {
      const [all, failures] = [await evidence.signaturesOn(digest, requirement.type), [] as string[]];
      for (const signature of all) {
        throwIfAborted(signal);
        const info = await accept(signature, check, subject, requirement).catch((error) => {
          if (error.code !== 'POLICY_REFUSED') throw error;
          return void failures.push(error.message);
        });
        seen.set(signature, info ?? seen.get(signature));
      }
      return failures.length < all.length || explain(digest, failures);
    };
    // With no chain at all, nothing would be asked of the image.
    for (const chain of evidence.chains.length > 0 ? evidence.chains : [[]]) {
      const isSigned = (): boolean => chain.some((digest) => verdicts.get(digest) === true);
      for (const digest of chain) if (!isSigned() && !verdicts.has(digest)) verdicts.set(digest, await examine(digest));
      if (isSigned()) continue;
      const reasons = chain.flatMap((digest) => verdicts.get(digest) as string[]);
      const none = evidence.whyNone?.(requirement.type) ?? `there is none on ${chain.join(' or ')}`;
      throw refusal(subject, requirement, reasons.join('; ') || `a signature is required, but ${none}`);
    }
  }
  return [...seen].map(([signature, info]) => ({ signature, info }));
}
