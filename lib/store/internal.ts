// All that the rest of lib/ may import from the store. index.ts has what users may.
export { emptyCacheMount, holdCacheMount } from './build-cache/mounts.js';
export { readNotes, STAMPS, writeNotes } from './build-cache/notes.js';
export { trimAfterBuild } from './build-cache/trim.js';
export { fallbackOf, hasLazyPulls, readStore } from './format.js';
export { compareLayers, flatTar, layerTar } from './layer-tars.js';
export { hasFileTable, type StoredFile, storedFiles } from './lazy/file-table.js';
export {
  damagedPull,
  formatStatus,
  JOB_FILE,
  type Job,
  type JobLayer,
  type JobSource,
  type JobStatus,
  jobFolder,
  LOST_JOB,
  readJob,
  readStatus,
  SOCKET,
  STATUS_FILE,
} from './lazy/job-files.js';
export { awaitJob, beginJob, isProvisional, subjectOf, sweepJobs } from './lazy/jobs.js';
export { findMismatch, promote, revealTar } from './lazy/promotion.js';
export {
  ask,
  type Forecast,
  linesOf,
  type Order,
  type Reply,
  type Request,
  rememberSource,
  ServerProcess,
} from './lazy/server-link.js';
export { isReliedOn } from './lazy/shadowing.js';
export { createSpanFiles, SpanStore } from './lazy/span-store.js';
export { recordedStartup } from './lazy/startup.js';
export { gc } from './maintenance/gc.js';
export { Mount } from './mounts/mount.js';
export { Container, describeImage, type NewImageOptions } from './objects/container.js';
export type { CreateContainerOptions } from './objects/container-collection.js';
export { configFor, getImage, Image, OPEN_TOP, stageImage } from './objects/image.js';
export { Layer } from './objects/layer.js';
export { type Exporter, type Importer, Repository } from './objects/repository.js';
export { findStore, storeOf } from './objects/stored-object.js';
export { openWith, type RepositoryOptions, vfsWarning } from './options.js';
export { expectIdPool, type IdPool } from './ownership/id-pool.js';
export { type KnownBlob, knownBlobs, noteBlob, noteManifest } from './records/blobs.js';
export { isKept, readKept } from './records/kept-blobs.js';
export {
  keepSignatures,
  type SignatureRecord,
  signatureRecordsIn,
  signaturesUpdate,
} from './records/kept-signatures.js';
export { noteUse } from './records/last-use.js';
export { currentNames, namesFrom, ownerOf, resolveName } from './records/names.js';
export { noteOrigin, originsIn, originsOf, originUpdate } from './records/origins.js';
export { damaged, isDamage, problemOf, unlessDamaged, unlessGone } from './records/record-file.js';
export {
  findAnywhere,
  findRecord,
  hasObject,
  idsOf,
  type LayerRecord,
  type ResolvedLayer,
  sealedId,
} from './records/records.js';
export { referrersOf } from './records/refs.js';
export { type CachedStep, hasSteps, isCachedStep, recallStep, rememberStep, touchStep } from './records/step-cache.js';
export type { Store } from './store.js';
export {
  makeRepositoryDirectory,
  makeTemporaryDirectory,
  removeTemporaryDirectory,
  type TemporaryRepositoryOptions,
} from './temporary.js';
export { Lease, leaseImage } from './transactions/lease.js';
export { layerExists } from './transactions/publish.js';
export { removeObjects } from './transactions/removal.js';
export { type LayerBlob, type LayerSource, sourceFrom, verifyLayer } from './transactions/seal.js';
export { type StagedSource, Transaction } from './transactions/transaction.js';
