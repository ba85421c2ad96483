// scripts/bundle-libraries.js replaces each file of this folder by a bundle of what it exports, so that installing stays small.
export { bundleFromJSON, type TransparencyLogEntry } from '@sigstore/bundle';
export { dsse, X509Certificate as ParsedCertificate } from '@sigstore/core';
export { TrustedRoot } from '@sigstore/protobuf-specs';
export { type SignedEntity, type TrustMaterial, toSignedEntity, toTrustMaterial, Verifier } from '@sigstore/verify';
