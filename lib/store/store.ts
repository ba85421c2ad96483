// The repository's directory, and the steps that every change to it is made of. docs/store-format.md has the layout.
//
// A change is prepared under tmp/, synced, and published by renames while the store's lock is held. That lock is
// held only for such short steps, and its holder waits for no other. Readers take none.
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Driver, Work } from '../drivers/driver.js';
import { abortError, ifExists, isNotExist, OvermountError, throwIfAborted } from '../errors.js';
import { type Limits, resolveLimits } from '../limits.js';
import { removeTree } from '../sys/batch.js';
import { Lock } from '../sys/lock.js';
import { bootId } from '../sys/process.js';
import { quote } from '../text.js';
import { JOURNAL, replayJournal } from './journal.js';

export const KINDS = ['layer', 'image', 'container'] as const;
export type Kind = (typeof KINDS)[number];

const ID = /^[A-Za-z0-9][\w.-]{0,127}$/;

/** Whether a string is safe to use as a directory's name. */
export function isId(value: unknown): value is string {
  return typeof value === 'string' && ID.test(value);
}

export function randomId(): string {
  return randomBytes(32).toString('hex');
}

/** A directory under tmp/, locked for as long as it is in use, and removed afterwards. */
export class Staging implements AsyncDisposable {
  readonly #lock: Lock;

  constructor(
    readonly path: string,
    lock: Lock,
  ) {
    this.#lock = lock;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    using _lock = this.#lock;
    await removeTree(this.path);
  }
}

export class Store {
  closed = false;
  /** What closing the repository lets go of: its mounts and temporary files. */
  readonly owned = new Set<AsyncDisposable>();
  /** Callers in this process queue here, and only the first of them polls the file lock. */
  #turn: Promise<unknown> = Promise.resolve();

  constructor(
    readonly root: string,
    readonly driver: Driver,
    readonly durable: boolean,
    readonly limits: Limits,
  ) {}

  path(...names: string[]): string {
    if (this.closed) throw new OvermountError('CLOSED', `the repository ${quote(this.root)} is closed`);
    return join(this.root, ...names);
  }

  directory(kind: Kind, id: string): string {
    if (!isId(id)) {
      const rule = 'an ID is up to 128 letters, digits, "_", "." and "-", and begins with a letter or a digit';
      throw new OvermountError('INVALID_NAME', `${quote(String(id))} is not a valid ${kind} ID: ${rule}`);
    }
    return this.path(`${kind}s`, id);
  }

  work({ signal, limits }: { signal?: AbortSignal | undefined; limits?: Partial<Limits> | undefined }): Work {
    return { signal, limits: resolveLimits(limits, this.limits) };
  }

  /** A container's directory for this boot alone. */
  runDirectory(id: string): string {
    return this.path('run', bootId(), id);
  }

  /** Runs `body` alone among all processes. It must not call this again. `signal` only ends the wait. */
  locked<T>(body: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void => reject(abortError(signal as AbortSignal));
      signal?.addEventListener('abort', giveUp);
      const turn = async (): Promise<T> => {
        using _lock = await Lock.acquire(this.path(), { signal }).finally(() =>
          signal?.removeEventListener('abort', giveUp),
        );
        throwIfAborted(signal);
        if (existsSync(this.path(JOURNAL))) await replayJournal(this);
        return await body();
      };
      this.#turn = this.#turn.then(turn).then(resolve, reject);
    });
  }

  /** For readers: waits for a change that is halfway, or finishes it if its process has died. */
  async settled(): Promise<void> {
    if (existsSync(this.path(JOURNAL))) await this.locked(async () => {});
  }

  temporaryPath(): string {
    return this.path('tmp', randomBytes(12).toString('hex'));
  }

  /** Made and locked in one step, so that whatever in tmp/ is unlocked under the store's lock has been abandoned. */
  stage(signal?: AbortSignal): Promise<Staging> {
    return this.locked(async () => {
      const path = this.temporaryPath();
      await mkdir(path, 0o700);
      return new Staging(path, await Lock.acquire(path));
    }, signal);
  }

  /** Makes this the only process that is fetching a layer. `onWait` is called if another is. */
  async claim(id: string, signal: AbortSignal, onWait: () => void): Promise<Staging> {
    const path = this.path('tmp', `claim-${id}`);
    for (;;) {
      const lock = await this.locked(async () => {
        await mkdir(path, { recursive: true, mode: 0o700 }).catch(
          (error) => isNotExist(error) || Promise.reject(error),
        );
        return ifExists((async () => Lock.try(path))());
      }, signal);
      if (lock) return new Staging(path, lock);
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

  async makeDirectory(path: string): Promise<void> {
    const first = await mkdir(path, { recursive: true, mode: 0o700 });
    for (let made = path; first !== undefined && made.length >= first.length; made = dirname(made)) {
      await this.sync(dirname(made));
    }
  }

  /** Writes a new file durably. Its name is not yet durable. */
  async createFile(path: string, data: string | Uint8Array): Promise<void> {
    await using file = await open(path, 'wx', 0o600);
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
