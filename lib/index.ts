// overmount: repositories of container layers and images.
export type { Change } from './archive/differ.js';
export { build } from './build/build.js';
export type { BuildOptions, BuildResult, BuildStep, BuiltStage, CopiedFiles } from './build/options.js';
export { readStorageConfig, type StorageConfig, type StorageConfigOptions } from './config/storage-conf.js';
export type { Digest, DigestAlgorithm } from './digest.js';
export { type Feature, probeFeatures } from './drivers/features.js';
export type { DriverName } from './drivers/index.js';
export type { BtrfsOptions, DriverOptions, OverlayOptions, Quota, VfsOptions } from './drivers/options.js';
export { type ErrorCode, type ErrorDetails, OvermountError } from './errors.js';
export { DEFAULT_LIMITS, type Limits } from './limits.js';
export { fromOciConfig, type ImageConfig, toOciConfig } from './oci/config.js';
export type { Platform } from './oci/platform.js';
export { parseReference, type Reference } from './oci/reference.js';
export type { Progress, TaskOptions } from './progress.js';
export type { Destination } from './sink.js';
export type { Source } from './source.js';
export { listMounts, type MountInfo, type Status, shutdown, status, wipe } from './store/admin.js';
export { Asset, type AssetOptions } from './store/asset.js';
export type { IdPool } from './store/auto-map.js';
export { type CheckOptions, type CheckResult, check, type Problem } from './store/check.js';
export type { Collection } from './store/collection.js';
export { Container, type NewImageOptions } from './store/container.js';
export type { Containers, CreateContainerOptions } from './store/containers.js';
export type { Data, DataInfo } from './store/data.js';
export { type GcResult, gc } from './store/gc.js';
export type { ReleaseOptions } from './store/holds.js';
export { Image } from './store/image.js';
export { Layer, type PackLayerOptions, type SinceOptions, type UnpackLayerOptions } from './store/layer.js';
export type { Metadata } from './store/metadata.js';
export { type DirectoryMountOptions, Mount, type MountOptions } from './store/mount.js';
export type { Names } from './store/names.js';
export type { RepositoryOptions } from './store/options.js';
export { parentOwners } from './store/owners.js';
export {
  type CreateLayerOptions,
  type Exporter,
  type Importer,
  Repository,
} from './store/repository.js';
export type { Blob } from './store/seal.js';
export type { WriteOptions } from './store/transaction.js';
export type { UnmountOptions } from './sys/mount.js';
export type { IdSpan } from './sys/subordinate.js';
export type { IdRange } from './sys/user-namespace.js';
export type { Compression, CompressionOptions } from './tar/compression.js';
export { archiveExporter, archiveImporter } from './transports/adapters.js';
export type { DeltaBase, Seekable } from './transports/delta/base.js';
export { createDeltaImage } from './transports/delta/image.js';
export { applyDelta, createDelta } from './transports/delta/streams.js';
export { type LoadOptions, load } from './transports/load.js';
export { type MountArchiveOptions, mountArchive } from './transports/mount-archive.js';
export type { Credentials, RegistryOptions } from './transports/registry/options.js';
export { listTags, type PullOptions, pull } from './transports/registry/pull.js';
export { type PushOptions, type PushResult, push } from './transports/registry/push.js';
export { exportRootfs, importRootfs } from './transports/rootfs.js';
export { type SaveOptions, save } from './transports/save.js';
export type { ManagerOptions, TransferDescriptor } from './transports/transfer/descriptor.js';
export { type Downloaded, DownloadManager, type DownloadOptions } from './transports/transfer/download.js';
export type { DownloadDescriptor } from './transports/transfer/layer-download.js';
export { type TransferJob, TransferManager, type Watcher } from './transports/transfer/manager.js';
export { doNotRetry, isDoNotRetry, type RetryOptions } from './transports/transfer/retry.js';
export { type UploadDescriptor, UploadManager } from './transports/transfer/upload.js';
