// A pool knows its devices only by number, and cannot list them. So the repository has a file for each device that it has
// made, with that number and the device's size. No other number is ever used.
import { existsSync } from 'node:fs';
import { open, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { VOLUME_ID } from '../volumes/pool.js';
import { poolFolderOf } from '../volumes/programs.js';

export interface ThinDevice {
  number: number;
  size: number;
}

/** `lent`: its path has been given out. `deferred`: it was open when it should have been deleted. */
type Mark = 'lent' | 'deferred';

export const formatEntry = ({ number, size }: ThinDevice): string => `${number} ${size}`;

export class DeviceRecords {
  readonly folder: string;

  constructor(root: string) {
    this.folder = join(poolFolderOf(root), 'thin');
  }

  pathOf(id: string, mark?: Mark): string {
    return join(this.folder, mark ? `${id}.${mark}` : id);
  }

  /** All the IDs, or those that have a mark. */
  async list(mark?: Mark): Promise<string[]> {
    const names = (await namesIn(this.folder)).map((name) => name.split('.'));
    return names.filter(([id = '', has]) => VOLUME_ID.test(id) && has === mark).map(([id]) => id as string);
  }

  /** Undefined unless the entry is whole: part of a number would be someone else's device. */
  async find(id: string): Promise<ThinDevice | undefined> {
    const [, number, size] =
      /^(\d{7,8}) (\d+)\n$/.exec((await ifExists(readFile(this.pathOf(id), 'latin1'))) ?? '') ?? [];
    return number === undefined ? undefined : { number: Number(number), size: Number(size) };
  }

  /** Syncs even in a repository that is not durable, since the device survives a power cut in any case. */
  async sync(id: string): Promise<void> {
    for (const path of [this.pathOf(id), this.folder]) {
      await using file = await open(path);
      await file.sync();
    }
  }

  isMarked(id: string, mark: Mark): boolean {
    return existsSync(this.pathOf(id, mark));
  }

  mark(id: string, mark: Mark): Promise<void> {
    return writeFile(this.pathOf(id, mark), '', { mode: 0o600 });
  }

  async forget(id: string): Promise<void> {
    for (const mark of ['lent', 'deferred', undefined] as const) await rm(this.pathOf(id, mark), { force: true });
  }
}
