// The signatures that are kept with an image. A record is a file in its signatures/, named by its SHA-256.
// Nothing in one is trusted: it holds all that is needed to verify the signatures again.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { digestOf, hexOf, isDigest } from '../../common/digest.js';
import { ifExists } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { namesIn } from '../../common/list-directory.js';
import { MAX_SIGNATURES, type Signed } from '../../trust/signature.js';
import type { Store } from '../store.js';
import { type FileUpdate, updateFiles } from './blobs.js';

export const SIGNATURE_FOLDER = 'signatures';

/** What one pull or push has left. */
export interface SignatureRecord {
  /** In full. */
  name: string;
  /** The indexes that led to the image, and then its manifest. */
  documents: Buffer[];
  /** The config that the manifest names, if the image was made from a delta. */
  deltaConfig?: Buffer | undefined;
  signatures: Signed[];
}

const encode = ({ name, documents, deltaConfig, signatures }: SignatureRecord): string =>
  JSON.stringify({
    name,
    documents: documents.map((bytes) => bytes.toString('base64')),
    deltaConfig: deltaConfig?.toString('base64'),
    signatures: signatures.map(({ signature, info }) => ({
      ...signature,
      data: signature.data.toString('base64'),
      info,
    })),
  });

function decode(bytes: Buffer): SignatureRecord | undefined {
  const binary = (text: string): Buffer => Buffer.from(text, 'base64');
  try {
    const { name, documents, deltaConfig, signatures } = JSON.parse(`${bytes}`);
    if (typeof name !== 'string' || !signatures.every((each: unknown) => isObject(each) && isDigest(each.digest)))
      return undefined;
    return {
      name,
      documents: documents.map(binary),
      deltaConfig: deltaConfig && binary(deltaConfig),
      signatures: signatures.map(({ info, data, ...rest }: { info: unknown; data: string }) => ({
        signature: { ...rest, data: binary(data) },
        info,
      })),
    };
  } catch {
    return undefined;
  }
}

/** By file name. One that is damaged is left out, and `check` reports it. */
export async function signatureRecordsIn(directory: string): Promise<Map<string, SignatureRecord>> {
  const records = new Map<string, SignatureRecord>();
  const folder = join(directory, SIGNATURE_FOLDER);
  for (const name of (await namesIn(folder)).sort()) {
    const bytes = await ifExists(readFile(join(folder, name)));
    const record = bytes && hexOf(digestOf(bytes)) === name ? decode(bytes) : undefined;
    if (record) records.set(name, record);
  }
  return records;
}

/**
 * Replaces the record of the same name and documents. That one's accepted signatures stay, since another policy, or
 * another signer, may have left them.
 */
export function signaturesUpdate(record: SignatureRecord): FileUpdate {
  const placeOf = ({ name, documents }: SignatureRecord): string =>
    `${[name, documents.map((each) => digestOf(each))]}`;
  const keyOf = ({ signature: { digest, data, annotations } }: Signed) =>
    JSON.stringify([digest, digestOf(data), annotations]);
  return async (directory) => {
    const files = new Map<string, string | undefined>();
    if (record.signatures.length === 0) return files;
    const old = [...(await signatureRecordsIn(directory))].filter(([, each]) => placeOf(each) === placeOf(record));
    const all = [...record.signatures, ...old.flatMap(([, { signatures }]) => signatures.filter(({ info }) => info))];
    const distinct = new Map<string, Signed>();
    for (const each of [...all.filter(({ info }) => info), ...all.filter(({ signature }) => !signature.problem)])
      if (!distinct.has(keyOf(each))) distinct.set(keyOf(each), each);
    // Only signatures from earlier pulls give way to the limit.
    const limit = Math.max(MAX_SIGNATURES, record.signatures.length);
    const text = encode({ ...record, signatures: [...distinct.values()].slice(0, limit) });
    const hex = hexOf(digestOf(text));
    if (!old.some(([name]) => name === hex)) files.set(join(SIGNATURE_FOLDER, hex), text);
    for (const [name] of old) if (name !== hex) files.set(join(SIGNATURE_FOLDER, name), undefined);
    return files;
  };
}

export async function keepSignatures(store: Store, id: string, record: SignatureRecord): Promise<void> {
  if (record.signatures.length > 0) await updateFiles(store, { kind: 'image', id }, signaturesUpdate(record));
}
