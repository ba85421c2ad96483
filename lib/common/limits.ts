import { OvermountError } from './errors.js';
import { expectInteger, wrongArgument } from './expect.js';

/** Bounds on what one archive may ask for. `Infinity` lifts a bound, and `DEFAULT_LIMITS` has the defaults. */
export interface Limits {
  /** Entries in one tar, counting the directories that they imply. */
  entries: number;
  /** Bytes of file content in one tar, or in all the layers of one load. The holes of sparse files do not count. */
  bytes: number;
  /** Bytes in one path or link target. */
  pathLength: number;
  /** Components in one path. */
  depth: number;
  /** Bytes in the PAX and long-name records of one entry. */
  headerBytes: number;
  /** Extents in the map of one sparse file. */
  sparseExtents: number;
  /**
   * Bytes of memory for the names and directories of one tar, the documents of one image archive, or the indexes of one
   * lazy or partial pull.
   */
  metadataBytes: number;
  /** Bytes of memory that a zstd or xz stream may ask of its decoder. */
  decoderMemory: number;
  /** Bytes in one manifest, index or config. */
  jsonBytes: number;
  /** Images in one archive. */
  images: number;
  /** Layers that one load unpacks. */
  layers: number;
}

/** The limits that hold unless a call or a repository changes them. */
export const DEFAULT_LIMITS: Readonly<Limits> = Object.freeze({
  entries: 5_000_000,
  bytes: 256 * 2 ** 30,
  pathLength: 4096,
  depth: 1024,
  headerBytes: 2 ** 20,
  sparseExtents: 1_000_000,
  metadataBytes: 2 ** 30,
  decoderMemory: 256 * 2 ** 20,
  jsonBytes: 16 * 2 ** 20,
  images: 10_000,
  layers: 10_000,
});

/** For what is already in a repository, and so has been let in once. */
export const NO_LIMITS = Object.fromEntries(
  Object.keys(DEFAULT_LIMITS).map((key) => [key, Infinity]),
) as unknown as Limits;

export function resolveLimits(given: Partial<Limits> = {}, defaults: Limits = DEFAULT_LIMITS): Limits {
  if (typeof given !== 'object' || given === null) throw wrongArgument('limits', 'an object', given);
  const limits = { ...defaults };
  for (const [key, value] of Object.entries(given)) {
    if (!Object.hasOwn(limits, key)) throw wrongArgument('each limit', `one of ${Object.keys(limits).join(', ')}`, key);
    if (value === undefined) continue;
    limits[key as keyof Limits] = value === Infinity ? value : expectInteger(`limits.${key}`, value);
  }
  return limits;
}

export function limitError(limits: Limits, key: keyof Limits, what: string): OvermountError {
  return new OvermountError('LIMIT_EXCEEDED', `${what} is over the limit of ${limits[key]} (limits.${key})`);
}

export function checkLimit(limits: Limits, key: keyof Limits, value: number, what: string): void {
  if (value > limits[key]) throw limitError(limits, key, what);
}

/** Passes chunks on until they are over `limits.bytes`. */
export async function* bounded(chunks: AsyncIterable<Buffer>, limits: Limits, what: string): AsyncGenerator<Buffer> {
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    checkLimit(limits, 'bytes', size, what);
    yield chunk;
  }
}
