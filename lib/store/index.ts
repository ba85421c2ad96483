// What overmount exports of the store.
export {
  type BuildCacheUsage,
  buildCacheUsage,
  type PruneBuildCacheResult,
  pruneBuildCache,
  setBuildCacheLimits,
} from './build-cache/admin.js';
export type { BuildCacheLimits } from './build-cache/limits.js';
export {
  type CopyChangesOptions,
  type CopyChangesResult,
  copyChanges,
  exportChanges,
} from './containers/results.js';
export { finishPull, type PullStatus, pullStatus } from './lazy/pull-status.js';
export { recordStartup } from './lazy/startup.js';
export { listMounts, type MountInfo, type Status, shutdown, status, wipe } from './maintenance/admin.js';
export { type CheckOptions, type CheckResult, check, type Problem } from './maintenance/check.js';
export { type GcResult, gc } from './maintenance/gc.js';
export {
  type PruneImagesOptions,
  type PruneOptions,
  type PruneResult,
  pruneContainers,
  pruneImages,
} from './maintenance/prune.js';
export type { DirectoryMountOptions } from './mounts/directory-mount.js';
export type { ForceUnmountOptions } from './mounts/holds.js';
export { Mount, type MountOptions } from './mounts/mount.js';
export { Asset, type AssetOptions } from './objects/asset.js';
export type { Collection } from './objects/collection.js';
export { type CommitOptions, Container, type NewImageOptions } from './objects/container.js';
export type { Containers, CreateContainerOptions } from './objects/container-collection.js';
export type { Data, DataInfo, Metadata } from './objects/data.js';
export { Image } from './objects/image.js';
export { Layer, type PackLayerOptions, type SinceOptions, type UnpackLayerOptions } from './objects/layer.js';
export {
  type CreateLayerOptions,
  type Exporter,
  type Importer,
  Repository,
} from './objects/repository.js';
export { type ForkOptions, type RestoreOptions, Snapshot, type SnapshotOptions } from './objects/snapshot.js';
export type { StoredObject } from './objects/stored-object.js';
export type { RepositoryOptions } from './options.js';
export type { IdPool } from './ownership/id-pool.js';
export { parentOwners } from './ownership/parent-owners.js';
export type { Names } from './records/names.js';
export type { ObjectKind } from './records/schema.js';
export type { TemporaryRepositoryOptions } from './temporary.js';
export type { RemoveOptions } from './transactions/removal.js';
export type { LayerBlob } from './transactions/seal.js';
