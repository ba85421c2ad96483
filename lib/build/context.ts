// The Containerfile and the ignore file. Those that lie in the context are read as COPY reads, inside it.

import { type FileHandle, open, realpath, stat } from 'node:fs/promises';
import { isAbsolute, join, relative, resolve } from 'node:path';
import { isUint8Array } from 'node:util/types';
import { parseIgnoreFile } from '../archive/select/ignore.js';
import { ifExists, inContext, normalizeError, OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';
import { Root } from '../sys/files/root.js';
import { BOUNDS, checkBound } from './language/bounds.js';
import type { BuildOptions } from './options.js';

interface Found {
  path: string;
  bytes: Uint8Array;
}

const IGNORE_FILES = ['.containerignore', '.dockerignore'];

/** What is left of a path once it has entered the context, by whatever symlinks. Undefined if it never does. */
async function nameIn(context: string, path: string): Promise<string | undefined> {
  const [real, parts] = [await realpath(context), resolve(path).split('/')];
  for (let depth = 1; depth < parts.length; depth++) {
    const folder = await ifExists(realpath(parts.slice(0, depth).join('/') || '/'));
    const name = folder && relative(real, folder);
    if (name !== undefined && !/^\.\.(\/|$)/.test(name)) return join(name, ...parts.slice(depth));
  }
  return undefined;
}

/** Closes the file. A pipe or a device tells no size, so the bytes are counted as they come. */
async function readBounded(opened: FileHandle, path: string): Promise<Buffer> {
  await using file = opened;
  const buffer = Buffer.allocUnsafe(BOUNDS.fileBytes + 1);
  for (let size = 0; ; ) {
    const { bytesRead } = await file
      .read(buffer, size, buffer.length - size, null)
      .catch((error) => Promise.reject(normalizeError(error, path)));
    if (bytesRead === 0) return buffer.subarray(0, size);
    size += bytesRead;
    checkBound('fileBytes', size, `the size of ${quote(path)}`);
  }
}

/** The first of these paths that exists. Outside the context, one that the caller has `named` may be a pipe. */
async function firstOf(
  root: Root,
  context: string,
  paths: readonly string[],
  named = false,
): Promise<Found | undefined> {
  for (const path of paths) {
    const name = await nameIn(context, path);
    const isInside = name !== undefined;
    if (!isInside && !named && !(await ifExists(stat(path)))?.isFile()) continue;
    const bytes = await ifExists((isInside ? root.open(name) : open(path)).then((file) => readBounded(file, path)));
    if (bytes) return { path, bytes };
    // To go on without an ignore file would copy what it keeps out.
    if (isInside && (await ifExists(root.lstat(name)))) {
      const problem = `${quote(path)} is a symlink to nothing inside the build context`;
      throw new OvermountError('UNSAFE_PATH', `${problem}; name the file that it stands for instead`, { path });
    }
  }
  return undefined;
}

async function findContainerfile(root: Root, context: string, file: string | undefined): Promise<Found> {
  const inContextToo = (name: string): string[] => (isAbsolute(name) ? [] : [join(context, name)]);
  const paths =
    file === undefined ? ['Containerfile', 'Dockerfile'].flatMap(inContextToo) : [file, ...inContextToo(file)];
  const found = await firstOf(root, context, paths, true);
  if (found) return found;
  const problem =
    file === undefined ? `${quote(context)} has no Containerfile or Dockerfile` : `${quote(file)} does not exist`;
  throw new OvermountError('NOT_FOUND', problem, { path: file ?? context });
}

const openRoot = (path: string, label: string): Promise<Root> =>
  Root.open(path).catch((error) => Promise.reject(inContext(error, label)));

function patternsIn(ignore: Found | undefined): string[] {
  const patterns = ignore ? parseIgnoreFile(ignore.bytes, quote(ignore.path)) : [];
  checkBound('patterns', patterns.length, `the number of patterns in ${quote(ignore?.path ?? '')}`);
  return patterns;
}

/** For a directory that is a named context. */
export async function readIgnoreFile(context: string, label: string): Promise<string[]> {
  using root = await openRoot(context, label);
  return patternsIn(
    await firstOf(
      root,
      context,
      IGNORE_FILES.map((name) => join(context, name)),
    ),
  );
}

export async function readContext({
  context,
  file,
  ignoreFile,
}: Pick<BuildOptions, 'context' | 'file' | 'ignoreFile'>) {
  using root = await openRoot(context, 'the build context');
  const isGiven = isUint8Array(file);
  const { path, bytes } = isGiven
    ? { path: 'Containerfile', bytes: file }
    : await findContainerfile(root, context, file);
  checkBound('fileBytes', bytes.length, `the size of ${quote(path)}`);
  const own = isGiven ? [] : IGNORE_FILES.map((ending) => path + ending);
  const paths = ignoreFile === undefined ? [...own, ...IGNORE_FILES.map((name) => join(context, name))] : [ignoreFile];
  const ignore = await firstOf(root, context, paths, ignoreFile !== undefined);
  if (!ignore && ignoreFile !== undefined)
    throw new OvermountError('NOT_FOUND', `${quote(ignoreFile)} does not exist`, { path: ignoreFile });
  return {
    text: decodeTextFile(bytes, quote(path), 'INVALID_CONTAINERFILE'),
    origin: quote(path),
    exclude: patternsIn(ignore),
  };
}
