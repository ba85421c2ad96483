// The l*xattr calls: a symlink in last place is not followed.
import { isUint8Array } from 'node:util/types';
import { expectPath, wrongArgument } from '../../common/expect.js';
import { decodeName, encodeName } from '../../common/text.js';
import { addon, callNative } from '../addon.js';

const bytesOf = (parameter: string, value: string): Buffer => encodeName(expectPath(parameter, value));

/** Lists the names of a file's extended attributes. The list is empty on a filesystem that has none. */
export function listXattrs(path: string): string[] {
  return callNative(() => addon.listXattrs(bytesOf('path', path))).map((name) => decodeName(name));
}

/** Gives the value of an extended attribute, or undefined if the file does not have it. */
export function getXattr(path: string, name: string): Buffer | undefined {
  return callNative(() => addon.getXattr(bytesOf('path', path), bytesOf('name', name)));
}

/** Sets an extended attribute. A string value is stored as UTF-8. */
export function setXattr(path: string, name: string, value: Uint8Array | string): void {
  const bytes = typeof value === 'string' ? Buffer.from(value) : value;
  if (!isUint8Array(bytes)) throw wrongArgument('value', 'a string or a Uint8Array', value);
  callNative(() => addon.setXattr(bytesOf('path', path), bytesOf('name', name), bytes));
}

/** Removes an extended attribute, if the file has it. */
export function removeXattr(path: string, name: string): void {
  callNative(() => addon.removeXattr(bytesOf('path', path), bytesOf('name', name)));
}
