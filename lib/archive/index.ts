// overmount/archive: extract, pack, diff and copy files. It needs no privilege, and loads no store code.
import '../sys/process/dispose-symbols.js';

export { type ErrorCode, type ErrorDetails, isNotExist, OvermountError } from '../common/errors.js';
export { DEFAULT_LIMITS, type Limits } from '../common/limits.js';
export type { Progress, ReadOptions, TaskOptions } from '../common/progress.js';
export type { Source } from '../common/source.js';
export type { WarningOptions } from '../common/warnings.js';
export { currentExecutor, type Executor, requireNativeExecutor } from '../sys/executor.js';
export type { Extent, FileMetadata, FileType } from '../sys/files/file-metadata.js';
export type { Resolver } from '../sys/files/handle.js';
export { type OpenFileOptions, Root, type RootOptions } from '../sys/files/root.js';
export { type LinkReader, secureJoin } from '../sys/files/secure-join.js';
export type { IdRange } from '../sys/process/user-namespace.js';
export { type Compression, type CompressionOptions, detectCompression } from '../tar/compression/compression.js';
export type { Entry } from '../tar/entry.js';
export { type CopyOptions, type CopyPath, copy, packPath } from './copy/copy.js';
export { type GetOptions, get, mkdir, type PathStat, put, type StatOptions, stat } from './copy/in-root.js';
export {
  changes,
  changesSize,
  type DiffOptions,
  diff,
  layerChanges,
  type PackChangesOptions,
  packChanges,
} from './diff/diff.js';
export type { Change, CompareOptions } from './diff/differ.js';
export type { LayerTarOptions } from './diff/layer-packer.js';
export type { ExtractResult } from './extract/applier.js';
export { applyLayer, type ExtractOptions, extract } from './extract/extract.js';
export type { Omission } from './extract/policy.js';
export type { IdMapOptions, Owner } from './ownership/id-map.js';
export type { OverrideOptions, Overrides } from './ownership/overrides.js';
export type { EditOptions, OutputOptions } from './pack/output.js';
export { generate, type PackOptions, pack } from './pack/pack.js';
export { type FilterRules, FilterSpec } from './select/filter-spec.js';
export type { GlobOptions } from './select/glob.js';
export { parseIgnoreFile } from './select/ignore.js';
export type { SelectOptions } from './select/select.js';
export {
  compress,
  concatenate,
  decompress,
  extensionOf,
  isArchive,
  type ListedEntry,
  list,
  spool,
} from './streams.js';
export type { Dir } from './view/dir.js';
