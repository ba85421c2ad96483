// The manifest annotations that describe a layer's index.
export type Annotations = Readonly<Record<string, string>>;

/** `indexed` is overmount's own format, and `chunked` is zstd:chunked. */
export type IndexKind = 'indexed' | 'chunked';

export const INDEX_DIGEST = 'overmount.index.digest';
export const INDEX_POSITION = 'overmount.index.position';
/** The parts of the tar that are read at start-up. */
export const STARTUP = 'overmount.startup';

const CHUNKED = 'io.github.containers.zstd-chunked';
export const TOC_DIGEST = `${CHUNKED}.manifest-checksum`;
export const TOC_POSITION = `${CHUNKED}.manifest-position`;
export const SPLIT_POSITION = `${CHUNKED}.tarsplit-position`;

/** The older zstd:chunked, which has no tar-split, counts as having no index. */
export function indexKindOf(annotations: Annotations = {}): IndexKind | undefined {
  if (annotations[INDEX_DIGEST]) return 'indexed';
  return annotations[TOC_DIGEST] && annotations[SPLIT_POSITION] ? 'chunked' : undefined;
}
