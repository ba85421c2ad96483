// A repository's datasets, by the zfs program. They lie side by side under one parent, and are mounted only by us.
// A clone's origin is a snapshot that is named after that clone, and goes with it.
import { setTimeout } from 'node:timers/promises';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { type Access, type Mountable, type Pool, type PoolRecord, VOLUME_ID, volumeName } from '../volumes/pool.js';
import { ifSaid, lockPool, runInOrder, runTool } from '../volumes/programs.js';

/** A clone takes these from its parent, not from its origin. */
const PROPERTIES = [
  ...['mountpoint=legacy', 'readonly=off', 'acltype=posixacl', 'xattr=sa', 'snapdir=hidden'],
  'com.sun:auto-snapshot=false',
];
/** File names must be plain bytes, whatever the parent dataset's settings. */
const NAMES_AS_BYTES = ['utf8only=off', 'normalization=none', 'casesensitivity=sensitive'];
const BUSY_DELAYS_MS = [0, 20, 100, 400];
const ABSENT = /dataset does not exist|no such pool/;

const flagsFor = (properties: string[], size = 0): string[] =>
  [...properties, ...(size ? [`refquota=${size}`] : [])].flatMap((property) => ['-o', property]);

const rowsOf = (listing: string): string[][] => listing.split('\n').map((line) => line.split('\t'));

export async function requireDataset(name: string): Promise<void> {
  const args = ['list', '-H', '-t', 'filesystem', '-o', 'name', name];
  if (await runTool('find a dataset', 'zfs', args).catch(ifSaid(ABSENT, ''))) return;
  const problem = `there is no ZFS dataset ${quote(name)}; import its pool, or make it with "zfs create"`;
  throw new OvermountError('UNSUPPORTED', problem);
}

export class Datasets implements Pool {
  readonly adviceOnSize = 'free some space in the ZFS pool, or raise size';
  readonly #root: string;
  readonly #record: PoolRecord;

  constructor(root: string, record: PoolRecord) {
    this.#root = root;
    this.#record = record;
  }

  sourceOf(id: string): string {
    return `${this.#record.name}/${volumeName(this.#record, id)}`;
  }

  async list(): Promise<string[]> {
    await requireDataset(this.#record.name);
    return (await this.#inventory()).map(([id]) => id);
  }

  async has(id: string): Promise<boolean> {
    if ((await this.#get(id, 'name')) !== undefined) return true;
    await requireDataset(this.#record.name);
    return false;
  }

  async usage(id: string): Promise<number> {
    return Number((await this.#get(id, 'used')) ?? 0);
  }

  async create(id: string, size: number): Promise<void> {
    const flags = flagsFor([...PROPERTIES, ...NAMES_AS_BYTES], size);
    await this.#zfs('make a dataset', 'create', ...flags, this.sourceOf(id));
  }

  async clone(id: string, origin: string, size: number | undefined): Promise<boolean> {
    using _turn = await lockPool(this.#root);
    const snapshot = `${this.sourceOf(origin)}@${id}`;
    if (size) await this.#refuseTooSmall(origin, size);
    await this.#zfs('take a snapshot', 'snapshot', snapshot);
    await this.#zfs('make a clone', 'clone', ...flagsFor(PROPERTIES, size), snapshot, this.sourceOf(id));
    return true;
  }

  async destroy(id: string): Promise<boolean> {
    using _turn = await lockPool(this.#root);
    const name = this.sourceOf(id);
    const args = ['list', '-H', '-t', 'all', '-d', '1', '-s', 'createtxg', '-o', 'name,origin,clones', name];
    const listing = await this.#zfs('list snapshots', ...args).catch(ifSaid(ABSENT, undefined));
    if (listing === undefined) return await this.#destroyOriginOf(id);
    const rows = rowsOf(listing);
    const snapshots = rows.filter(([each]) => each !== name);
    const [last, , promoted] = snapshots.findLast(([, , clones]) => this.#idOf(clones ?? '')) ?? [];
    let origin = rows.find(([each]) => each === name)?.[1];
    if (last && promoted) {
      // ZFS cannot destroy a dataset that has clones. Promoting the newest clone moves all the snapshots to that clone.
      await this.#zfs('promote a clone', 'promote', promoted);
      origin = last.replace(name, promoted);
    }
    if (snapshots.length > 0 && snapshots.at(-1)?.[0] !== last)
      await this.#zfs('remove snapshots', 'destroy', `${name}@%`);
    // From here on, ZFS removes the origin together with its clone.
    if (origin && this.#idOf(origin.split('@')[0] as string))
      await this.#zfs('remove a snapshot', 'destroy', '-d', origin);
    for (const delay of BUSY_DELAYS_MS) {
      await setTimeout(delay);
      if ((await this.#zfs('remove a dataset', 'destroy', name).catch(ifSaid(/is busy/, false))) !== false) return true;
    }
    return false;
  }

  attach<T>(id: string, access: Access, mount: (what: Mountable, readOnly: boolean) => Promise<T>): Promise<T> {
    return mount({ source: this.sourceOf(id), type: 'zfs', words: [] }, access === 'sealed');
  }

  /** Undefined for whatever is not one of this repository's datasets. */
  #idOf(dataset: string): string | undefined {
    const id = dataset.slice(-24);
    return VOLUME_ID.test(id) && dataset === this.sourceOf(id) ? id : undefined;
  }

  /** The ID and name of each of our datasets. A snapshot whose clone was never made stands for that clone. */
  async #inventory(): Promise<[id: string, name: string][]> {
    const args = ['list', '-H', '-t', 'filesystem,snapshot', '-d', '2', '-o', 'name,clones', this.#record.name];
    return rowsOf(await this.#zfs('list datasets', ...args)).flatMap(([name = '', clones = '']): [string, string][] => {
      const [dataset = '', snapshot] = name.split('@');
      const id = this.#idOf(dataset) && (snapshot ?? this.#idOf(dataset));
      return id && VOLUME_ID.test(id) && ['', '-'].includes(clones) ? [[id, name]] : [];
    });
  }

  /** Destroys the origin snapshot that is left if a clone was interrupted before it was created. */
  async #destroyOriginOf(id: string): Promise<boolean> {
    const [, snapshot] = (await this.#inventory()).find(([, name]) => name.endsWith(`@${id}`)) ?? [];
    if (snapshot) await this.#zfs('remove a snapshot', 'destroy', '-d', snapshot);
    return true;
  }

  async #refuseTooSmall(origin: string, size: number): Promise<void> {
    const needed = Number(await this.#get(origin, 'referenced'));
    if (needed <= size) return;
    const problem = `a size of ${size} bytes is less than the ${needed} that the files take already`;
    throw new OvermountError('SYSTEM', problem, { systemCode: 'EDQUOT', errno: -122 });
  }

  #get(id: string, property: string): Promise<string | undefined> {
    const args = ['list', '-Hp', '-o', property, this.sourceOf(id)];
    return this.#zfs('look at a dataset', ...args).catch(ifSaid(ABSENT, undefined));
  }

  #zfs(what: string, ...args: string[]): Promise<string> {
    return runInOrder(this.#root, what, 'zfs', args);
  }
}
