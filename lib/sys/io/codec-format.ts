// The codecs' names and errors. They are apart from codec.ts so that the tar parser does not load the addon.
import { OvermountError } from '../../common/errors.js';

export type CodecFormat = 'gzip' | 'zstd' | 'xz' | 'bzip2';

export function cutShort(format: CodecFormat): OvermountError {
  return new OvermountError('INVALID_ARCHIVE', `the ${format} stream is cut short`);
}

/** Thrown only after the whole stream has been decoded, and has passed its checksum. */
export class TrailingDataError extends OvermountError {
  readonly #format: CodecFormat;

  constructor(format: CodecFormat) {
    super('INVALID_ARCHIVE', `the ${format} stream is followed by data that is not ${format}`);
    this.#format = format;
  }

  /** GNU tar and bsdtar both ignore such data after bzip2. After gzip, GNU tar fails. */
  get tarsIgnoreIt(): boolean {
    return this.#format === 'bzip2';
  }
}
