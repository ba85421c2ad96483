// The repository's directory, and the steps that every change to it is made of. docs/store-format.md has the layout.
//
// A change is prepared under tmp/, synced, and published by renames while the store's lock is held. That lock is
// held only for such short steps, and its holder waits for no other. Readers take none.

import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { digestOf, hexOf } from '../common/digest.js';
import { abortError, ifExists, OvermountError, offAbort, onAbort, throwIfAborted } from '../common/errors.js';
import { type Limits, resolveLimits } from '../common/limits.js';
import { quote } from '../common/text.js';
import type { WarningOptions } from '../common/warnings.js';
import type { Driver, DriverContext, DriverOptions, LayerFiles, Mapping, TaskContext } from '../drivers/index.js';
import type { Handle } from '../sys/files/handle.js';
import { Lock } from '../sys/files/lock.js';
import { Scratch } from '../sys/mounts/scratch.js';
import { bootId } from '../sys/process/process.js';
import type { AdditionalStore } from './additional/additional-store.js';
import type { IdPool } from './ownership/id-pool.js';
import { isId, type ObjectKind } from './records/schema.js';
import { JOURNAL, replayJournal } from './transactions/journal.js';

export interface StoreSettings extends WarningOptions {
  durable: boolean;
  limits: Limits;
  options: DriverOptions;
  /** For image mounts, and for the open layers that have none of their own. */
  mapping?: Mapping | undefined;
  idPool?: IdPool;
  allowVolatile?: boolean;
  keepBlobs?: boolean;
  partialPulls?: boolean;
  runRoot?: string | undefined;
}

/** What was staged and never published may have volumes, which would outlast its directory. */
class Staging extends Scratch {
  readonly #driver: Driver;

  constructor(path: string, lock: Lock, driver: Driver) {
    super(path, lock);
    this.#driver = driver;
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    // gc finds what this fails to destroy, and reports it.
    if (this.#driver.volumes) await this.#driver.discard(this.path).catch(() => {});
    await super[Symbol.asyncDispose]();
  }
}

export class Store implements DriverContext {
  closed = false;
  readonly root: string;
  readonly rootless: boolean;
  readonly lacks: readonly string[];
  readonly ids: Mapping | undefined;
  readonly durable: boolean;
  readonly limits: Limits;
  readonly options: DriverOptions;
  readonly mapping: Mapping | undefined;
  readonly idPool: IdPool;
  readonly allowVolatile: boolean;
  readonly keepBlobs: boolean;
  readonly partialPulls: boolean;
  readonly onWarning: WarningOptions['onWarning'];
  readonly driver: Driver;
  /** The modes of records and their directories. A shared force_mask lets other users read them. */
  readonly modes: { directory: number; file: number };
  /** Where to look for what this store lacks, in order. */
  readonly additional: AdditionalStore[] = [];
  /** What closing the repository lets go of: its mounts and temporary files. */
  readonly owned = new Set<AsyncDisposable>();
  readonly #runRoot: string | undefined;
  /** Callers in this process queue here, and only the first of them polls the file lock. */
  #turn: Promise<unknown> = Promise.resolve();
  #alreadyLocked = false;

  constructor(
    root: string,
    settings: StoreSettings,
    maker: Pick<DriverContext, 'rootless' | 'lacks' | 'ids'>,
    createDriver: (context: DriverContext) => Driver,
  ) {
    this.root = root;
    this.rootless = maker.rootless;
    this.lacks = maker.lacks;
    this.ids = maker.ids;
    this.durable = settings.durable;
    this.limits = settings.limits;
    this.options = settings.options;
    this.mapping = settings.mapping;
    this.idPool = settings.idPool ?? {};
    this.allowVolatile = settings.allowVolatile ?? true;
    this.keepBlobs = settings.keepBlobs ?? false;
    this.partialPulls = settings.partialPulls ?? false;
    this.onWarning = settings.onWarning;
    const others = (settings.options.overlay?.forceMask ?? 0) & 0o055;
    this.modes = { directory: 0o700 | others, file: 0o600 | (others & 0o044) };
    // Several repositories may share one runRoot.
    this.#runRoot = settings.runRoot && join(settings.runRoot, `overmount-${hexOf(digestOf(root)).slice(0, 16)}`);
    this.driver = createDriver(this);
  }

  path(...names: string[]): string {
    if (this.closed) throw new OvermountError('CLOSED', `the repository ${quote(this.root)} is closed`);
    return join(this.root, ...names);
  }

