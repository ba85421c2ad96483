// overmount: repositories of container layers and images.
import './sys/process/dispose-symbols.js';

export type { Change } from './archive/diff/differ.js';
export type { LayerTarOptions } from './archive/diff/layer-packer.js';
export type { ExtractResult } from './archive/extract/applier.js';
export type { Omission } from './archive/extract/policy.js';
export type { IdMapOptions } from './archive/ownership/id-map.js';
export type { FilterRules } from './archive/select/filter-spec.js';
export { FilterSpec } from './archive/select/filter-spec.js';
export type { SelectOptions } from './archive/select/select.js';
export * from './build/index.js';
export type { Digest, DigestAlgorithm } from './common/digest.js';
export { type ErrorCode, type ErrorDetails, OvermountError } from './common/errors.js';
export { DEFAULT_LIMITS, type Limits } from './common/limits.js';
export type { Platform } from './common/platform.js';
export type { Progress, ReadOptions, TaskOptions } from './common/progress.js';
export type { Destination } from './common/sink.js';
export type { Source } from './common/source.js';
export type { WarningOptions } from './common/warnings.js';
export * from './config/index.js';
export type {
  BtrfsOptions,
  DevmapperOptions,
  DriverName,
  DriverOptions,
  OverlayOptions,
  Quota,
  VfsOptions,
  VolumeOptions,
  ZfsOptions,
} from './drivers/index.js';
export { type Feature, probeFeatures } from './drivers/index.js';
export { fromOciConfig, type ImageConfig, toOciConfig } from './oci/config.js';
export type { HistoryStep } from './oci/history.js';
export { parseReference, type Reference } from './oci/reference.js';
export * from './runtime/index.js';
export * from './store/index.js';
export type { Extent, FileMetadata, FileType } from './sys/files/file-metadata.js';
export type { UnmountOptions } from './sys/mounts/mount-calls.js';
export type { IdSpan } from './sys/process/subordinate.js';
export type { IdRange } from './sys/process/user-namespace.js';
export type { Compression, CompressionOptions } from './tar/compression/compression.js';
export type { Entry } from './tar/entry.js';
export * from './transports/index.js';
export type {
  PolicyRequirement,
  SignaturePolicy,
  SignatureStorage,
  SignatureStorageSection,
  SignedByRequirement,
  SignedIdentity,
  SigstoreRequirement,
} from './trust/policy/policy-types.js';
export type { SignatureFormat, SignatureInfo } from './trust/signature.js';
