// A repository's devices in a thin pool, by the dmsetup program. A device is active, and has a name in /dev/mapper, from its
// first use until it is removed.
import { randomInt } from 'node:crypto';
import { constants } from 'node:fs';
import { lstat, mkdir, open, rm, stat } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError, systemCode } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { DevmapperOptions } from '../volumes/options.js';
import {
  type Access,
  deviceNumberOf,
  lostVolume,
  type Mountable,
  type Pool,
  type PoolRecord,
  volumeName,
} from '../volumes/pool.js';
import { findProgram, ifSaid, lockPool, runInOrder } from '../volumes/programs.js';
import { DeviceRecords, formatEntry } from './device-records.js';
import { type Filesystem, formatDevice, growFilesystem, limitXfsRetries, mountableOf } from './filesystems.js';
import { findActive, NO_SUCH_DEVICE, openCount, requireFreeSpace, requirePool } from './thin-pool.js';

const [SECTOR, PAGE, BASE_SIZE, MIN_FREE_PERCENT] = [512, 4096, 10 * 2 ** 30, 10];
/** LVM and Docker count up from 0, so a pool that they share has these free. */
const NUMBERS = [2 ** 23, 2 ** 24] as const;
/** udev opens a device for a moment whenever it changes. */
const BUSY_DELAYS_MS = [0, 20, 100, 400];
const [BUSY, NO_SUCH_NUMBER] = [/resource busy/, /No data available/];

/**
 * One process, which outlives ours if that is killed: so an origin is never left frozen, and a device is in the records
 * exactly if the pool has given us its number.
 */
const ADD_DEVICE = `dmsetup=$1 pool=$2 message=$3 number=$4 entry=$5 file=$6 origin=$7
trap '' PIPE
umask 077
[ -z "$origin" ] || "$dmsetup" suspend "$origin" || exit
"$dmsetup" message "$pool" 0 "$message" && { echo "$entry" >"$file" || ! "$dmsetup" message "$pool" 0 "delete $number"; }
status=$?
[ -z "$origin" ] || "$dmsetup" resume "$origin" || exit
exit $status`;

export class ThinDevices implements Pool {
  readonly adviceOnSize = "raise basesize, or a container's size";
  readonly #root: string;
  readonly #record: PoolRecord;
  readonly #options: DevmapperOptions;
  readonly #filesystem: Filesystem;
  readonly #baseSize: number;
  readonly #records: DeviceRecords;

  constructor(root: string, record: PoolRecord, options: DevmapperOptions) {
    this.#root = root;
    this.#record = record;
    this.#options = options;
    this.#filesystem = record.filesystem ?? 'xfs';
    this.#baseSize = options.baseSize || BASE_SIZE;
    this.#records = new DeviceRecords(root);
  }

  sourceOf(id: string): string {
    return `/dev/mapper/${this.#nameOf(id)}`;
  }

  list(): Promise<string[]> {
    return this.#records.list();
  }

  async has(id: string): Promise<boolean> {
    using _turn = await lockPool(this.#root);
    return await this.#activate(id).then(
      () => true,
      (error) => (error instanceof OvermountError && error.code === 'DAMAGED' ? false : Promise.reject(error)),
    );
  }

