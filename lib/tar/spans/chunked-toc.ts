// zstd:chunked's table of contents. podman refuses a layer whose table differs in any field from what Go's tar reader
// finds in the headers, so an entry has the fields as that reader gives them.
import { hasRawBytes } from '../../common/text.js';
import { NS_PER_SECOND } from '../../sys/files/file-metadata.js';
import type { Entry } from '../entry.js';
import { BLOCK, FIELDS, type Field, layoutOf, paddingAfter, readNumber, TYPE_FLAG_AT } from '../header.js';
import { parseRecords, parseTime } from '../pax.js';

/** The kinds of line in a tar-split. */
export const [FILE_LINE, RAW_LINE] = [1, 2];

/** The fields that locate a file's content. A file in several chunks has an entry of the type `chunk` for each later one. */
export interface TocEntry {
  type: string;
  name: string;
  size?: number | undefined;
  digest?: string;
  offset?: number;
  endOffset?: number;
  chunkOffset?: number;
  chunkSize?: number;
  chunkDigest?: string;
}

const TYPES: Record<Entry['type'], string> = {
  file: 'reg',
  hardlink: 'hardlink',
  symlink: 'symlink',
  'character-device': 'char',
  'block-device': 'block',
  directory: 'dir',
  fifo: 'fifo',
};
const XATTR = 'SCHILY.xattr.';
const TIME_FIELDS: Record<string, { atime: Field; ctime: Field }> = {
  gnu: { atime: [345, 12], ctime: [357, 12] },
  star: { atime: [476, 12], ctime: [488, 12] },
};

/** The format has no way to describe something in this tar. */
export class Unrepresentable extends Error {}

function formatTime(ns: bigint | undefined): string | undefined {
  if (ns === undefined) return undefined;
  const fraction = ((ns % NS_PER_SECOND) + NS_PER_SECOND) % NS_PER_SECOND;
  const date = new Date(Number((ns - fraction) / 1_000_000n));
  const year = date.getUTCFullYear();
  if (!(year >= 1 && year <= 9999)) throw new Unrepresentable('a time outside the years 1 to 9999');
  return `${date.toISOString().slice(0, 19)}${`.${String(fraction).padStart(9, '0')}`.replace(/\.?0*$/, '')}Z`;
}

/** The PAX records among the extensions that come before a header. */
function recordsIn(extensions: Buffer): Map<string, Buffer> {
  let records = new Map<string, Buffer>();
  for (let at = 0; at < extensions.length; ) {
    const [flag, size] = [
      extensions.toString('latin1', at + TYPE_FLAG_AT, at + TYPE_FLAG_AT + 1),
      readNumber(extensions, FIELDS.size, at),
    ];
    if (!'xLK'.includes(flag)) throw new Unrepresentable('a global or unusual header');
    if (flag === 'x') records = new Map(parseRecords(extensions.subarray(at + BLOCK, at + BLOCK + size)));
    at += BLOCK + size + paddingAfter(size);
  }
  return records;
}

/** `headers` are all of the entry's, extensions first. */
export function describeEntry(entry: Entry, headers: Buffer): TocEntry {
  if (entry.extents) throw new Unrepresentable('a sparse file');
  const [block, records] = [headers.subarray(-BLOCK), recordsIn(headers.subarray(0, -BLOCK))];
  const [flag, layout] = [String.fromCharCode(block[TYPE_FLAG_AT] as number), layoutOf(block)];
  const xattrs = [...records].filter(([key]) => key.startsWith(XATTR));
  if ([entry.path, entry.linkTarget, ...xattrs.map(([key]) => key)].some(hasRawBytes))
    throw new Unrepresentable('a name that is not UTF-8');
  const given = (key: string): Buffer | undefined => (records.get(key)?.length ? records.get(key) : undefined);
  const size = Number(given('size')?.toString() ?? readNumber(block, FIELDS.size));
  const [mode, devMajor, devMinor] = [FIELDS.mode, FIELDS.major, FIELDS.minor].map((field) =>
    field !== FIELDS.mode && layout === 'v7' ? 0 : readNumber(block, field),
  );
  const hasStrayTarget = entry.linkTarget === '' && (block[FIELDS.linkTarget[0]] !== 0 || given('linkpath'));
  const isUsual = '\0' === flag || (/[0-6]/.test(flag) && (flag !== '0' || entry.type === 'file'));
  if (!isUsual || size !== entry.size || hasStrayTarget || ![mode, devMajor, devMinor].every(Number.isInteger))
    throw new Unrepresentable('an unusual header');
  const time = (key: 'atime' | 'ctime'): string | undefined => {
    const [record, field] = [given(key), TIME_FIELDS[layout]?.[key]];
    return formatTime(
      record ? parseTime(record) : (field && BigInt(readNumber(block, field) || 0) * NS_PER_SECOND) || undefined,
    );
  };
  const fields = {
    type: TYPES[entry.type],
    name: entry.path,
    linkName: entry.linkTarget || undefined,
    mode: mode || undefined,
    size: size || undefined,
    uid: entry.uid || undefined,
    gid: entry.gid || undefined,
    modtime: formatTime(entry.mtimeNs),
    accesstime: time('atime'),
    changetime: time('ctime'),
    devMajor: devMajor || undefined,
    devMinor: devMinor || undefined,
    xattrs:
      xattrs.length > 0
        ? Object.fromEntries(xattrs.map(([key, value]) => [key.slice(XATTR.length), value.toString('base64')]))
        : undefined,
  };
  return fields;
}
