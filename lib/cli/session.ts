// What every command needs: the repository, a signal for Ctrl-C, progress, and the standard streams.
import { isatty } from 'node:tty';
import type { Command } from 'commander';
import { OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import type * as Library from '../index.js';
import { print, warn } from './display/print.js';
import { ProgressDisplay } from './display/progress-bars.js';
import { rerunUnshared } from './rootless.js';

export class UsageError extends Error {}

/** The signal that aborted the command, if one did. */
export const interruption: { signal?: NodeJS.Signals } = {};

export interface Session {
  library: typeof Library;
  repo: Library.Repository;
  /** Under `image` or `container`, a name means only that kind. */
  kind: 'image' | 'container' | undefined;
  task: Library.ReadOptions;
}

export const kindOf = (command: Command): Session['kind'] =>
  (['image', 'container'] as const).find((kind) => kind === command.parent?.name());

function limitsOf(command: Command): Partial<Library.Limits> {
  const pairs = ((command.optsWithGlobals().limit ?? []) as string[]).map((text) => {
    const [, name, value] = /^(\w+)=(\d{1,15}|none)$/.exec(text) ?? [];
    if (name === undefined) throw new UsageError(`--limit takes NAME=NUMBER or NAME=none, but got ${quote(text)}`);
    return [name, value === 'none' ? Infinity : Number(value)];
  });
  return Object.fromEntries(pairs);
}

/** The first signal aborts the work, which then cleans up. A second one ends the process at once. */
export async function withTask<T>(command: Command, body: (task: Library.ReadOptions) => Promise<T>): Promise<T> {
  const abort = new AbortController();
  const signals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
  const restore = (): void => {
    for (const signal of signals) process.off(signal, interrupt);
  };
  const interrupt = (signal: (typeof signals)[number]): void => {
    restore();
    interruption.signal = signal;
    abort.abort();
  };
  for (const signal of signals) process.on(signal, interrupt);
  using display = isatty(2) && !command.opts().quiet ? new ProgressDisplay(process.stderr) : undefined;
  try {
    return await body({
      signal: abort.signal,
      onProgress: display?.update,
      onWarning: warn,
      limits: limitsOf(command),
    });
  } finally {
    restore();
  }
}

/** Finds the repository by the global flags. storage.conf is read if `--root` is not given, or if `--config` is. */
export async function findRepository(
  library: typeof Library,
  root: string | undefined,
  given: Library.StorageConfigOptions,
): Promise<Omit<Library.StorageConfig, 'file'>> {
  if (root !== undefined && given.file === undefined)
    return { path: root, options: { driver: given.driver, onWarning: given.onWarning } };
  const { path, options } = await library.readStorageConfig(given);
  return { path: root ?? path, options };
}

/** Prints the lines that `body` gives, if any, once the progress display has ended. */
export async function withRepository(command: Command, body: (session: Session) => Promise<unknown>) {
  const { root, driver, config: file, keepBlobs } = command.optsWithGlobals();
  if (driver !== 'virtual' && (await rerunUnshared())) return;
  const library = await import('../index.js');
  const { path, options } = await findRepository(library, root, { file, driver, onWarning: warn });
  const lines = await withTask(command, async (task) => {
    await using repo = await library.Repository.open(path, { ...options, keepBlobs, limits: task.limits });
    return await body({ library, repo, kind: kindOf(command), task });
  });
  if (Array.isArray(lines)) print(lines);
}

/** Returns a function that calls `read` when it is first needed, and then keeps the result. */
export function readOnce<T>(read: (library: typeof Library) => Promise<T>): () => Promise<T> {
  let reading: Promise<T> | undefined;
  return () => (reading ??= import('../index.js').then(read));
}

/** Goes on after one name fails, so that each failure gets its line. */
export async function forEachName(names: readonly string[], action: (name: string) => Promise<unknown>): Promise<void> {
  for (const name of names) {
    await action(name).catch((error) => {
      if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
      warn(error.message);
      process.exitCode = 1;
    });
  }
}

/** No path, or `-`, is standard input. */
export function sourceOf(path: string | undefined): Library.Source {
  if (path !== undefined && path !== '-') return path;
  if (isatty(0)) throw new UsageError('refusing to read an archive from a terminal; name a file, or use a pipe');
  return process.stdin;
}

/** No path, or `-`, is standard output. */
export function destinationOf(path: string | undefined): Library.Destination {
  // Through its path, standard output would be replaced instead of written to.
  if (path !== undefined && path !== '-' && path !== '/dev/stdout') return path;
  if (isatty(1)) throw new UsageError('refusing to write an archive to a terminal; use --output, or a pipe');
  return process.stdout;
}

/** Leaves out the objects of additional stores. */
export function own<T extends { additionalStore: string | undefined }>(objects: T[]): T[] {
  return objects.filter(({ additionalStore }) => additionalStore === undefined);
}

/** Returns an object's names, or none if they are damaged, so that one object cannot fail a listing. */
export function namesOf({ names }: { names: Library.Names }): Promise<string[]> {
  return names.list().catch((error) => (error.code === 'DAMAGED' ? [] : Promise.reject(error)));
}

/** An exact match of either kind wins over a prefix of a container's ID. */
export async function findSubject(
  { repo, kind }: Session,
  query: string,
): Promise<Library.Container | Library.Image | undefined> {
  if (kind) return repo[`${kind}s`].find(query);
  const container = await repo.containers.find(query).catch((error) => error as Library.OvermountError);
  const isExact = async (found: Library.Container) => found.id === query || (await found.names.list()).includes(query);
  if (container && !(container instanceof Error) && (await isExact(container))) return container;
  const image = await repo.images.find(query);
  if (image && (!container || !image.id.startsWith(query))) return image;
  if (container instanceof Error) throw container;
  if (image) throw new OvermountError('AMBIGUOUS', `${quote(query)} begins the IDs of a container and of an image`);
  return container;
}

export async function getSubject(session: Session, query: string): Promise<Library.Container | Library.Image> {
  const subject = await findSubject(session, query);
  if (!subject)
    throw new OvermountError('NOT_FOUND', `no ${session.kind ?? 'container or image'} is known as ${quote(query)}`);
  return subject;
}
