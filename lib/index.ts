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
export {
  type CopyChangesOptions,
  type CopyChangesResult,
  copyChanges,
  exportChanges,
} from './store/containers/results.js';
export { finishPull, type PullStatus, pullStatus } from './store/lazy/pull-status.js';
export { recordStartup } from './store/lazy/startup.js';
export { listMounts, type MountInfo, type Status, shutdown, status, wipe } from './store/maintenance/admin.js';
export { type CheckOptions, type CheckResult, check, type Problem } from './store/maintenance/check.js';
export { type GcResult, gc } from './store/maintenance/gc.js';
export {
  type PruneImagesOptions,
  type PruneOptions,
  type PruneResult,
  pruneContainers,
  pruneImages,
} from './store/maintenance/prune.js';
export type { DirectoryMountOptions } from './store/mounts/directory-mount.js';
export type { ForceUnmountOptions } from './store/mounts/holds.js';
export { Mount, type MountOptions } from './store/mounts/mount.js';
export { Asset, type AssetOptions } from './store/objects/asset.js';
export type { Collection } from './store/objects/collection.js';
export { type CommitOptions, Container, type NewImageOptions } from './store/objects/container.js';
export type { Containers, CreateContainerOptions } from './store/objects/container-collection.js';
export type { Data, DataInfo, Metadata } from './store/objects/data.js';
export { Image } from './store/objects/image.js';
export { Layer, type PackLayerOptions, type SinceOptions, type UnpackLayerOptions } from './store/objects/layer.js';
export {
  type CreateLayerOptions,
  type Exporter,
  type Importer,
  Repository,
} from './store/objects/repository.js';
export { type ForkOptions, type RestoreOptions, Snapshot, type SnapshotOptions } from './store/objects/snapshot.js';
export type { StoredObject } from './store/objects/stored-object.js';
export type { RepositoryOptions } from './store/options.js';
export type { IdPool } from './store/ownership/id-pool.js';
export { parentOwners } from './store/ownership/parent-owners.js';
export type { Names } from './store/records/names.js';
export type { ObjectKind } from './store/records/schema.js';
export type { TemporaryRepositoryOptions } from './store/temporary.js';
export type { RemoveOptions } from './store/transactions/removal.js';
export type { LayerBlob } from './store/transactions/seal.js';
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
