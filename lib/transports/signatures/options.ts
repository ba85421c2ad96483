import { expectPath, wrongArgument } from '../../common/expect.js';
import { isObject } from '../../common/json.js';
import type { SignaturePolicy, SignatureStorage } from '../../trust/policy/policy-types.js';

/** The options that say which images are accepted. */
export interface PolicyOptions {
  /**
   * The signature policy: the path of a policy.json, its content, or a function such as `readSignaturePolicy`. Default:
   * every image is accepted.
   */
  policy?: string | SignaturePolicy | (() => Promise<SignaturePolicy | undefined>) | undefined;
}

/** The options that say where signatures are kept. */
export interface SignatureLocationOptions {
  /**
   * Where signatures are kept: the result of `readSignatureStorage`, or a function that gives it. Default: GPG
   * signatures are in podman's own directory.
   */
  signatureStorage?: SignatureStorage | (() => Promise<SignatureStorage>) | undefined;
}

/** The options for signing what is sent to a registry. */
export interface SigningOptions extends SignatureLocationOptions {
  /**
   * Sign with this GPG key from the user's keyring, named by fingerprint or email address. Default: no GPG signature.
   */
  signBy?: string | undefined;
  /** Sign with the private key at this path, made by cosign or skopeo. Default: no Sigstore signature. */
  signBySigstorePrivateKey?: string | undefined;
  /** The passphrase of either key. Default: none. */
  signPassphrase?: string | undefined;
  /** The name that the signatures claim, with a tag or a digest. Default: the destination. */
  signIdentity?: string | undefined;
}

/** Reads and checks `options.policy`. Returns undefined if there is no policy. */
export async function resolvePolicy({ policy }: PolicyOptions): Promise<SignaturePolicy | undefined> {
  const given = typeof policy === 'function' ? await policy() : policy;
  if (given === undefined) return undefined;
  const { checkPolicy, readPolicyFile } = await import('../../trust/policy/policy-syntax.js');
  if (typeof given === 'string') return readPolicyFile(expectPath('options.policy', given));
  if (isObject(given) && !('then' in given)) return checkPolicy(given, 'options.policy');
  throw wrongArgument('options.policy', 'a path, a policy, or a function that gives a policy', given);
}

export async function resolveStorage({ signatureStorage = {} }: SignatureLocationOptions): Promise<SignatureStorage> {
  const storage = typeof signatureStorage === 'function' ? await signatureStorage() : signatureStorage;
  if (isObject(storage) && !('then' in storage)) return storage;
  throw wrongArgument('options.signatureStorage', 'what readSignatureStorage gives', storage);
}
