// What `transports` adds to the package's exports.
export { archiveExporter, archiveImporter } from './adapters.js';
export { type CopyImageOptions, type CopySignatureOptions, copyImage } from './copy/copy-image.js';
export {
  type InspectedImage,
  type InspectImageOptions,
  type InspectImageResult,
  inspectImage,
} from './copy/inspect-image.js';
export type { LayerIndexOptions } from './copy/layer-form.js';
export { type PushIndexOptions, pushIndex } from './copy/multi-platform.js';
export type { DeltaBase, Seekable } from './delta/base.js';
export { createDeltaImage } from './delta/image.js';
export { applyDelta, createDelta } from './delta/streams.js';
export { type ArchivedImage, inspectArchive } from './inspect-archive.js';
export { type LoadOptions, load } from './load.js';
export { type MountArchiveOptions, mountArchive } from './mount-archive.js';
export { type LoginOptions, login, logout } from './registry/login.js';
export type { ChunkedUploadOptions, Credentials, MirrorOptions, RegistryOptions } from './registry/options.js';
export { listTags, type PullOptions, pull } from './registry/pull.js';
export { type PushOptions, type PushResult, push } from './registry/push.js';
export { exportRootfs, importRootfs } from './rootfs.js';
export { type SaveOptions, save } from './save.js';
export type { PolicyOptions, SignatureLocationOptions, SigningOptions } from './signatures/options.js';
export { type VerifyImageOptions, verifyImage } from './signatures/verify-image.js';
export type { VerifyImageResult } from './signatures/verify-stored.js';
export type { ManagerOptions, TransferDescriptor } from './transfer/descriptor.js';
export { type Downloaded, DownloadManager, type DownloadOptions } from './transfer/download.js';
export type { DownloadDescriptor } from './transfer/layer-download.js';
export { type TransferJob, TransferManager, type Watcher } from './transfer/manager.js';
export { doNotRetry, isDoNotRetry, type RetryOptions } from './transfer/retry.js';
export { type UploadDescriptor, UploadManager } from './transfer/upload.js';
