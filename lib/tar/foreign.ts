// Formats that get mistaken for a tar, so that the error can say what the file really is.
import type { OvermountError } from '../common/errors.js';
import { BLOCK, corrupt, layoutOf } from './header.js';

const compressed = (name: string, command: string): string =>
  `this is compressed with ${name}, which is not supported; decompress it first, with "${command}"`;
const container = (what: string): string => `this is ${what}, and only tar archives are supported`;

/** Each pattern matches a file's first bytes, in hexadecimal. */
const FORMATS: [magic: RegExp, problem: string][] = [
  [/^1f9d/, compressed('compress (.Z)', 'uncompress')],
  [/^(04224d18|02214c18)/, compressed('lz4', 'lz4 -d')],
  [/^4c5a4950/, compressed('lzip', 'lzip -d')],
  // lzma has no magic number. These are its usual settings, then a dictionary size that is a multiple of 4 KiB.
  [/^5[de]00.0/, compressed('lzma', 'xz -d --format=lzma')],
  [/^894c5a4f00/, compressed('lzop', 'lzop -d')],
  [/^4c525a49/, compressed('lrzip', 'lrzip -d')],
  [/^47525a69704949/, compressed('grzip', 'grzip -d')],
  // The parser sees the bytes after one decompression, so this is a second.
  [/^(1f8b08|28b52ffd|fd377a585a00|425a683[1-9])/, 'this is compressed twice; decompress it once first'],
  [/^504b(0304|0506|0708)/, container('a zip archive')],
  [/^377abcaf271c/, container('a 7z archive')],
  [/^526172211a07/, container('a RAR archive')],
  [/^(30373037303[127]|c771|71c7)/, container('a cpio archive')],
  [/^213c617263683e0a/, container('an ar archive, such as a .deb package')],
  [/^edabeedb/, container('an RPM package')],
  [/^78617221/, container('a xar archive')],
  [/^4d53434600/, container('a cabinet (.cab) archive')],
  [/^68737173/, container('a SquashFS image')],
];

const problemOf = (head: Buffer): string | undefined =>
  FORMATS.find(([magic]) => magic.test(head.toString('hex', 0, 8)))?.[1];

/** The error for a first block that is not a valid header. It may be shorter than a block. */
export function notTar(head: Buffer): OvermountError {
  // In a tar that is only damaged, the first bytes are a file's name.
  const hasMagic = layoutOf(Buffer.concat([head], BLOCK)) !== 'v7';
  if (hasMagic && head.length < BLOCK) return corrupt('the archive is cut short inside a header');
  const problem = hasMagic ? undefined : problemOf(head);
  return corrupt(problem ?? 'this is not a tar archive, or its first header is damaged');
}

/** lz4 has the same skippable frames as zstd, so only the frame after them tells the two apart. */
export function lz4Error(head: Buffer): OvermountError | undefined {
  let at = 0;
  while (at + 8 <= head.length && head.readUInt32LE(at) >>> 4 === 0x184d2a5) at += 8 + head.readUInt32LE(at + 4);
  return head.toString('hex', at, at + 4) === '04224d18' ? notTar(head.subarray(at)) : undefined;
}
