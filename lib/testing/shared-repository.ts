// The repository that test workers share. It outlasts them, since a runner such as node:test gives each file a process of
// its own and may run them one after another.

import { existsSync } from 'node:fs';
import { mkdir, readdir, realpath } from 'node:fs/promises';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { OvermountError, operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { quote } from '../common/text.js';
import { warn } from '../common/warnings.js';
import {
  fallbackOf,
  gc,
  makeRepositoryDirectory,
  openWith,
  Repository,
  removeTemporaryDirectory,
  type TemporaryRepositoryOptions,
  vfsWarning,
} from '../store/internal.js';
import { expectAddon } from '../sys/addon.js';
import { Lock } from '../sys/files/lock.js';
import { hasCapability, inUserNamespace } from '../sys/process/process.js';

/** The options that say where test images are kept, and how. */
export interface TestRepositoryOptions extends TemporaryRepositoryOptions {
  /**
   * A directory that is used for nothing else. Default: `OVERMOUNT_TEST_ROOT`, or else a folder in
   * `$XDG_CACHE_HOME/overmount`.
   */
  directory?: string | undefined;
}

export interface SharedRepository {
  repo: Repository;
  /** A directory for lock files. */
  locks: string;
}

const CONTENTS = ['store', 'locks', 'lost+found'];

const opened = new Map<string, Promise<SharedRepository>>();

function directoryOf({
  directory = process.env.OVERMOUNT_TEST_ROOT || undefined,
  driver,
}: TestRepositoryOptions): string {
  expectAddon();
  if (directory !== undefined) return resolve(expectPath('options.directory', directory));
  const { XDG_CACHE_HOME: cache = '' } = process.env;
  // A repository keeps the driver and the privilege that it was made with.
  const privilege = !hasCapability('SYS_ADMIN') ? 'unprivileged' : inUserNamespace() ? 'rootless' : 'root';
  const name = ['testing', privilege, ...(driver ? [encodeURIComponent(driver)] : [])].join('-');
  return join(isAbsolute(cache) ? cache : join(homedir(), '.cache'), 'overmount', name);
}

/** It may be removed whole one day, so it must not be a directory that someone uses for something else. */
async function requireOurs(directory: string): Promise<void> {
  const foreign = (await readdir(directory)).find((name) => !CONTENTS.includes(name));
  if (foreign === undefined) return;
  const problem = `${quote(directory)} holds ${quote(foreign)}; choose an empty or new directory for test images`;
  throw new OvermountError('INVALID_REPOSITORY', problem, { path: directory });
}

async function open(directory: string, options: TestRepositoryOptions): Promise<SharedRepository> {
  const [path, locks] = [join(directory, 'store'), join(directory, 'locks')];
  await mkdir(directory, { recursive: true, mode: 0o700 });
  await requireOurs(directory);
  await mkdir(locks, { recursive: true });
  using turn = await Lock.acquire(directory);
  await makeRepositoryDirectory(path, options);
  const earlier = await fallbackOf(path);
  const repo = Repository.of(await operation('open', () => openWith(path, options)));
  turn[Symbol.dispose]();
  if (earlier !== undefined && repo.driver === 'vfs') warn(options, vfsWarning(path, earlier));
  // The containers of workers that were killed.
  await gc(repo);
  return { repo, locks };
}

/** Opens each directory once in a process, with the first caller's options. */
export function sharedRepository(options: TestRepositoryOptions): Promise<SharedRepository> {
  const directory = directoryOf(options);
  const shared = opened.get(directory) ?? open(directory, options);
  opened.set(directory, shared);
  shared.catch(() => opened.delete(directory));
  return shared;
}

/** Removes every test image and container, and the tmpfs if there is one. No other worker may be using them. */
export function removeTestImages(options: TestRepositoryOptions = {}): Promise<void> {
  return operation('removeTestImages', async () => {
    checkOptions('removeTestImages', options);
    const directory = directoryOf(options);
    const shared = await opened.get(directory)?.catch(() => undefined);
    opened.delete(directory);
    // What cannot be closed is detached with the rest.
    await shared?.repo.close().catch(() => {});
    if (!existsSync(directory)) return;
    await requireOurs(directory);
    await removeTemporaryDirectory(await realpath(directory));
  });
}
