// PAX records: "LENGTH KEY=VALUE\n", where the length counts the whole line and the value may be any bytes.

import { decodeName, encodeName, nameLength, quote } from '../common/text.js';
import { NS_PER_SECOND } from '../sys/files/file-metadata.js';
import { corrupt } from './header.js';

export type PaxRecord = [key: string, value: Buffer];

const NEWLINE = Buffer.from('\n');
const XATTR_PREFIX = 'SCHILY.xattr.';
const LIBARCHIVE_XATTR_PREFIX = 'LIBARCHIVE.xattr.';

/** In order, and with repeats, which the 0.0 sparse format depends on. The values point into `data`. */
export function parseRecords(data: Buffer): PaxRecord[] {
  const records: PaxRecord[] = [];
  for (let at = 0; at < data.length && data[at] !== 0; ) {
    let cursor = at;
    let length = 0;
    for (; (data[cursor] as number) >= 0x30 && (data[cursor] as number) <= 0x39; cursor++) {
      length = length * 10 + (data[cursor] as number) - 0x30;
    }
    const end = at + length;
    const equals = data.indexOf(0x3d, cursor);
    if (data[cursor] !== 0x20 || equals <= cursor + 1 || equals >= end || data[end - 1] !== 0x0a) {
      throw corrupt('a PAX record is malformed');
    }
    records.push([decodeName(data, cursor + 1, equals), data.subarray(equals + 1, end - 1)]);
    at = end;
  }
  return records;
}

export function formatRecords(records: readonly PaxRecord[]): Buffer {
  const heads = records.map(([key, value]) => {
    const rest = nameLength(key) + value.length + 3;
    return encodeName(`${rest + String(rest + String(rest).length).length} ${key}=`);
  });
  const parts: Buffer[] = [];
  for (const [at, head] of heads.entries()) parts.push(head, (records[at] as PaxRecord)[1], NEWLINE);
  return Buffer.concat(parts);
}

export function parseCount(what: string, value: Buffer | string): number {
  const text = value.toString('latin1');
  const count = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  if (!Number.isSafeInteger(count)) throw corrupt(`${what} is not a valid number: ${quote(text)}`);
  return count;
}

export function parseTime(value: Buffer): bigint {
  const text = value.toString('latin1');
  // GNU tar and bsdtar both stop at the end of the fraction, whatever follows it.
  const [, sign, seconds, fraction = ''] = /^(-?)(\d{1,15})(?:\.(\d*).*)?$/s.exec(text) ?? [];
  if (seconds === undefined) throw corrupt(`the PAX mtime is not a valid time: ${quote(text)}`);
  return BigInt(`${sign}${seconds}${fraction.slice(0, 9).padEnd(9, '0')}`);
}

export function formatTime(ns: bigint): string {
  const magnitude = ns < 0n ? -ns : ns;
  const fraction = `.${String(magnitude % NS_PER_SECOND).padStart(9, '0')}`.replace(/\.?0*$/, '');
  return `${ns < 0n ? '-' : ''}${magnitude / NS_PER_SECOND}${fraction}`;
}

const unescapeBytes = (text: string, escapes: RegExp): string => {
  const bytes = encodeName(text).toString('latin1');
  const plain = bytes.replace(escapes, (code) => String.fromCharCode(Number.parseInt(code.slice(1), 16)));
  return decodeName(Buffer.from(plain, 'latin1'));
};

/** A small Buffer is usually cut from a shared slab, and would keep all of that alive. */
function ownCopy(bytes: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  bytes.copy(copy);
  return copy;
}

/** The xattr that a record stands for, if it does. The value is a copy. */
export function xattrOf([key, value]: PaxRecord): [name: string, value: Buffer] | undefined {
  if (key.startsWith(XATTR_PREFIX)) {
    // A key cannot hold "=", so GNU tar escapes it, and the escape character.
    return [unescapeBytes(key.slice(XATTR_PREFIX.length), /%(3D|25)/g), ownCopy(value)];
  }
  if (!key.startsWith(LIBARCHIVE_XATTR_PREFIX)) return undefined;
  const name = unescapeBytes(key.slice(LIBARCHIVE_XATTR_PREFIX.length), /%[0-9a-f]{2}/gi);
  return [name, ownCopy(Buffer.from(value.toString('latin1'), 'base64'))];
}

export function xattrKey(name: string): string {
  return XATTR_PREFIX + name.replace(/%(?=3D|25)/g, '%25').replaceAll('=', '%3D');
}
