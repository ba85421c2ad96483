// Whether the name that a signature claims is one that the policy allows for the image.
import { quote } from '../../common/text.js';
import { formatReference, type Reference, tryParseReference } from '../../oci/reference.js';
import type { SignedIdentity } from './policy-types.js';

interface ClaimedName {
  /** With its registry. */
  repository: string;
  /** `:TAG`, `@DIGEST` or both. Empty for a repository alone, which here does not mean `latest`. */
  version: string;
}

export function parseClaimedName(text: string): ClaimedName | undefined {
  const reference = tryParseReference(text);
  if (!reference) return undefined;
  const repository = `${reference.registry}/${reference.repository}`;
  const hasVersion = /[:@][^/]*$/.test(text);
  return { repository, version: hasVersion ? formatReference(reference).slice(repository.length) : '' };
}

/** The name that is wanted, and whether its tag or digest must be claimed too. With `any`, some tag or digest must. */
function wantedBy(rule: SignedIdentity, image: Reference | undefined): [string | undefined, 'same' | 'any' | 'none'] {
  const name = image && formatReference(image);
  const usual = image?.tag ? 'same' : 'any';
  switch (rule.type) {
    case 'matchExact':
      return [name, 'same'];
    case 'matchRepoDigestOrExact':
      return [name, usual];
    case 'matchRepository':
      return [name, 'none'];
    case 'exactReference':
      return [rule.dockerReference, 'same'];
    case 'exactRepository':
      return [rule.dockerRepository, 'none'];
    case 'remapIdentity': {
      const isMoved = image && `${image.registry}/${image.repository}/`.startsWith(`${rule.prefix}/`);
      return [isMoved ? rule.signedPrefix + name?.slice(rule.prefix.length) : name, usual];
    }
  }
}

/**
 * Returns why the rule rejects a signed name, or undefined if it accepts the name. A cosign 3 bundle has no name, and is
 * treated like a cosign 2 signature, which names only the repository: matchRepository and exactRepository accept it.
 */
export function identityProblem(
  rule: SignedIdentity = { type: 'matchRepoDigestOrExact' },
  image: Reference | undefined,
  claim: string | undefined,
): string | undefined {
  const [name, version] = wantedBy(rule, image);
  const wanted = name === undefined ? undefined : parseClaimedName(name);
  if (!wanted) return `${rule.type} needs the image's name in a registry; use exactReference or exactRepository`;
  const claimed = claim === undefined ? { ...wanted, version: '' } : parseClaimedName(claim);
  const found = claim === undefined ? 'it claims no name' : `it claims the name ${quote(claim)}`;
  const fits = version === 'none' || (version === 'any' ? claimed?.version : claimed?.version === wanted.version);
  if (claimed?.repository === wanted.repository && fits) return undefined;
  const isCosigns = claimed?.repository === wanted.repository && !claimed.version;
  const expected = quote(wanted.repository + (version === 'same' ? wanted.version : ''));
  const advice = isCosigns ? "; only matchRepository and exactRepository accept cosign's signatures" : '';
  return `${found}, but ${rule.type} wants ${expected}${version === 'any' ? ' with a tag or a digest' : ''}${advice}`;
}
