// containers-policy.json(5), as types.

/** Which name a signature must claim for an image. Default `matchRepoDigestOrExact`. */
export type SignedIdentity =
  | { type: 'matchExact' | 'matchRepoDigestOrExact' | 'matchRepository' }
  | { type: 'exactReference'; dockerReference: string }
  | { type: 'exactRepository'; dockerRepository: string }
  | { type: 'remapIdentity'; prefix: string; signedPrefix: string };

/** A GPG signature, by a key of one keyring or several. `keyData` is in base64. */
export interface SignedByRequirement {
  type: 'signedBy';
  keyType: 'GPGKeys';
  keyPath?: string;
  keyPaths?: readonly string[];
  keyData?: string;
  signedIdentity?: SignedIdentity;
}

/** A Sigstore signature: by a key, by a certificate from Fulcio, or by one from another authority. Data is in base64. */
export interface SigstoreRequirement {
  type: 'sigstoreSigned';
  keyPath?: string;
  keyPaths?: readonly string[];
  keyData?: string;
  keyDatas?: readonly string[];
  /** `subjectURI`, which podman lacks, is for a signer that has no email address, such as a CI workflow. */
  fulcio?: { caPath?: string; caData?: string; oidcIssuer: string; subjectEmail?: string; subjectURI?: string };
  pki?: {
    caRootsPath?: string;
    caRootsData?: string;
    caIntermediatesPath?: string;
    caIntermediatesData?: string;
    subjectEmail?: string;
    subjectHostname?: string;
  };
  rekorPublicKeyPath?: string;
  rekorPublicKeyPaths?: readonly string[];
  rekorPublicKeyData?: string;
  rekorPublicKeyDatas?: readonly string[];
  /** Sigstore's trusted_root.json, in place of Fulcio's certificates and Rekor's keys. podman lacks it. */
  trustedRootPath?: string;
  signedIdentity?: SignedIdentity;
}

/** One thing that must hold of an image. */
export type PolicyRequirement =
  { type: 'insecureAcceptAnything' | 'reject' } | SignedByRequirement | SigstoreRequirement;

/** The content of a policy.json. */
export interface SignaturePolicy {
  default: readonly PolicyRequirement[];
  /** By transport, and then by scope. The scope `''` is the transport's default. */
  transports?: Readonly<Record<string, Readonly<Record<string, readonly PolicyRequirement[]>>>>;
}

/** One section of registries.d. */
export interface SignatureStorageSection {
  /** A `file:`, `http:` or `https:` URL, beneath which GPG signatures are. */
  lookaside?: string | undefined;
  /** A `file:` URL, beneath which they are written. Default: `lookaside`. */
  lookasideStaging?: string | undefined;
  /** With false, Sigstore signatures are neither read nor written. */
  useSigstoreAttachments?: boolean | undefined;
}

/** Where signatures are kept: what `readSignatureStorage` gives. */
export interface SignatureStorage {
  default?: SignatureStorageSection | undefined;
  /** By scope, as in a policy. */
  docker?: Readonly<Record<string, SignatureStorageSection>> | undefined;
}
