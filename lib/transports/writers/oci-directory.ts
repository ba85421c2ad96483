// Writes an OCI layout to a directory, adding to one that is there.
import { mkdir, readdir, readFile, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { writeTo } from '../../common/sink.js';
import { quote } from '../../common/text.js';
import { parseConfig } from '../../oci/config.js';
import type { Descriptor } from '../../oci/manifest.js';
import { asList, asObject } from '../../oci/validate.js';
import { Lock } from '../../sys/files/lock.js';
import { nameOf } from '../readers/oci-reader.js';
import { type Files, ociIndexFiles } from './layouts.js';

async function readIndex(directory: string): Promise<[entries: Descriptor[], rest: object]> {
  const path = join(directory, 'index.json');
  const bytes = await ifExists(readFile(path));
  if (bytes) {
    const { manifests, ...rest } = parseConfig(bytes, quote(path));
    return [asList(`${quote(path)}: manifests`, manifests, asObject) as unknown as Descriptor[], rest];
  }
  const stranger = (await readdir(directory)).find((name) => !['blobs', 'oci-layout', 'lost+found'].includes(name));
  if (stranger === undefined) return [[], {}];
  const problem = `${quote(directory)} is not an OCI layout, and holds ${quote(stranger)}`;
  throw new OvermountError('INVALID_ARCHIVE', `${problem}; choose an empty or new directory`, { path: directory });
}

const byName = (entry: Descriptor): string => nameOf({ annotations: entry.annotations ?? {} }) ?? entry.digest;

/**
 * The index is replaced last, so the layout is whole at every moment. On failure, what was added is removed. An entry
 * replaces those that have its `identity`.
 */
export async function writeOciDirectory(
  directory: string,
  blobs: Files,
  entries: Descriptor[],
  signal?: AbortSignal,
  identity = byName,
) {
  const created = [await mkdir(directory, { recursive: true })];
  using _lock = await Lock.acquire(directory, { signal });
  try {
    const [old, rest] = await readIndex(directory);
    const replaced = new Set(entries.map(identity));
    const index = ociIndexFiles([...old.filter((entry) => !replaced.has(identity(entry))), ...entries], rest);
    for (const [name, blob] of [...blobs, ...index]) {
      const path = join(directory, name);
      const existing = await ifExists(stat(path));
      if (existing?.size === blob.size && blobs.has(name)) continue;
      created.push(await mkdir(dirname(path), { recursive: true }), existing ? undefined : path);
      await writeTo(path, blob.chunks(), signal);
    }
  } catch (error) {
    for (const path of created.reverse()) if (path) await rm(path, { recursive: true, force: true });
    throw error;
  }
}
