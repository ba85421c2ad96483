// Makes several renames one change. The list is written to journal.json first, so if the process dies halfway, the
// next one to take the store's lock finishes the job.
import { existsSync } from 'node:fs';
import { link, rename, rmdir, unlink } from 'node:fs/promises';
import { dirname, isAbsolute, join, relative } from 'node:path';
import { ifExists, systemCode, tolerate } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { isDamage, readRecord } from '../records/record-file.js';

export const JOURNAL = 'journal.json';

/** What the journal needs of the store. */
interface Disk {
  readonly root: string;
  temporaryPath(): string;
  sync(path: string): Promise<void>;
  createFile(path: string, data: string | Uint8Array): Promise<void>;
  replaceFile(path: string, data: string | Uint8Array): Promise<void>;
}

/** Paths are relative to the store. A step that has been done finds nothing to do. */
type Step = { from: string; to: string } | { remove: string };

const DISK_FULL = ['ENOSPC', 'EDQUOT'];

export const isDiskFull = (error: unknown): boolean => DISK_FULL.includes(systemCode(error) ?? '');

/** For `catch`, after a write that only saves later work. */
export const tolerateFullDisk = tolerate(...DISK_FULL);

/** Removes a file or an empty directory. */
async function removeIfEmpty(path: string): Promise<void> {
  // Deno's unlink tries rmdir itself.
  await ifExists(unlink(path))
    .catch((error) => (systemCode(error) === 'EISDIR' ? rmdir(path) : Promise.reject(error)))
    .catch(tolerate('ENOTEMPTY'));
}

async function perform(root: string, step: Step): Promise<void> {
  if ('remove' in step) await removeIfEmpty(join(root, step.remove));
  else await rename(join(root, step.from), join(root, step.to));
}

async function syncAll(disk: Disk, steps: readonly Step[]): Promise<void> {
  const paths = steps.flatMap((step) => ('remove' in step ? [step.remove] : [step.from, step.to]));
  const directories = new Set(paths.filter((path) => !path.startsWith('tmp/')).map(dirname));
  await Promise.all([...directories].map((directory) => ifExists(disk.sync(join(disk.root, directory)))));
}

/** The removal must be durable too: replayed later, an old journal could undo what has been done since. */
async function close(disk: Disk): Promise<void> {
  await ifExists(unlink(join(disk.root, JOURNAL)));
  await disk.sync(disk.root);
}

/** With the lock held: finishes what a dead process began. */
export async function replayJournal(disk: Disk): Promise<void> {
  const isSafe = (path: unknown): boolean =>
    typeof path === 'string' && !isAbsolute(path) && !path.split('/').includes('..');
  const isStep = (step: unknown): boolean =>
    isObject(step) && ('remove' in step ? isSafe(step.remove) : isSafe(step.from) && isSafe(step.to));
  const isValid = ({ steps }: Record<string, unknown>): boolean => Array.isArray(steps) && steps.every(isStep);
  const journal = await readRecord<{ steps: Step[] }>(join(disk.root, JOURNAL), isValid).catch((error) => {
    if (isDamage(error)) return { steps: [] };
    throw error;
  });
  if (!journal) return;
  try {
    for (const step of journal.steps) {
      // The old object has been moved to tmp/ already, and what is at its path is the replacement.
      const isDone = 'to' in step && step.to.startsWith('tmp/') && existsSync(join(disk.root, step.to));
      if (!isDone) await ifExists(perform(disk.root, step));
    }
  } catch (error) {
    // A journal that can never be finished would lock everyone out, even those who could free some space.
    if (!isDiskFull(error) && systemCode(error) !== 'ENOTEMPTY') throw error;
  }
  await syncAll(disk, journal.steps);
  await close(disk);
}

/**
 * One change to the store, built and committed with the lock held. Steps must be added in an order that leaves the
 * store sound after each, since on a full disk a removal goes ahead without the journal.
 */
export class Plan implements AsyncDisposable {
  readonly #disk: Disk;
  #steps: Step[] = [];
  /** For each step that replaces a file, a second name of the old one. */
  readonly #backups = new Map<Step, string>();
  readonly #temporaries: string[] = [];

  constructor(disk: Disk) {
    this.#disk = disk;
  }

  move(from: string, to: string): Step {
    const step = { from: relative(this.#disk.root, from), to: relative(this.#disk.root, to) };
    // Replayed, an earlier removal of that path would take what this step has put there.
    this.spare([to]);
    this.#steps.push(step);
    return step;
  }

  /** Creates or replaces a small file. */
  async write(path: string, data: string | Uint8Array): Promise<void> {
    const [fresh, backup] = [this.#disk.temporaryPath(), this.#disk.temporaryPath()];
    this.#temporaries.push(fresh, backup);
    await this.#disk.createFile(fresh, data);
    const step = this.move(fresh, path);
    if (await ifExists(link(path, backup).then(() => true))) this.#backups.set(step, backup);
  }

  /** Removes a file, or a directory if it is empty by then. This is not undone. */
  remove(path: string): void {
    this.#steps.push({ remove: relative(this.#disk.root, path) });
  }

  /** Takes back the removal of these paths. */
  spare(paths: readonly string[]): void {
    const spared = new Set(paths.map((path) => relative(this.#disk.root, path)));
    this.#steps = this.#steps.filter((step) => !('remove' in step && spared.has(step.remove)));
  }

  /** `frees` says that the change gives space back, and so must not fail for the lack of it. */
  async commit({ frees = false } = {}): Promise<void> {
    const disk = this.#disk;
    if (this.#steps.length === 0) return;
    try {
      // What the steps move must still have its name after a power cut.
      if (!frees) await disk.sync(join(disk.root, 'tmp'));
      await disk.replaceFile(join(disk.root, JOURNAL), JSON.stringify({ steps: this.#steps }));
    } catch (error) {
      if (!frees || !isDiskFull(error)) throw error;
    }
    const done: Step[] = [];
    try {
      for (const step of this.#steps) {
        await perform(disk.root, step);
        done.push(step);
      }
    } catch (error) {
      // What a removal did not get to is left for gc, or for check to report.
      if (frees && done.length > 0 && isDiskFull(error)) return;
      for (const step of done.reverse()) await this.#undo(step);
      throw error;
    } finally {
      await syncAll(disk, done);
      await close(disk);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#temporaries.splice(0).map((path) => ifExists(unlink(path))));
  }

  async #undo(step: Step): Promise<void> {
    if ('remove' in step) return;
    const [path, backup] = [join(this.#disk.root, step.to), this.#backups.get(step)];
    await (backup ? rename(backup, path) : rename(path, join(this.#disk.root, step.from)));
  }
}
