// Writes an OCI layout to a directory, adding to one that is there.
import { mkdir, readdir, readFile, rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { replaceFile } from '../../common/sink.js';
import { isTemporaryName, removeAbandoned } from '../../common/temporary-files.js';
import { quote } from '../../common/text.js';
import { parseConfig } from '../../oci/config.js';
import type { Descriptor } from '../../oci/manifest.js';
import { asList, asObject } from '../../oci/validate.js';
import { Lock } from '../../sys/files/lock.js';
import { type Layout, ociIndexFiles } from './layouts.js';

async function readIndex(directory: string): Promise<[entries: Descriptor[], rest: object]> {
  const path = join(directory, 'index.json');
  const bytes = await ifExists(readFile(path));
  if (bytes) {
    const { manifests, ...rest } = parseConfig(bytes, quote(path));
    return [asList(`${quote(path)}: manifests`, manifests, asObject) as unknown as Descriptor[], rest];
  }
  const belongs = (name: string) => ['blobs', 'oci-layout', 'lost+found'].includes(name) || isTemporaryName(name);
  const stranger = (await readdir(directory)).find((name) => !belongs(name));
  if (stranger === undefined) return [[], {}];
  const problem = `${quote(directory)} is not an OCI layout, and holds ${quote(stranger)}`;
  throw new OvermountError('INVALID_ARCHIVE', `${problem}; choose an empty or new directory`, { path: directory });
}

/** Returns the directories that it had to make, the outermost first. */
async function makeDirectory(path: string): Promise<string[]> {
  const [first, made] = [await mkdir(resolve(path), { recursive: true }), [] as string[]];
  for (let at = resolve(path); first && at.startsWith(first) && at !== dirname(at); at = dirname(at)) made.unshift(at);
  return made;
}

/** The index is replaced last, so the layout is whole at every moment. On failure, what was added is removed. */
export async function writeOciDirectory(
  directory: string,
  layout: Layout,
  signal: AbortSignal | undefined,
): Promise<void> {
  const [folders, files] = [await makeDirectory(directory), [] as string[]];
  using _lock = await Lock.acquire(directory, { signal });
  try {
    const [old, rest] = await readIndex(directory);
    for (const folder of ['.', 'blobs/sha256', 'blobs/sha512'])
      await removeAbandoned(join(directory, folder), { isLocked: true });
    const index = ociIndexFiles(await layout.mergeEntries(old), rest);
    for (const [name, blob] of [...layout.blobs, ...index]) {
      const path = join(directory, name);
      const existing = await ifExists(stat(path));
      if (existing?.size === blob.size && layout.blobs.has(name)) continue;
      folders.push(...(await makeDirectory(dirname(path))));
      if (!existing) files.push(path);
      await replaceFile(path, existing, blob.chunks(signal), signal);
    }
  } catch (error) {
    for (const path of files) await rm(path, { force: true });
    // One that is not empty stays: others may have written to it since it was made.
    for (const path of folders.reverse()) await rmdir(path).catch(() => {});
    throw error;
  }
}
