// scripts/bundle-libraries.js replaces each file of this folder by a bundle of what it exports, so that installing stays small.
// Only parsers and encoders are used. @sigstore/verify disagrees with sigstore-go, and its releases for Rekor 2 need Node 22.
export { ASN1Obj, dsse, X509SCTExtension } from '@sigstore/core';
export { Bundle, type TimeRange, type TransparencyLogEntry, TrustedRoot } from '@sigstore/protobuf-specs';
