// Builds tars from short declarations. It shares no code with lib/tar, and writes whatever it is told to.
import { createHash } from 'node:crypto';
import { encodeName } from 'overmount/sys';
import tarStream from 'tar-stream';

const MTIME = 1_600_000_000;

export const file = (path, content = '', rest = {}) => ({ path, flag: '0', mode: 0o644, content, ...rest });
export const dir = (path, rest = {}) => ({ path, flag: '5', mode: 0o755, ...rest });
export const symlink = (path, target, rest = {}) => ({ path, flag: '2', mode: 0o777, target, ...rest });
export const link = (path, target, rest = {}) => ({ path, flag: '1', mode: 0o644, target, ...rest });
export const fifo = (path, rest = {}) => ({ path, flag: '6', mode: 0o644, ...rest });
export const device = (path, major, minor, rest = {}) => ({ path, flag: '3', mode: 0o666, major, minor, ...rest });
export const whiteout = (path) => file(path.replace(/[^/]*$/, '.wh.$&'));
export const opaque = (path) => file(`${path || '.'}/.wh..wh..opq`);

/** cap_net_raw=ep, with bytes that no text encoding would keep. */
export const CAPABILITY = Buffer.from('0100000200200000000000000000000000000000', 'hex');

/** A POSIX ACL that gives one more user read access. */
export function acl(uid) {
  const rows = [
    [1, 7, -1],
    [2, 4, uid],
    [4, 5, -1],
    [16, 5, -1],
    [32, 5, -1],
  ];
  const bytes = Buffer.alloc(4 + 8 * rows.length);
  bytes.writeUInt32LE(2);
  rows.forEach(([tag, permissions, id], at) => {
    bytes.writeUInt32LE(tag + (permissions << 16), 4 + 8 * at);
    bytes.writeInt32LE(id, 8 + 8 * at);
  });
  return bytes;
}

export const sha256 = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;

const bytesOf = (value) => (typeof value === 'string' ? encodeName(value) : value);
const padded = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 511)]);

/** Sets the checksum of a header block. */
export function resealed(block) {
  block.fill(' ', 148, 156);
  const sum = block.subarray(0, 512).reduce((total, byte) => total + byte, 0);
  block.write(`${sum.toString(8).padStart(6, '0')}\0`, 148);
  return block;
}

export function header({
  path,
  flag,
  mode = 0,
  uid = 0,
  gid = 0,
  size = 0,
  mtime = MTIME,
  target = '',
  major = 0,
  minor = 0,
}) {
  const block = Buffer.alloc(512);
  const octal = (value, at, length) =>
    block.write(
      value
        .toString(8)
        .padStart(length - 1, '0')
        .slice(1 - length),
      at,
    );
  bytesOf(path).copy(block, 0, 0, 100);
  bytesOf(target).copy(block, 157, 0, 100);
  for (const [value, at] of [
    [mode, 100],
    [uid, 108],
    [gid, 116],
    [major, 329],
    [minor, 337],
  ])
    octal(value, at, 8);
  octal(size, 124, 12);
  octal(typeof mtime === 'number' ? mtime : 0, 136, 12);
  block.write(flag, 156);
  block.write('ustar\x0000', 257);
  return resealed(block);
}

export function paxHeader(records, flag = 'x') {
  const lines = records.map(([key, value]) => {
    const rest = Buffer.concat([bytesOf(` ${key}=`), bytesOf(value), bytesOf('\n')]);
    let length = rest.length;
    while (length !== rest.length + `${length}`.length) length++;
    return Buffer.concat([bytesOf(`${length}`), rest]);
  });
  const body = Buffer.concat(lines);
  return Buffer.concat([header({ path: 'pax', flag, size: body.length }), padded(body)]);
}

/** An `mtime` given as a string goes in a PAX record. */
export function member(entry) {
  if (Buffer.isBuffer(entry)) return entry;
  const content = bytesOf(entry.content ?? '');
  const records = [
    ...Object.entries(entry.xattrs ?? {}).map(([name, value]) => [`SCHILY.xattr.${name}`, value]),
    ...(entry.pax ?? []),
  ];
  if (bytesOf(entry.path).length > 100) records.push(['path', entry.path]);
  if (bytesOf(entry.target ?? '').length > 100) records.push(['linkpath', entry.target]);
  for (const key of ['uid', 'gid']) if (entry[key] >= 8 ** 7) records.push([key, `${entry[key]}`]);
  if (typeof entry.mtime === 'string') records.push(['mtime', entry.mtime]);
  const pax = records.length > 0 ? [paxHeader(records)] : [];
  return Buffer.concat([...pax, header({ size: content.length, ...entry }), padded(content)]);
}

export const tar = (...entries) => Buffer.concat([...entries.flat().map(member), Buffer.alloc(1024)]);

/** A sparse file in the PAX 1.0 format. `runs` are `[offset, text]`. */
export function sparse(path, size, runs) {
  const map = `${runs.length}\n${runs.map(([offset, text]) => `${offset}\n${text.length}\n`).join('')}`;
  const pax = Object.entries({ major: 1, minor: 0, name: path, realsize: size }).map(([key, value]) => [
    `GNU.sparse.${key}`,
    `${value}`,
  ]);
  return file('GNUSparseFile.0/x', Buffer.concat([padded(bytesOf(map)), ...runs.map(([, text]) => bytesOf(text))]), {
    pax,
  });
}

/** The members of a tar, as tar-stream reads them. */
export async function members(bytes) {
  const reader = tarStream.extract();
  reader.end(bytes);
  const all = [];
  for await (const entry of reader) {
    const parts = [];
    for await (const chunk of entry) parts.push(chunk);
    all.push({ ...entry.header, content: Buffer.concat(parts) });
  }
  return all;
}

export const namesIn = async (bytes) => (await members(bytes)).map(({ name }) => name);
