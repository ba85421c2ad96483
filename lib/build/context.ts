// The Containerfile and the ignore file. Those that lie in the context are read as COPY reads, inside it.
import { readFile, realpath, stat } from 'node:fs/promises';
import { isAbsolute, join, relative, resolve } from 'node:path';
import { parseIgnoreFile } from '../archive/select/ignore.js';
import { ifExists, inContext, OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';
import { Root } from '../sys/files/root.js';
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
    const bytes = await ifExists(isInside ? root.readFile(name) : readFile(path));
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

export async function readContext({ context, file, ignoreFile }: BuildOptions) {
  using root = await Root.open(context).catch((error) => Promise.reject(inContext(error, 'the build context')));
  const isGiven = file instanceof Uint8Array;
  const { path, bytes } = isGiven
    ? { path: 'Containerfile', bytes: file }
    : await findContainerfile(root, context, file);
  const own = isGiven ? [] : IGNORE_FILES.map((ending) => path + ending);
  const paths = ignoreFile === undefined ? [...own, ...IGNORE_FILES.map((name) => join(context, name))] : [ignoreFile];
  const ignore = await firstOf(root, context, paths, ignoreFile !== undefined);
  if (!ignore && ignoreFile !== undefined)
    throw new OvermountError('NOT_FOUND', `${quote(ignoreFile)} does not exist`, { path: ignoreFile });
  return {
    text: decodeTextFile(bytes, quote(path), 'INVALID_CONTAINERFILE'),
    origin: quote(path),
    exclude: ignore ? parseIgnoreFile(ignore.bytes, quote(ignore.path)) : [],
  };
}
