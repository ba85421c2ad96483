// What is known of the codecs without the addon.
import { OvermountError } from '../../common/errors.js';

export type CodecFormat = 'gzip' | 'zstd' | 'xz' | 'bzip2';

/** Every byte of the stream has been given, and has passed its checksum, before this is thrown. */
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
