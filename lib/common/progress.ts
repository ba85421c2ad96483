import type { Limits } from './limits.js';
import type { WarningOptions } from './warnings.js';

/** How far one stream of bytes has come. A call may report on several at once, each under its own `id`. */
export interface Progress {
  /** What is being done: reading, unpacking or writing a tar, or one of the steps of a transfer. */
  phase: 'read' | 'unpack' | 'write' | 'download' | 'compress' | 'upload';
  /** A layer's digest, or a name for the stream. */
  id: string;
  /** How many bytes have passed so far. */
  bytes: number;
  /** How many bytes there are in all. Absent if the size is not known in advance. */
  total?: number;
  /** True in the last report on this stream. */
  done: boolean;
  /** True if nothing was sent, because the other side already had it. */
  skipped?: boolean;
}

/** The options of every call that may take long. */
export interface TaskOptions extends WarningOptions {
  /** Aborts the call. It cleans up, and then fails with `ABORTED`. */
  signal?: AbortSignal;
  /** Called as bytes are read or written. If it throws, the call fails with that error. */
  onProgress?: (progress: Progress) => void;
}

/** The options of every call that reads an archive. */
export interface ReadOptions extends TaskOptions {
  /** Changes to the bounds on an archive. Default: the repository's limits, or else `DEFAULT_LIMITS`. */
  limits?: Partial<Limits>;
}

/** Reports on the bytes that pass through. */
export async function* track(
  chunks: AsyncIterable<Buffer>,
  subject: Pick<Progress, 'phase' | 'id' | 'total'>,
  { onProgress }: TaskOptions,
): AsyncGenerator<Buffer> {
  let bytes = 0;
  onProgress?.({ ...subject, bytes, done: false });
  for await (const chunk of chunks) {
    bytes += chunk.length;
    yield chunk;
    onProgress?.({ ...subject, bytes, done: false });
  }
  onProgress?.({ ...subject, bytes, done: true });
}
