// containers-policy.json(5), as types.

/** Which name a signature must claim for an image. The default is `matchRepoDigestOrExact`. */
export type SignedIdentity =
  | { type: 'matchExact' | 'matchRepoDigestOrExact' | 'matchRepository' }
  | { type: 'exactReference'; dockerReference: string }
  | { type: 'exactRepository'; dockerRepository: string }
  | { type: 'remapIdentity'; prefix: string; signedPrefix: string };

/** Requires a GPG signature by a key of one or more keyrings. */
export interface SignedByRequirement {
  /** The kind of requirement. */
  type: 'signedBy';
  /** The kind of key. */
  keyType: 'GPGKeys';
  /** The path of a keyring. */
  keyPath?: string;
  /** The paths of several keyrings. */
  keyPaths?: readonly string[];
  /** A keyring in base64. */
  keyData?: string;
  /** The name that the signature must claim. */
  signedIdentity?: SignedIdentity;
}

/**
 * Requires a Sigstore signature: by a key, by a certificate from Fulcio, or by a certificate from another authority.
 */
export interface SigstoreRequirement {
  /** The kind of requirement. */
  type: 'sigstoreSigned';
  /** The path of a public key. */
  keyPath?: string;
  /** The paths of several public keys, any of which may have signed. */
  keyPaths?: readonly string[];
  /** A public key in base64. */
  keyData?: string;
  /** Several public keys in base64. */
  keyDatas?: readonly string[];
  /**
   * Fulcio's certificates, and who must have signed. `subjectURI`, which podman lacks, is for a signer that has no
   * email address, such as a CI workflow.
   */
  fulcio?: { caPath?: string; caData?: string; oidcIssuer: string; subjectEmail?: string; subjectURI?: string };
  /** The certificates of your own authority, and who must have signed. */
  pki?: {
    caRootsPath?: string;
    caRootsData?: string;
    caIntermediatesPath?: string;
    caIntermediatesData?: string;
    subjectEmail?: string;
    subjectHostname?: string;
  };
  /** The path of the public key of a Rekor log that must have recorded the signature. */
  rekorPublicKeyPath?: string;
  /** The paths of several such keys. */
  rekorPublicKeyPaths?: readonly string[];
  /** Such a key in base64. */
  rekorPublicKeyData?: string;
  /** Several such keys in base64. */
  rekorPublicKeyDatas?: readonly string[];
  /**
   * The path of Sigstore's trusted_root.json, in place of Fulcio's certificates and Rekor's keys. podman lacks this
   * field.
   */
  trustedRootPath?: string;
  /** The name that the signature must claim. */
  signedIdentity?: SignedIdentity;
}

/** One thing that must hold of an image. */
export type PolicyRequirement =
  { type: 'insecureAcceptAnything' | 'reject' } | SignedByRequirement | SigstoreRequirement;

/** The content of a policy.json. */
export interface SignaturePolicy {
  /** The requirements for an image that no scope matches. */
  default: readonly PolicyRequirement[];
  /** Requirements by transport, and then by scope. The scope `''` is the transport's default. */
  transports?: Readonly<Record<string, Readonly<Record<string, readonly PolicyRequirement[]>>>>;
}

/** One section of registries.d. */
export interface SignatureStorageSection {
  /** A `file:`, `http:` or `https:` URL beneath which GPG signatures are read. */
  lookaside?: string | undefined;
  /** A `file:` URL beneath which GPG signatures are written. Default: `lookaside`. */
  lookasideStaging?: string | undefined;
  /** With false, Sigstore signatures are neither read nor written. Default: true. */
  useSigstoreAttachments?: boolean | undefined;
}

/** Where signatures are kept, as `readSignatureStorage` reads it from registries.d. */
export interface SignatureStorage {
  /** The section for an image that no scope matches. */
  default?: SignatureStorageSection | undefined;
  /** Sections by scope, as in a policy. */
  docker?: Readonly<Record<string, SignatureStorageSection>> | undefined;
}
