import { OvermountError, operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { Image } from '../../store/objects/image.js';
import type { Repository } from '../../store/objects/repository.js';
import { findStore } from '../../store/objects/stored-object.js';
import { type PolicyOptions, resolvePolicy } from './options.js';
import type { VerifyImageResult } from './stored-verdict.js';

/** The options of `verifyImage`. */
export interface VerifyImageOptions {
  /** The path of a policy.json, its content, or a function such as `readSignaturePolicy`. */
  policy: NonNullable<PolicyOptions['policy']>;
  /** Aborts the call with `ABORTED`. */
  signal?: AbortSignal | undefined;
}

/** `query` is what the image was found by. Undefined if there is no policy. */
export async function admitStored(
  image: Image,
  query: string | undefined,
  options: PolicyOptions & Pick<VerifyImageOptions, 'signal'>,
) {
  const policy = await resolvePolicy(options);
  return policy && (await import('./stored-verdict.js')).verifyStored(policy, image, query, options.signal);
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
    const verification = await admitStored(
      await repo.images.get(image),
      typeof image === 'string' ? image : undefined,
      options,
    );
    if (verification) return verification;
    throw new OvermountError('NOT_FOUND', 'there is no policy.json to verify the image against');
  });
}