  /** The blocks that it shares with others count in full. */
  async usage(id: string): Promise<number> {
    if (!(await this.has(id))) return 0;
    const status = await this.#dmsetup('look at a device', 'status', this.#nameOf(id)).catch(
      ifSaid(NO_SUCH_DEVICE, ''),
    );
    return (Number(status.split(' ')[3]) || 0) * SECTOR;
  }

  templateFor(size: number): string | undefined {
    if (size && size !== this.#baseSize) return undefined;
    return hexOf(digestOf(JSON.stringify([this.#baseSize, this.#options.mkfsArgs ?? []]))).slice(0, 16);
  }

  async create(id: string, size: number): Promise<void> {
    findProgram(`mkfs.${this.#filesystem}`);
    using _turn = await lockPool(this.#root);
    await this.#add(id, size || this.#baseSize);
    await this.#activate(id);
    const formatting = formatDevice(this.#root, this.sourceOf(id), this.#filesystem, this.#options.mkfsArgs ?? []);
    await formatting.finally(() => this.refuseIfFull());
  }

  /** Returns false if `size` is smaller than the origin, since a filesystem cannot shrink. */
  async clone(id: string, origin: string, size: number | undefined): Promise<boolean> {
    using _turn = await lockPool(this.#root);
    const from = await this.#records.find(origin);
    if (!from) throw lostVolume(this.sourceOf(origin));
    const wanted = size === undefined ? from.size : wholePages(size || Math.max(from.size, this.#baseSize));
    if (wanted < from.size) return false;
    await this.#add(id, wanted, { id: origin, number: from.number });
    if (wanted === from.size) return true;
    await this.#activate(id);
    await growFilesystem(this.#root, this.sourceOf(id), this.#filesystem).finally(() => this.refuseIfFull());
    return true;
  }

  async destroy(id: string): Promise<boolean> {
    using _turn = await lockPool(this.#root);
    const { deferredRemoval = true, deferredDeletion = deferredRemoval } = this.#options;
    const { name: pool } = await requirePool(this.#record.name);
    for (const delay of BUSY_DELAYS_MS) {
      await setTimeout(delay);
      if ((await this.#deactivate(id)) && (await this.#delete(pool, id))) return true;
    }
    if (deferredRemoval) await this.#deactivate(id, '--deferred');
    if (!deferredDeletion) throw this.#inUse(id, 'cannot be deleted, since it is still open; run gc when that ends');
    await this.#records.mark(id, 'deferred');
    return false;
  }

  async attach<T>(id: string, access: Access, mount: (what: Mountable, readOnly: boolean) => Promise<T>): Promise<T> {
    using _turn = await lockPool(this.#root);
    await this.#activate(id);
    if (this.#records.isMarked(id, 'lent')) await this.#refuseIfHandedOut(id);
    // A writable mount itself writes, and so needs free space, unless the filesystem is mounted already.
    const pool = access === 'sealed' ? undefined : await requirePool(this.#record.name);
    const isFull = pool?.isFull === true && (await openCount(this.#nameOf(id))) === 0;
    if (pool && isFull && access === 'write') requireFreeSpace(pool);
    const mounted = await mount(mountableOf(this.sourceOf(id), this.#filesystem), access === 'sealed' || isFull);
    const [retries, device] = [this.#options.xfsNospaceMaxRetries, findActive(this.#nameOf(id))];
    if (retries && device && this.#filesystem === 'xfs') await limitXfsRetries(device.kernelName, retries);
    return mounted;
  }

  async refuseIfFull(): Promise<void> {
    requireFreeSpace(await requirePool(this.#record.name));
  }

  async isOpen(id: string): Promise<boolean> {
    return (await openCount(this.#nameOf(id))) > 0;
  }

  /** Gives the path of a device that someone else is to open. */
  async handOut(id: string): Promise<string> {
    using _turn = await lockPool(this.#root);
    await this.#activate(id);
    await this.#records.mark(id, 'lent');
    return this.sourceOf(id);
  }

  /** Takes the devices that are not open out of /dev/mapper, so that the pool can be deactivated. */
  async deactivateIdle(): Promise<void> {
    using _turn = await lockPool(this.#root);
    for (const id of await this.list()) await this.#deactivate(id);
  }

  async #add(id: string, size: number, origin?: { id: string; number: number }): Promise<void> {
    const pool = await this.#poolWithSpace();
    await mkdir(this.#records.folder, { recursive: true, mode: 0o700 });
    const frozen = origin && findActive(this.#nameOf(origin.id)) ? this.#nameOf(origin.id) : '';
    for (let isTaken = true; isTaken; ) {
      const number = randomInt(...NUMBERS);
      const message = origin ? `create_snap ${number} ${origin.number}` : `create_thin ${number}`;
      const entry = formatEntry({ number, size: wholePages(size) });
      const words = [findProgram('dmsetup'), pool, message, `${number}`, entry, this.#records.pathOf(id), frozen];
      const adding = runInOrder(this.#root, 'make a thin device', 'sh', ['-c', ADD_DEVICE, 'sh', ...words]);
      isTaken = await adding.then(() => false, ifSaid(/File exists/, true));
    }
    await this.#records.sync(id);
  }

  /** Finishes any deferred deletions, since no daemon does, and then checks the pool's free space. */
  async #poolWithSpace(): Promise<string> {
    let pool = await requirePool(this.#record.name);
    for (const id of await this.#records.list('deferred'))
      if (!findActive(this.#nameOf(id)) && (await this.#delete(pool.name, id))) pool = await requirePool(pool.name);
    requireFreeSpace(pool, this.#options.minFreeSpace ?? MIN_FREE_PERCENT);
    return pool.name;
  }

  async #activate(id: string): Promise<void> {
    const name = this.#nameOf(id);
    const [active, device] = [findActive(name), await this.#records.find(id)];
    if (!device) throw lostVolume(this.sourceOf(id));
    if (active?.suspended) await this.#dmsetup('resume a device', 'resume', name);
    if (!active) {
      const pool = findActive((await requirePool(this.#record.name)).name)?.number;
      const table = `0 ${device.size / SECTOR} thin ${pool} ${device.number}`;
      const creating = this.#dmsetup('activate a device', 'create', name, '--table', table);
      // The dmsetup of a killed process may still be activating the same device.
      const outcome = await creating.catch(ifSaid(BUSY, '')).catch(ifSaid(NO_SUCH_NUMBER, undefined));
      if (outcome === undefined) throw lostVolume(this.sourceOf(id));
    }
    // Where udev does not run, the node is missing, or is an old one whose number may now be another device's.
    const node = await ifExists(stat(this.sourceOf(id), { bigint: true }));
    if (node && deviceNumberOf(node.rdev) === findActive(name)?.number) return;
    await rm(this.sourceOf(id), { force: true });
    await this.#dmsetup('make a device node', 'mknodes', name);
  }

  /** False if it is open. */
  async #deactivate(id: string, ...flags: string[]): Promise<boolean> {
    const [name, path] = [this.#nameOf(id), this.sourceOf(id)];
    const removing = findActive(name) && this.#dmsetup('deactivate a device', 'remove', ...flags, name);
    if ((await removing?.catch(ifSaid(NO_SUCH_DEVICE, '')).catch(ifSaid(BUSY, false))) === false) return false;
    // udev removes its own symlink. A node of ours would lead to the next device that gets its number.
    if ((await ifExists(lstat(path)))?.isBlockDevice()) await rm(path, { force: true });
    return true;
  }

  /** False if it is active. */
  async #delete(pool: string, id: string): Promise<boolean> {
    const device = await this.#records.find(id);
    const deleting = device && this.#dmsetup('delete a thin device', 'message', pool, '0', `delete ${device.number}`);
    if ((await deleting?.catch(ifSaid(NO_SUCH_NUMBER, '')).catch(ifSaid(BUSY, false))) === false) return false;
    await this.#records.forget(id);
    return true;
  }

  /** Two kernels that mount one filesystem ruin it. A mount here holds its device exclusively, and a guest's does not. */
  async #refuseIfHandedOut(id: string): Promise<void> {
    for (const delay of BUSY_DELAYS_MS) {
      await setTimeout(delay);
      if (!(await this.isOpen(id))) return;
      try {
        await (await open(this.sourceOf(id), constants.O_RDONLY | constants.O_EXCL)).close();
      } catch (error) {
        if (systemCode(error) === 'EBUSY') return;
        throw error;
      }
    }
    throw this.#inUse(id, 'is open in another program, such as a virtual machine; stop that first');
  }

  #inUse(id: string, problem: string): OvermountError {
    const source = this.sourceOf(id);
    return new OvermountError('IN_USE', `the device ${quote(source)} ${problem}`, { source });
  }

  #nameOf(id: string): string {
    return volumeName(this.#record, id);
  }

  #dmsetup(what: string, ...args: string[]): Promise<string> {
    return runInOrder(this.#root, what, 'dmsetup', args);
  }
}

const wholePages = (size: number): number => Math.max(PAGE, size - (size % PAGE));
