// Queues primitive operations and runs them on the addon's threads, about a megabyte at a time.
// native/batch/batch.h decodes what this writes.
import { availableParallelism } from 'node:os';
import { basename, dirname, resolve } from 'node:path';
import { isNotExist, OvermountError } from '../../common/errors.js';
import { decodeName } from '../../common/text.js';
import { addon, type Box, fromNative, type NativeError } from '../addon.js';
import type { Place } from '../files/directory.js';
import { type FileType, NO_XATTRS, splitTime, TYPE_BITS, type Xattrs } from '../files/file-metadata.js';
import { Handle } from '../files/handle.js';
import { boxOf, NativeDirectory } from '../files/native-directory.js';
import { WireWriter } from '../wire.js';

const Verb = {
  place: 0,
  mkdir: 1,
  file: 2,
  open: 3,
  write: 4,
  close: 5,
  symlink: 6,
  node: 7,
  link: 8,
  rename: 9,
  copy: 10,
  remove: 11,
  adjust: 12,
} as const;
const Order = { any: 0, first: 1, alone: 2 } as const;
const REPLACE = { nothing: 0, 'non-directory': 1, shallow: 2, anything: 3 } as const;

/** What may be removed when a name is taken. `shallow` is anything but a directory that has contents. */
export type Replace = keyof typeof REPLACE;

/** What is left undefined is left alone. The access time is set with the modification time. */
export interface Attributes {
  uid?: number | undefined;
  gid?: number | undefined;
  mode?: number | undefined;
  mtimeNs?: bigint | undefined;
  xattrs?: Xattrs;
  /** Remove the xattrs that the file has or has inherited. */
  clearXattrs?: boolean;
  /** Report an xattr that cannot be set, instead of failing. */
  tolerant?: boolean;
}

/** A name in a directory. */
export interface Spot {
  place: Place;
  name: string;
}

/** An attribute that could not be set on a file. */
export interface Refusal {
  path: string;
  kind: 'xattr' | 'mode' | 'time';
  /** The xattr's name. */
  name?: string;
}

/** What an extraction asks of its executor. `Batch` says what each means. */
export type Operations = Omit<Batch, 'transfer'>;

interface NewFile extends Spot {
  size: number;
  attributes: Attributes;
}

const BATCH_BYTES = 2 ** 20;
const WHOLE_FILE_BYTES = 2 ** 18;
const MAX_IN_FLIGHT = 4;
const MAX_THREADS = 8;
const NOTHING: Attributes = {};

/**
 * A directory is made before anything queued after it. Links, renames and removals wait for all that came before,
 * and hold up all that follows. Other operations run side by side, so the caller must not give two the same name.
 */
export class Batch implements AsyncDisposable {
  onRefusal: (refusal: Refusal) => void = () => {};
  readonly #replace: number;
  readonly #executor = addon.createExecutor(Math.min(availableParallelism(), MAX_THREADS));
  #out = new WireWriter(2 ** 12);
  readonly #spare: WireWriter[] = [];
  readonly #places = new Map<Place, number>();
  #roots: Box<'file'>[] = [];
  readonly #inFlight: Promise<void>[] = [];
  readonly #refusals: NativeError[][] = [];
  #failure: unknown;
  /** Where the body of a small file goes in the batch. */
  #bodyAt = 0;
  /** Where the operation of a small file begins, until its body is complete. */
  #openAt = -1;
  #large: NewFile | undefined;

  constructor(replace: Replace = 'nothing') {
    this.#replace = REPLACE[replace];
  }

  mkdir(place: Place, name: string, mode: number): void {
    this.#begin(Verb.mkdir, Order.first, place, name, { mode });
  }

  /** Follow with `write` for each piece of the body, then `endFile`, and nothing else in between. */
  beginFile(place: Place, name: string, attributes: Attributes, size: number, sparse: boolean): void {
    if (size > WHOLE_FILE_BYTES || sparse) {
      this.#large = { place, name, size, attributes };
      this.#begin(Verb.open, Order.first, place, name, attributes);
    } else {
      this.#openAt = this.#begin(Verb.file, Order.any, place, name, attributes);
      this.#bodyAt = this.#out.blank(size);
    }
  }

  /** Copies `data`, so the caller may reuse it at once. */
  write(data: Uint8Array, offset: number): void {
    if (this.#large) {
      this.#begin(Verb.write, Order.first, this.#large.place, this.#large.name, NOTHING);
      this.#out.i64(offset);
      this.#out.bytes(data);
    } else {
      this.#out.buffer.set(data, this.#bodyAt + offset);
    }
  }

