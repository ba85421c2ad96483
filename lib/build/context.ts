// The Containerfile and the ignore file. Those that are found in the context are read as COPY reads, inside it.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseIgnoreFile } from '../archive/ignore.js';
import { ifExists, inContext, OvermountError } from '../errors.js';
import { Root } from '../sys/root.js';
import { quote } from '../text.js';
import { decodeTextFile } from '../text-file.js';
import type { BuildOptions } from './options.js';

interface Found {
  path: string;
  bytes: Uint8Array;
}

async function firstIn(context: string, names: readonly string[]): Promise<Found | undefined> {
  using root = await Root.open(context).catch((error) => Promise.reject(inContext(error, 'the build context')));
  for (const name of names) {
    const bytes = await ifExists(root.readFile(name));
    if (bytes) return { path: join(context, name), bytes };
  }
  return undefined;
}

async function findContainerfile({ context, file }: BuildOptions): Promise<Found> {
  if (file instanceof Uint8Array) return { path: 'Containerfile', bytes: file };
  const named = file === undefined ? undefined : await ifExists(readFile(file));
  if (named) return { path: file as string, bytes: named };
  const found = await firstIn(
    context,
    file === undefined ? ['Containerfile', 'Dockerfile'] : [file].filter((path) => !path.startsWith('/')),
  );
  if (found) return found;
  const problem =
    file === undefined ? `${quote(context)} has no Containerfile or Dockerfile` : `${quote(file)} does not exist`;
  throw new OvermountError('NOT_FOUND', problem, { path: file ?? context });
}

async function findIgnoreFile({ context, file, ignoreFile }: BuildOptions): Promise<Found | undefined> {
  if (ignoreFile !== undefined) return { path: ignoreFile, bytes: await readFile(ignoreFile) };
  const ENDINGS = ['.containerignore', '.dockerignore'];
  for (const path of typeof file === 'string' ? ENDINGS.map((ending) => file + ending) : []) {
    const bytes = await ifExists(readFile(path));
    if (bytes) return { path, bytes };
  }
  return firstIn(context, ENDINGS);
}

export async function readContext(options: BuildOptions): Promise<{ text: string; origin: string; exclude: string[] }> {
  const [{ path, bytes }, ignore] = [await findContainerfile(options), await findIgnoreFile(options)];
  return {
    text: decodeTextFile(bytes, quote(path), 'INVALID_CONTAINERFILE'),
    origin: quote(path),
    exclude: ignore ? parseIgnoreFile(ignore.bytes, quote(ignore.path)) : [],
  };
}
