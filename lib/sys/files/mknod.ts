import { expectInteger, expectOneOf, expectPath } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { encodeName } from '../../common/text.js';
import { addon, callNative } from '../addon.js';
import { MAX_MAJOR, MAX_MINOR, TYPE_BITS } from './file-metadata.js';

/** The node that `mknod` makes. */
export interface MknodOptions {
  /** The kind of node. */
  type: 'fifo' | 'character-device' | 'block-device';
  /** The permission bits, which the umask reduces. Default: 0o666. */
  mode?: number;
  /** The major number. A device needs it: there is no default. */
  major?: number;
  /** The minor number. A device needs it: there is no default. */
  minor?: number;
}

/** Makes a FIFO or a device node. Devices need `CAP_MKNOD`. */
export function mknod(path: string, options: MknodOptions): void {
  checkOptions('mknod', options);
  const type = expectOneOf('options.type', options?.type, ['fifo', 'character-device', 'block-device']);
  const mode = expectInteger('options.mode', options.mode ?? 0o666, 0o7777);
  const major = type === 'fifo' ? 0 : expectInteger('options.major', options.major, MAX_MAJOR);
  const minor = type === 'fifo' ? 0 : expectInteger('options.minor', options.minor, MAX_MINOR);
  callNative(() => addon.mknod(encodeName(expectPath('path', path)), TYPE_BITS[type] | mode, major, minor));
}
