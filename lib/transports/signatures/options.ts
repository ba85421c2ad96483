import { expectPath, wrongArgument } from '../../common/expect.js';
import { isObject } from '../../common/json.js';
import type { SignaturePolicy, SignatureStorage } from '../../trust/policy/policy-types.js';

/** Which images may come in. */
export interface PolicyOptions {
  /** The path of a policy.json, its content, or a function such as `readSignaturePolicy`. Default: any image may. */
  policy?: string | SignaturePolicy | (() => Promise<SignaturePolicy | undefined>) | undefined;
}

/** Where signatures are. */
export interface SignatureLocationOptions {
  /** What `readSignatureStorage` gives, or a function that gives it. Default: GPG's are in podman's own directory. */
  signatureStorage?: SignatureStorage | (() => Promise<SignatureStorage>) | undefined;
}

/** How to sign what is sent to a registry. */
export interface SigningOptions extends SignatureLocationOptions {
  /** The fingerprint or the email address of a GPG key in the user's keyring. */
  signBy?: string | undefined;
  /** The path of a private key of cosign's or skopeo's making. */
  signBySigstorePrivateKey?: string | undefined;
  /** For either key. */
  signPassphrase?: string | undefined;
  /** The name that the signatures claim, with a tag or a digest. Default: the destination. */
  signIdentity?: string | undefined;
}

/** Undefined if there is none. */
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
