import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { normalizeError, OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';

/** For a policy, a keyring or a signature. */
export const MAX_FILE_BYTES = 4 * 2 ** 20;

export async function readSmallFile(path: string): Promise<Buffer> {
  const bytes = await buffer(createReadStream(path, { end: MAX_FILE_BYTES })).catch((error) =>
    Promise.reject(normalizeError(error, path)),
  );
  if (bytes.length <= MAX_FILE_BYTES) return bytes;
  throw new OvermountError('LIMIT_EXCEEDED', `${quote(path)} is over the limit of ${MAX_FILE_BYTES} bytes`, { path });
}

/** Keys or certificates, and how a message names them. */
export interface KeyFile {
  bytes: Buffer;
  what: string;
}

/** Reads the files that a requirement gives under the keys `${stem}Path`, `Paths`, `Data` and `Datas`. */
export async function keyFilesOf(requirement: object, stem: string): Promise<KeyFile[]> {
  const values = (...endings: string[]): string[] =>
    endings.flatMap((ending) => (requirement as Record<string, string | string[] | undefined>)[stem + ending] ?? []);
  const files = values('Data', 'Datas').map((data) => ({ bytes: Buffer.from(data, 'base64'), what: `${stem}Data` }));
  const read = async (path: string) => ({ bytes: await readSmallFile(path), what: quote(path) });
  return [...files, ...(await Promise.all(values('Path', 'Paths').map(read)))];
}

type PemBlock = { label: string; der: Buffer };

/** Parses the blocks of a PEM file, and ignores the text around them. */
export function pemBlocks({ bytes, what }: KeyFile): [PemBlock, ...PemBlock[]] {
  const text = decodeTextFile(bytes, what, 'INVALID_CONFIG');
  const blocks = [...text.matchAll(/-----BEGIN ([A-Z0-9 ]{1,60})-----([^-]*)-----END \1-----/g)];
  if (blocks.length === 0 || blocks.length !== text.split('-----BEGIN ').length - 1)
    throw new OvermountError('INVALID_CONFIG', `${what} is not in PEM format`);
  return blocks.map(([, label = '', body = '']) => ({ label, der: Buffer.from(body, 'base64') })) as [PemBlock];
}
