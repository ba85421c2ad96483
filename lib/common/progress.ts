import type { Limits } from './limits.js';
import type { WarningOptions } from './warnings.js';

/** How far one stream of bytes has come. A call may report on several at once, each under its own `id`. */
export interface Progress {
  /** What is being done: reading, unpacking or writing a tar, or one of the steps of a transfer. */
  phase: 'read' | 'unpack' | 'write' | 'download' | 'compress' | 'upload';
  /** A layer's digest, or a name for the stream. */
  id: string;
  bytes: number;
  /** Absent where the size is not known ahead. */
  total?: number;
  done: boolean;
  /** The other side had it already. */
  skipped?: boolean;
}

/** What every long call takes. */
export interface TaskOptions extends WarningOptions {
  /** Ends the call with `ABORTED`, once it has cleaned up. */
  signal?: AbortSignal;
  /** An error that it throws ends the call. */
  onProgress?: (progress: Progress) => void;
}

/** What every call that reads an archive takes. */
export interface ReadOptions extends TaskOptions {
  /** On top of the defaults, or of the repository's own. */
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
