// Opens the build's context, and reads the Containerfile and the ignore file. If those lie inside the context, their
// symlinks cannot lead out of it.

import { existsSync } from 'node:fs';
import { type FileHandle, open, realpath, stat } from 'node:fs/promises';
import { isAbsolute, join, relative, resolve } from 'node:path';
import { isUint8Array } from 'node:util/types';
import { parseIgnoreFile } from '../archive/select/ignore.js';
import { isArchive } from '../archive/streams.js';
import { ifExists, inContext, normalizeError, OvermountError } from '../common/errors.js';
import { wrongArgument } from '../common/expect.js';
import { Input, peek } from '../common/source.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';
import { Root } from '../sys/files/root.js';
import { detectCompression } from '../tar/compression/compression.js';
import { BOUNDS, checkBound } from './language/bounds.js';
import type { BuildResources } from './resources.js';
import type { BuildSettings } from './settings.js';
import { remoteContext, UNNAMED_DOWNLOAD, unpackContext } from './sources/remote-context.js';
import { directoryTree, type RemoteSource, type SourceTree, withHostSettings } from './sources/source-tree.js';

interface Found {
  path: string;
  bytes: Uint8Array;
}

export interface MainContext {
  tree: SourceTree;
  /** The Containerfile's content, and its name for messages. */
  text: string;
  origin: string;
  /** When the context was last changed, in seconds since 1970. A directory has no such time. */
  modified?: RemoteSource['modified'] | undefined;
}

const LABEL = 'the build context';
const DEFAULT_FILES = ['Containerfile', 'Dockerfile', 'dockerfile'];
const IGNORE_FILES = ['.containerignore', '.dockerignore'];

/** Returns a path relative to the context, if it leads into the context, through symlinks or not. */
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
  const paths = file === undefined ? DEFAULT_FILES.flatMap(inContextToo) : [file, ...inContextToo(file)];
  const found = await firstOf(root, context, paths, true);
  if (found) return found;
  const problem =
    file === undefined ? `${quote(context)} has no Containerfile or Dockerfile` : `${quote(file)} does not exist`;
  throw new OvermountError('NOT_FOUND', problem, { path: file ?? context });
}

const openRoot = (path: string, label: string): Promise<Root> =>
  Root.open(path).catch((error) => Promise.reject(inContext(error, label)));

const ignoreFilesIn = (context: string): string[] => IGNORE_FILES.map((name) => join(context, name));

/** For a directory that is a named context. */
export async function readIgnoreFile(context: string, label: string): Promise<string[]> {
  using root = await openRoot(context, label);
  return await exclusionsOf(root, context, undefined, ignoreFilesIn(context));
}

function decoded({ path, bytes }: Found): Pick<MainContext, 'text' | 'origin'> {
  checkBound('fileBytes', bytes.length, `the size of ${quote(path)}`);
  return { text: decodeTextFile(bytes, quote(path), 'INVALID_CONTAINERFILE'), origin: quote(path) };
}

/** The patterns of `ignoreFile`, or else of the first of `defaults` that exists. */
async function exclusionsOf(root: Root, context: string, ignoreFile: string | undefined, defaults: string[]) {
  const isNamed = ignoreFile !== undefined;
  const found = await firstOf(root, context, isNamed ? [ignoreFile] : defaults, isNamed);
  if (!found && isNamed)
    throw new OvermountError('NOT_FOUND', `${quote(ignoreFile)} does not exist`, { path: ignoreFile });
  if (!found) return [];
  const patterns = parseIgnoreFile(found.bytes, quote(found.path));
  checkBound('patterns', patterns.length, `the number of patterns in ${quote(found.path)}`);
  return patterns;
}

async function openDirectory({ context, file, ignoreFile }: BuildSettings): Promise<MainContext> {
  using root = await openRoot(context, LABEL);
  const isGiven = isUint8Array(file);
  const found = isGiven ? { path: 'Containerfile', bytes: file } : await findContainerfile(root, context, file);
  const own = isGiven ? [] : IGNORE_FILES.map((ending) => found.path + ending);
  const exclude = await exclusionsOf(root, context, ignoreFile, [...own, ...ignoreFilesIn(context)]);
  return { ...decoded(found), tree: directoryTree(context, LABEL, exclude) };
}

/** For a context that was fetched or unpacked. As in BuildKit, its own ignore files do not apply. */
async function openFetched(tree: SourceTree, { file, ignoreFile, context }: BuildSettings): Promise<MainContext> {
  using opened = await tree.open();
  const directory = opened.host?.path as string;
  using root = await openRoot(directory, LABEL);
  const findFile = async (): Promise<Found> => {
    if (isUint8Array(file)) return { path: 'Containerfile', bytes: file };
    if (file !== undefined && isAbsolute(file) && context !== '-') return findContainerfile(root, directory, file);
    for (const path of file === undefined ? [...DEFAULT_FILES, UNNAMED_DOWNLOAD] : [file]) {
      const bytes = await ifExists(root.open(path).then((handle) => readBounded(handle, path)));
      if (bytes) return { path, bytes };
    }
    throw new OvermountError('NOT_FOUND', `${LABEL} has no ${file ? quote(file) : 'Containerfile or Dockerfile'}`);
  };
  const more = await exclusionsOf(root, directory, ignoreFile, []);
  const narrowed = withHostSettings(tree, ({ exclude }) => ({ exclude: [...more, ...exclude] }));
  return { ...decoded(await findFile()), tree: narrowed };
}

/** `input` is an archive of the context, or else a Containerfile, which gets an empty context. */
async function openInput(resources: BuildResources, input: Input, settings: BuildSettings): Promise<MainContext> {
  const [head, all] = await peek(input, BOUNDS.fileBytes + 1);
  // Whatever is compressed is taken for a tar, so that a damaged one is reported as such.
  if (detectCompression(head) !== 'none' || (await isArchive(head, { limits: resources.task.limits }))) {
    const { tree, newest } = await unpackContext(resources, all, LABEL);
    return { ...(await openFetched(tree, settings)), modified: async () => newest };
  }
  if (settings.file !== undefined)
    throw wrongArgument('the input', 'a tar, since a Containerfile is given too', 'another kind of file');
  const tree = directoryTree(await resources.scratchDirectory(), `${LABEL}, which is empty`);
  return { ...decoded({ path: 'Containerfile', bytes: head }), tree };
}

export async function openMainContext(resources: BuildResources, settings: BuildSettings): Promise<MainContext> {
  if (settings.input !== undefined) {
    await using input = new Input(settings.input, resources.task.signal);
    return await openInput(resources, input, settings);
  }
  const remote = remoteContext(resources, settings.context, LABEL);
  // A directory's name can look like a git address.
  if (!remote || existsSync(settings.context)) return openDirectory(settings);
  return { ...(await openFetched(await remote.fetch(), settings)), modified: () => remote.modified() };
}