  /** Cancels the current file, if its body is incomplete. */
  abandonFile(): void {
    if (this.#openAt >= 0) this.#out.length = this.#openAt;
    const large = this.#large;
    this.endFile();
    if (large) this.remove(large.place, large.name);
  }

  endFile(): void {
    this.#openAt = -1;
    if (!this.#large) return;
    const { place, name, size, attributes } = this.#large;
    this.#large = undefined;
    this.#begin(Verb.close, Order.first, place, name, attributes);
    this.#out.i64(size);
  }

  symlink(place: Place, name: string, attributes: Attributes, target: string): void {
    this.#begin(Verb.symlink, Order.any, place, name, attributes);
    this.#out.name(target);
  }

  node(place: Place, name: string, attributes: Attributes, type: FileType, major: number, minor: number): void {
    this.#begin(Verb.node, Order.any, place, name, attributes);
    this.#out.u32(TYPE_BITS[type]);
    this.#out.u32(major);
    this.#out.u32(minor);
  }

  /** Hard-links, renames or copies `from` to `to`. A copy keeps holes, and its source must be settled. */
  transfer(verb: 'link' | 'rename' | 'copy', from: Spot, to: Spot, attributes = NOTHING): void {
    this.#begin(Verb[verb], verb === 'copy' ? Order.any : Order.alone, to.place, to.name, attributes, from.place);
    this.#out.name(from.name);
  }

  link(from: Spot, to: Spot): void {
    this.transfer('link', from, to);
  }

  /** Removes a name and all beneath it, if it exists. A mount point is an error, and is not entered. */
  remove(place: Place, name: string): void {
    this.#begin(Verb.remove, Order.alone, place, name, NOTHING);
  }

  /** Sets a directory's own attributes, in the order of the calls. Its contents must be settled. */
  adjust(place: Place, attributes: Attributes): void {
    this.#begin(Verb.adjust, Order.first, place, '.', attributes);
  }

  /** Whether the caller should await `relieve` before it queues more. */
  get congested(): boolean {
    return this.#inFlight.length >= MAX_IN_FLIGHT || this.#failure !== undefined;
  }

  /** Waits until there is room for another batch. */
  relieve(): Promise<void> {
    return this.#wait(MAX_IN_FLIGHT - 1);
  }

  /** Runs all that is queued. */
  settle(): Promise<void> {
    this.#submit();
    return this.#wait(0);
  }

  /** Drops what has not started, and waits for the rest, so that nothing is written after this. */
  async [Symbol.asyncDispose](): Promise<void> {
    addon.cancel(this.#executor);
    await Promise.all(this.#inFlight);
    addon.release(this.#executor);
  }

  async #wait(inFlight: number): Promise<void> {
    while (this.#inFlight.length > inFlight) await this.#inFlight.shift();
    if (this.#failure !== undefined) throw this.#failure;
    for (const { rawPath, detail } of this.#refusals.splice(0).flat()) {
      this.onRefusal({ path: decodeName(rawPath), kind: 'xattr', name: detail });
    }
  }

  #submit(): void {
    const out = this.#out;
    if (out.length === 0) return;
    const running = addon.submit(this.#executor, this.#roots, out.written).then(
      (refusals) => {
        this.#refusals.push(refusals);
        out.length = 0;
        this.#spare.push(out);
      },
      (error) => {
        this.#failure ??= fromNative(error);
      },
    );
    this.#inFlight.push(running);
    this.#out = this.#spare.pop() ?? new WireWriter(out.buffer.length);
    this.#places.clear();
    this.#roots = [];
  }

  #declare(place: Place): number {
    let index = this.#places.get(place);
    if (index !== undefined) return index;
    index = this.#places.size;
    this.#places.set(place, index);
    if (!this.#roots.includes(boxOf(place))) this.#roots.push(boxOf(place));
    this.#out.u8(Verb.place);
    this.#out.u32(this.#roots.indexOf(boxOf(place)));
    this.#out.name(place.path);
    return index;
  }

  /** Writes the fields that all operations have, and returns the operation's offset. */
  #begin(verb: number, order: number, place: Place, name: string, attributes: Attributes, from?: Place): number {
    if (this.#out.length >= BATCH_BYTES) this.#submit();
    const index = this.#declare(place);
    const fromIndex = from && this.#declare(from);
    const out = this.#out;
    const start = out.length;
    out.u8(verb);
    out.u8(order);
    out.u8(this.#replace);
    out.u32(index);
    out.name(name);
    writeAttributes(out, attributes);
    if (fromIndex !== undefined) out.u32(fromIndex);
    return start;
  }
}

function writeAttributes(out: WireWriter, attributes: Attributes): void {
  const { uid, gid, mode, mtimeNs, xattrs = NO_XATTRS } = attributes;
  out.u8(
    (uid === undefined && gid === undefined ? 0 : 1) |
      (mode === undefined ? 0 : 2) |
      (mtimeNs === undefined ? 0 : 4) |
      (attributes.clearXattrs ? 8 : 0) |
      (attributes.tolerant ? 16 : 0),
  );
  out.u32(uid ?? -1);
  out.u32(gid ?? -1);
  out.u32(mode ?? 0);
  const { seconds, nanoseconds } = splitTime(mtimeNs ?? 0n);
  out.i64(seconds);
  out.u32(nanoseconds);
  out.u32(xattrs.size);
  if (xattrs.size === 0) return;
  for (const [name, value] of xattrs) {
    out.name(name);
    out.bytes(value);
  }
}

/** Queues a few operations and runs them. */
export async function runBatch(queue: (batch: Batch) => void): Promise<void> {
  await using batch = new Batch();
  queue(batch);
  await batch.settle();
}

/** Like `rm -rf`, but a mount point beneath `path` is an error, and is not entered. */
export async function removeTree(path: string): Promise<void> {
  const absolute = resolve(path);
  if (absolute === '/') throw new OvermountError('UNSAFE_PATH', 'refusing to remove "/"', { path });
  try {
    using root = new NativeDirectory(Handle.directory(dirname(absolute)));
    await runBatch((batch) => batch.remove({ root, path: '' }, basename(absolute)));
  } catch (error) {
    if (!isNotExist(error)) throw error;
  }
}
