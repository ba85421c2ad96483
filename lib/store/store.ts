// The repository's directory, and the steps that every change to it is made of. docs/store-format.md has the layout.
//
// A change is prepared under tmp/, synced, and published by a rename while the store's lock is held. That lock is
// held only for such short steps, and is never taken while waiting for another. Readers take none.
import { randomBytes } from 'node:crypto';
import { mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Driver, Work } from '../drivers/driver.js';
import { ifExists, OvermountError } from '../errors.js';
import { isObject, parseJson } from '../json.js';
import { type Limits, resolveLimits } from '../limits.js';
import { removeTree } from '../sys/batch.js';
import { Lock } from '../sys/lock.js';
import { quote } from '../text.js';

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

export function damaged(path: string, problem: string): OvermountError {
  return new OvermountError('DAMAGED', `${quote(path)} ${problem}`, { path });
}

/** Undefined if the file is absent. */
export async function readRecord<T>(path: string, isValid: (record: Record<string, unknown>) => boolean) {
  const bytes = await ifExists(readFile(path));
  if (!bytes) return undefined;
  const record = parseJson(bytes, quote(path), 'DAMAGED');
  if (!isObject(record) || !isValid(record)) throw damaged(path, 'is not a valid record');
  return record as T;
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

  /** Runs `body` alone among all processes. It must not call this again. */
  locked<T>(body: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(async () => {
      using _lock = await Lock.acquire(this.path());
      return await body();
    });
    this.#turn = result.catch(() => {});
    return result;
  }

  temporaryPath(): string {
    return this.path('tmp', randomBytes(12).toString('hex'));
  }

  /** Made and locked in one step, so that whatever in tmp/ is unlocked under the store's lock has been abandoned. */
  stage(): Promise<Staging> {
    return this.locked(async () => {
      const path = this.temporaryPath();
      await mkdir(path, 0o700);
      return new Staging(path, await Lock.acquire(path));
    });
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
