// The entry points for enforcing a signature policy. The rest of that code is loaded only if there is a policy.
import { OvermountError, operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { findStore, type Image, type Repository } from '../../store/internal.js';
import { type PolicyOptions, resolvePolicy, resolveStorage, type SignatureLocationOptions } from './options.js';
import type { VerifyImageResult } from './verify-stored.js';

/** The options of `verifyImage`. */
export interface VerifyImageOptions {
  /** The path of a policy.json, its content, or a function such as `readSignaturePolicy`. */
  policy: NonNullable<PolicyOptions['policy']>;
  /** Aborts the call with `ABORTED`. */
  signal?: AbortSignal | undefined;
}

/** Returns an enforcer of `options.policy`, or undefined if there is no policy. */
export async function enforcerFor(
  options: PolicyOptions & SignatureLocationOptions & { signal?: AbortSignal | undefined },
) {
  const policy = await resolvePolicy(options);
  if (!policy) return undefined;
  const { PolicyEnforcer } = await import('./policy-enforcer.js');
  return new PolicyEnforcer(policy, () => resolveStorage(options), options.signal);
}

/** Verifies a stored image, which was looked up by `query`. Returns undefined if there is no policy. */
export async function verifyStoredImage(
  image: Image,
  query: string | undefined,
  options: PolicyOptions & Pick<VerifyImageOptions, 'signal'>,
) {
  const policy = await resolvePolicy(options);
  return policy && (await import('./verify-stored.js')).verifyStored(policy, image, query, options.signal);
}

/** Checks an image of the repository against a policy, offline, with the signatures that are kept with it. */
export function verifyImage(
  repo: Repository,
  image: Image | string,
  options: VerifyImageOptions,
): Promise<VerifyImageResult> {
  return operation('verifyImage', async () => {
    checkOptions('verifyImage', options, findStore(repo));
    if (options?.policy === undefined) throw wrongArgument('options.policy', 'a policy', undefined);
    const verification = await verifyStoredImage(
      await repo.images.get(image),
      typeof image === 'string' ? image : undefined,
      options,
    );
    if (verification) return verification;
    throw new OvermountError('NOT_FOUND', 'there is no policy.json to verify the image against');
  });
}
