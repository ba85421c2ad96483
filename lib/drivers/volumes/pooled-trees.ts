// Keeps each whole tree in a volume. To fill or read one, it is mounted where only a descriptor reaches it, so that the
// mount ends with the process.
import { constants } from 'node:fs';
import { mkdir, rm } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { inContext, systemCode } from '../../common/errors.js';
import { addon, awaitNative } from '../../sys/addon.js';
import type { Directory } from '../../sys/files/directory.js';
import { Handle } from '../../sys/files/handle.js';
import { Lock } from '../../sys/files/lock.js';
import { NativeDirectory } from '../../sys/files/native-directory.js';
import { MountFlags, mount, mountDetached } from '../../sys/mounts/mount-calls.js';
import { cachedCopy } from '../copies.js';
import type { DriverContext } from '../driver.js';
import { type ParsedMountOptions, parseMountOptions } from '../options.js';
import { rootfsOf, type TreeBackend } from '../whole-trees.js';
import { claim, claimOf } from './claims.js';
import { type Access, lostVolume, type Mountable, type Pool } from './pool.js';
import { poolFolderOf } from './programs.js';

const { RDONLY, NOATIME, NODEV, NOSUID, NOEXEC } = MountFlags;
const BUSY_DELAYS_MS = [10, 50, 200, 1000];

/** Retries on EBUSY. A child process inherits our descriptors for a moment, which can keep an earlier mount alive. */
async function retryIfBusy<T>(mounting: () => Promise<T>): Promise<T> {
  for (const delay of BUSY_DELAYS_MS) {
    try {
      return await mounting();
    } catch (error) {
      if (systemCode(error) !== 'EBUSY') throw error;
    }
    await setTimeout(delay);
  }
  return mounting();
}

/** Mounts a volume outside the mount table, for our own use: no access times, devices or executables. */
export function mountDetachedVolume({ source, type, words }: Mountable, readOnly: boolean): Promise<Handle> {
  const parameters = words.map((word) => word.split('=') as [string, string?]);
  const flags = NOATIME | NODEV | NOSUID | NOEXEC | (readOnly ? RDONLY : 0);
  return mountDetached({ source, type, parameters, flags });
}

export class PooledTrees implements TreeBackend {
  readonly #context: DriverContext;
  readonly #pool: Pool;
  readonly #options: ParsedMountOptions;

  constructor(context: DriverContext, pool: Pool, mountOptions: readonly string[] | undefined) {
    this.#context = context;
    this.#pool = pool;
    this.#options = parseMountOptions(mountOptions);
  }

  async create(path: string, size = 0): Promise<void> {
    const context = this.#context;
    const fresh = async (rootfs: string): Promise<void> =>
      this.#pool.create(await claim(rootfs, context.durable), size);
    const name = this.#pool.templateFor?.(size);
    if (name === undefined) return fresh(path);
    const directory = poolFolderOf(context.root);
    await mkdir(directory, { recursive: true, mode: 0o700 });
    using _keepsTemplates = await Lock.acquire(directory, { shared: true });
    const where = { directory, name: `template-${name}`, signal: undefined };
    const template = await cachedCopy(context, where, (empty) => fresh(rootfsOf(empty)));
    if (await this.#pool.has(await claimOf(rootfsOf(template)))) await this.snapshot(path, rootfsOf(template));
    else await fresh(path);
  }

  async snapshot(path: string, source: string, size?: number): Promise<boolean> {
    const origin = await claimOf(source);
    const id = await claim(path, this.#context.durable);
    if (await this.#pool.clone(id, origin, size).catch((error) => this.#explain(origin, error))) return true;
    await rm(path, { recursive: true });
    return false;
  }

  async open(path: string, sealed: boolean): Promise<Directory> {
    return new NativeDirectory(await this.#attach(path, sealed ? 'sealed' : 'read', mountDetachedVolume));
  }

  async fill(path: string, body: (root: Directory) => Promise<void>): Promise<void> {
    using root = new NativeDirectory(await this.#attach(path, 'write', mountDetachedVolume));
    // syncfs reports only the errors that come after its descriptor was opened.
    using watch = Handle.open(root.location, constants.O_RDONLY);
    try {
      await body(root);
      // Even where nothing need be durable: a thin pool runs out of room only as the data is written back.
      await awaitNative(() => addon.syncfs(watch.box), root.path);
    } catch (error) {
      const isFull = ['ENOSPC', 'EDQUOT'].includes(systemCode(error) ?? '');
      throw isFull ? inContext(error, `the files do not fit in their volume (${this.#pool.adviceOnSize})`) : error;
    } finally {
      await this.#pool.refuseIfFull?.();
    }
  }

  /** Mounts a volume on `target`, with the user's mount options. */
  mount(path: string, target: string, sealed: boolean): Promise<void> {
    return this.#attach(path, sealed ? 'sealed' : 'write', ({ source, type, words }, readOnly) => {
      const flags = this.#options.flags | (readOnly ? RDONLY : 0);
      return mount({ source, target, type, flags, data: words.join(',') });
    });
  }

  async #attach<T>(path: string, access: Access, how: (what: Mountable, readOnly: boolean) => Promise<T>): Promise<T> {
    const id = await claimOf(path);
    // The first mount of a filesystem decides its options for all that overlap with it.
    const withOptions = (what: Mountable, readOnly: boolean): Promise<T> =>
      how({ ...what, words: [...what.words, ...this.#options.rest] }, readOnly);
    return retryIfBusy(() => this.#pool.attach(id, access, withOptions)).catch((error) => this.#explain(id, error));
  }

  async #explain(id: string, error: unknown): Promise<never> {
    throw (await this.#pool.has(id)) ? error : lostVolume(this.#pool.sourceOf(id));
  }
}