  directory(kind: ObjectKind, id: string): string {
    if (!isId(id)) {
      const rule = 'an ID is up to 128 letters, digits, "_", "." and "-", and begins with a letter or a digit';
      throw new OvermountError('INVALID_NAME', `${quote(String(id))} is not a valid ${kind} ID: ${rule}`);
    }
    return this.path(`${kind}s`, id);
  }

  task({ signal, limits }: { signal?: AbortSignal | undefined; limits?: Partial<Limits> | undefined }): TaskContext {
    return { signal, limits: resolveLimits(limits, this.limits) };
  }

  async openTarDevice(layer: LayerFiles, signal?: AbortSignal): Promise<Handle | undefined> {
    return (await import('./lazy/server-link.js')).openTarDevice(this, layer, signal);
  }

  /** A container's directory for this boot alone. */
  runDirectory(id: string): string {
    return join(this.#runRoot ?? this.path('run'), bootId(), id);
  }

  /** Runs `body` with the store's lock held. It is not reentrant. `signal` only aborts the wait. */
  locked<T>(body: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    if (this.#alreadyLocked) return body();
    return new Promise((resolve, reject) => {
      const giveUp = (): void => reject(abortError(signal as AbortSignal));
      onAbort(signal, giveUp);
      const turn = async (): Promise<T> => {
        using _lock = await Lock.acquire(this.path(), { signal }).finally(() => offAbort(signal, giveUp));
        throwIfAborted(signal);
        if (existsSync(this.path(JOURNAL))) await replayJournal(this);
        return await body();
      };
      this.#turn = this.#turn.then(turn).then(resolve, reject);
    });
  }

  /** Runs `body` while a repository is being created, when the caller has the lock already. */
  async alreadyLocked(body: () => Promise<void>): Promise<void> {
    this.#alreadyLocked = true;
    await body().finally(() => {
      this.#alreadyLocked = false;
    });
  }

  /** For readers: waits for a change that is halfway, or finishes it if its process has died. */
  async settled(): Promise<void> {
    if (existsSync(this.path(JOURNAL))) await this.locked(async () => {});
  }

  temporaryPath(): string {
    return this.path('tmp', randomBytes(12).toString('hex'));
  }

  /** Creates a staging directory, and locks it under the store's lock. So an unlocked one has been abandoned. */
  stage(signal?: AbortSignal): Promise<Scratch> {
    return this.locked(async () => {
      const path = this.temporaryPath();
      await mkdir(path, 0o700);
      return new Staging(path, await Lock.acquire(path), this.driver);
    }, signal);
  }

  /** Makes this the only process that is fetching a layer. `onWait` is called if another is. */
  async lockDownload(id: string, signal: AbortSignal, onWait: () => void): Promise<Scratch> {
    const path = this.path('tmp', `claim-${id}`);
    for (;;) {
      const lock = await this.locked(async () => {
        await ifExists(mkdir(path, { recursive: true, mode: 0o700 }));
        return Lock.tryIfExists(path);
      }, signal);
      if (lock) return new Scratch(path, lock);
      onWait();
      (await ifExists(Lock.acquire(path, { signal })))?.[Symbol.dispose]();
    }
  }

  /** Makes a file's content, or a directory's names, survive a power cut. */
  async sync(path: string): Promise<void> {
    if (!this.durable) return;
    await using file = await open(path);
    await file.sync();
  }

  async makeDirectory(path: string, mode = this.modes.directory): Promise<void> {
    const first = await mkdir(path, { recursive: true, mode });
    for (let made = path; first !== undefined && made.length >= first.length; made = dirname(made)) {
      await this.sync(dirname(made));
    }
  }

  /** Writes a new file durably. Its name is not yet durable. */
  async createFile(path: string, data: string | Uint8Array): Promise<void> {
    await using file = await open(path, 'wx', this.modes.file);
    await file.writeFile(data);
    if (this.durable) await file.sync();
  }

  /** Replaces a file in one step, durably. Call it with the lock held. */
  async replaceFile(path: string, data: string | Uint8Array): Promise<void> {
    const temporary = this.temporaryPath();
    try {
      await this.createFile(temporary, data);
      await rename(temporary, path);
    } catch (error) {
      await rm(temporary, { force: true });
      throw error;
    }
    await this.sync(dirname(path));
  }
}
