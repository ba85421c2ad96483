// overmount/archive: extract, pack, diff and copy files. It needs no privilege, and loads no store code.
export { type ErrorCode, type ErrorDetails, isNotExist, OvermountError } from '../errors.js';
export { DEFAULT_LIMITS, type Limits } from '../limits.js';
export type { Progress, TaskOptions } from '../progress.js';
export type { Source } from '../source.js';
export type { Entry } from '../tar/entry.js';
export { applyLayer, type ExtractOptions, type ExtractResult, extract } from './extract.js';
export type { Omission } from './policy.js';
