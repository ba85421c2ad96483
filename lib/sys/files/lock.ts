import { constants } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { isNotExist, throwIfAborted } from '../../common/errors.js';
import { addon, callNative } from '../addon.js';
import { Handle } from './handle.js';

export interface LockOptions {
  shared?: boolean;
  /** Make a file at the path if there is none. */
  create?: boolean;
  /** Take fcntl's read lock instead, as podman does. The two kinds do not see each other. */
  fcntl?: boolean;
}

/** A flock on a file or directory. It dies with its process, and two in one process exclude each other too. */
export class Lock implements Disposable {
  #handle: Handle | undefined;

  private constructor(handle: Handle) {
    this.#handle = handle;
  }

  /** Undefined if another holds it. */
  static try(path: string, { shared = false, create = false, fcntl = false }: LockOptions = {}): Lock | undefined {
    const handle = Handle.open(path, create ? constants.O_RDWR | constants.O_CREAT : constants.O_RDONLY);
    let locked = false;
    try {
      locked = callNative(() => (fcntl ? addon.tryReadLock(handle.box) : addon.tryLock(handle.box, !shared)), path);
      return locked ? new Lock(handle) : undefined;
    } finally {
      if (!locked) handle[Symbol.dispose]();
    }
  }

  /** Undefined if another holds it, or if the path does not exist. */
  static tryIfExists(path: string): Lock | undefined {
    try {
      return Lock.try(path);
    } catch (error) {
      if (isNotExist(error)) return undefined;
      throw error;
    }
  }

  /** Whether someone holds an exclusive lock. It asks with a shared one, so that two who ask do not see each other. */
  static isHeld(path: string): boolean {
    try {
      using free = Lock.try(path, { shared: true });
      return free === undefined;
    } catch (error) {
      if (isNotExist(error)) return false;
      throw error;
    }
  }

  /** Polls, because a thread blocked in flock could be neither aborted nor terminated. */
  static async acquire(path: string, options: LockOptions & { signal?: AbortSignal } = {}): Promise<Lock> {
    for (let attempt = 0; ; attempt++) {
      throwIfAborted(options.signal);
      const lock = Lock.try(path, options);
      if (lock) return lock;
      await setTimeout(1 + Math.random() * Math.min(attempt, 20));
    }
  }

  /** Gives `start` its descriptor, for a child to inherit. The lock then lasts until the last such has closed it. */
  passToChild<T>(start: (descriptor: number) => T): T {
    using handle = this.#handle as Handle;
    this.#handle = undefined;
    return start(handle.fd);
  }

  [Symbol.dispose](): void {
    using handle = this.#handle;
    this.#handle = undefined;
    if (handle) callNative(() => addon.unlock(handle.box), handle.path);
  }
}
