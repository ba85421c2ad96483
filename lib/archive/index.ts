// overmount/archive: extract, pack, diff and copy files. It needs no privilege, and loads no store code.
export { type ErrorCode, type ErrorDetails, isNotExist, OvermountError } from '../errors.js';
export { DEFAULT_LIMITS, type Limits } from '../limits.js';
export type { Progress, ReadOptions, TaskOptions } from '../progress.js';
export type { Source } from '../source.js';
export type { Resolver } from '../sys/handle.js';
export type { Extent, FileMetadata, FileType } from '../sys/metadata.js';
export { type OpenFileOptions, Root, type RootOptions } from '../sys/root.js';
export { type LinkReader, secureJoin } from '../sys/secure-join.js';
export type { IdRange } from '../sys/user-namespace.js';
export { type Compression, type CompressionOptions, detectCompression } from '../tar/compression.js';
export type { Entry } from '../tar/entry.js';
export type { ExtractResult } from './applier.js';
export { type CopyOptions, type CopyPath, copy, packPath } from './copy.js';
export {
  changes,
  changesSize,
  type DiffOptions,
  diff,
  layerChanges,
  type PackChangesOptions,
  packChanges,
} from './diff.js';
export type { Change, CompareOptions } from './differ.js';
export type { Dir } from './dir.js';
export { applyLayer, type ExtractOptions, extract } from './extract.js';
export { type FilterRules, FilterSpec } from './filter-spec.js';
export type { GlobOptions } from './glob.js';
export type { IdMapOptions, Owner } from './id-map.js';
export { parseIgnoreFile } from './ignore.js';
export { type GetOptions, get, mkdir, type PathStat, put, type StatOptions, stat } from './in-root.js';
export type { LayerTarOptions } from './layer-writer.js';
export type { EditOptions, OutputOptions } from './output.js';
export type { OverrideOptions, Overrides } from './overrides.js';
export { generate, type PackOptions, pack } from './pack.js';
export type { Omission } from './policy.js';
export type { SelectOptions } from './select.js';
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
