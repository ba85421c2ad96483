// Which names in a tree are only mount points. Every process that runs a command there, or reads the tree, shares it.
//
// Its directory is the lock. `points.json` is written before the tree is changed, so it holds after a kill at any
// moment. Each `use-*` file lists points, and is locked by the commands that have mounts on them. The files
// are tiny and never synced, so they are written directly: each trip to a thread would add to every command's start.

import { existsSync, readdirSync, readFileSync, renameSync, rmSync, unlinkSync, writeFileSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { digestOf, hexOf } from '../../common/digest.js';
import { tolerate } from '../../common/errors.js';
import { Lock } from '../../sys/files/lock.js';

export interface Point {
  /** Clean, and without symlinks. */
  path: string;
  isFile: boolean;
  /** Never removed. It was made for a runtime that the caller runs, whose end we do not see. */
  kept?: boolean;
}

export interface Entries {
  /** Parents first. */
  points: Point[];
  /** While points are made or removed: the times, in nanoseconds, that their directories are to get back. */
  times: [directory: string, mtimeNs: string][];
}

/** Nothing is synced, so after a power cut a file may be empty. */
function readJson<T>(path: string): T | undefined {
  const text = existsSync(path) ? readFileSync(path, 'utf8') : '';
  try {
    return text ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}

export class PointRecords {
  readonly file: string;

  constructor(readonly directory: string) {
    this.file = join(directory, 'points.json');
  }

  /** Its parent must exist. Once made, it stays for as long as the tree. */
  async create(): Promise<void> {
    await mkdir(this.directory, 0o700).catch(tolerate('EEXIST'));
  }

  /** Everything below needs this. Reading needs only a shared one. */
  lock(options: { shared?: boolean; signal?: AbortSignal | undefined } = {}): Promise<Lock> {
    return Lock.acquire(this.directory, options);
  }

  read(): Entries {
    return { points: [], times: [], ...readJson<Entries>(this.file) };
  }

  async write(entries: Entries): Promise<void> {
    if (entries.points.length + entries.times.length === 0) return rmSync(this.file, { force: true });
    writeFileSync(`${this.file}.new`, JSON.stringify(entries));
    renameSync(`${this.file}.new`, this.file);
  }

  /** Keeps others from removing these points until the lock is let go of, or this process dies. */
  async use(paths: string[]): Promise<Lock> {
    const text = JSON.stringify(paths);
    const file = join(this.directory, `use-${hexOf(digestOf(text)).slice(0, 32)}`);
    // Not truncated, since what it holds already is this text, or after a kill the start of it.
    writeFileSync(file, text, { flag: existsSync(file) ? 'r+' : 'w' });
    return Lock.acquire(file, { shared: true });
  }

  /** Removing a point would take its mount away from a command that runs. */
  inUse(): Set<string> {
    const paths: string[] = [];
    for (const name of readdirSync(this.directory).filter((each) => each.startsWith('use-'))) {
      const file = join(this.directory, name);
      using idle = Lock.try(file);
      if (idle) unlinkSync(file);
      else paths.push(...(readJson<string[]>(file) ?? []));
    }
    return new Set(paths);
  }
}
