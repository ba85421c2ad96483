// The portable executor: the operations of a `Batch`, run through node:fs one at a time, as they are given.
//
// Its safety rests on three rules, none of which compares names, so no filesystem's way of folding them can get round
// it. A directory is used only after `PathResolver.locate` has seen that no name on the way to it is a symlink. A name is
// made only while it is free. And no call is used that would follow a symlink in last place.
import { closeSync, ftruncateSync, mkdirSync, openSync, unlinkSync, writeSync } from 'node:fs';
import { normalizeError, OvermountError, systemCode } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { Pacer } from '../../common/pacer.js';
import { quote } from '../../common/text.js';
import { inspect, joinPath, type Place } from '../files/directory.js';
import type { FileType } from '../files/file-metadata.js';
import type { Attributes, Operations, Refusal, Replace, Spot } from '../io/batch.js';
import { readUmask } from '../process/process.js';
import { setAttributes } from './attributes.js';
import { IS_WINDOWS, lookAt, systemError } from './host.js';
import { LeftOutError } from './left-out.js';
import { checkSymlinkTarget, makeHardLink, makeSymlink, type NewLink } from './links.js';
import { beneath, checkNewName, isSingleName, resolverOf } from './path-resolver.js';
import { locate } from './portable-directory.js';
import { removeDeep, removeShallow } from './removing.js';

interface OpenFile extends Spot {
  fd: number;
  attributes: Attributes;
  /** Where its data may end before it does. */
  sparseSize: number | undefined;
}

/** What cannot be made throws a `LeftOutError` at once. Any other failure is kept for `relieve` and `settle`. */
export class DirectBatch implements Operations {
  onRefusal: (refusal: Refusal) => void = () => {};
  readonly #replace: Replace;
  readonly #pacer = new Pacer();
  /** The bits that a new file does not get from `open`. */
  readonly #masked = readUmask() | 0o7000;
  #file: OpenFile | undefined;
  #failure: unknown;
  /** On Windows, the symlinks that were made for a file, whose targets may yet turn out to be directories. */
  readonly #fileLinks: (Spot & { attributes: Attributes })[] = [];

  constructor(replace: Replace = 'nothing') {
    this.#replace = replace;
  }

  /** A directory that is already there is kept, since another extraction may be filling it. */
  mkdir(place: Place, name: string, mode: number): void {
    this.#run(place, name, () => {
      const isKept = (): boolean => this.#replace !== 'nothing' && inspect(place, name)?.type === 'directory';
      this.#create(place, name, 'mkdir', ({ location }) => mkdirSync(location, mode), isKept);
    });
  }

  beginFile(place: Place, name: string, attributes: Attributes, size: number, sparse: boolean): void {
    this.#run(place, name, () => {
      const { uid = -1, gid = -1, mode = 0o666 } = attributes;
      // A file that will change hands is private until it has.
      const initial = uid === -1 && gid === -1 ? mode & 0o777 : 0o600;
      const fd = this.#create(place, name, 'open', ({ location }) => openSync(location, 'wx', initial)) as number;
      const rest = initial === mode && !(mode & this.#masked) ? { ...attributes, mode: undefined } : attributes;
      this.#file = { place, name, fd, attributes: rest, sparseSize: sparse ? size : undefined };
    });
  }

  write(data: Uint8Array, offset: number): void {
    const file = this.#file;
    if (!file) return;
    this.#run(file.place, file.name, () => {
      for (let at = 0; at < data.length; ) at += writeSync(file.fd, data, at, data.length - at, offset + at);
    });
  }

  endFile(): void {
    const file = this.#file;
    if (!file) return;
    this.#run(file.place, file.name, () => {
      if (file.sparseSize !== undefined) ftruncateSync(file.fd, file.sparseSize);
      this.#setAttributes(file.fd, joinPath(file.place.path, file.name), file.attributes);
      this.#close();
    });
  }

  abandonFile(): void {
    const file = this.#file;
    this.#close();
    if (file) this.remove(file.place, file.name);
  }

  symlink(place: Place, name: string, attributes: Attributes, target: string): void {
    this.#run(place, name, () => {
      checkSymlinkTarget(target, joinPath(place.path, name));
      this.#create(place, name, 'symlink', (free) => {
        if (makeSymlink(target, free) === 'file' && IS_WINDOWS) this.#fileLinks.push({ place, name, attributes });
        this.#setAttributes(free.location, free.path, attributes, true);
      });
    });
  }

  node(place: Place, name: string, _attributes: Attributes, type: FileType): void {
    throw new LeftOutError(type === 'fifo' ? type : 'device', joinPath(place.path, name), `Node cannot make a ${type}`);
  }

  link(from: Spot, { place, name }: Spot): void {
    this.#run(place, name, () => {
      // Found again for the second attempt, since making room may have removed a directory.
      const existing = () => fsPath(beneath(locate(from.place), from.name));
      this.#create(place, name, 'link', (free) => makeHardLink(existing(), free));
      if (IS_WINDOWS && inspect(place, name)?.linkTarget) this.#fileLinks.push({ place, name, attributes: {} });
    });
  }

  remove(place: Place, name: string): void {
    if (isSingleName(name)) this.#run(place, name, () => removeDeep(beneath(locate(place), name)));
  }

  adjust(place: Place, attributes: Attributes): void {
    this.#run(place, '', () => this.#setAttributes(fsPath(locate(place)), place.path, attributes));
  }

  get congested(): boolean {
    return this.#failure !== undefined || this.#pacer.due;
  }

  async relieve(): Promise<void> {
    if (this.#failure !== undefined) throw this.#failure;
    if (this.#pacer.due) await this.#pacer.pause();
  }

  async settle(): Promise<void> {
    for (const link of this.#fileLinks.splice(0)) {
      this.#run(link.place, link.name, () => this.#retype(link, link.attributes));
      await this.relieve();
    }
    await this.relieve();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#close();
  }

  #close(): void {
    const file = this.#file;
    this.#file = undefined;
    if (file) closeSync(file.fd);
  }

  #run(place: Place, name: string, operation: () => void): void {
    if (this.#failure !== undefined) return;
    try {
      operation();
    } catch (error) {
      if (error instanceof LeftOutError) throw error;
      this.#failure = normalizeError(error, joinPath(place.path, name) || '.');
    }
  }

  /** Makes a name with `make`, which fails where it is taken. Nothing is written through an old name. */
  #create<T>(place: Place, name: string, call: string, make: (free: NewLink) => T, isKept?: () => boolean) {
    const path = joinPath(place.path, name);
    checkNewName(name, path);
    const location = beneath(locate(place), name);
    const free = { root: place.root, path, location: fsPath(location) };
    try {
      // On Windows even an exclusive creation follows a symlink that leads nowhere.
      if (!(IS_WINDOWS && lookAt(free.location))) return make(free);
    } catch (error) {
      const code = error instanceof OvermountError ? undefined : systemCode(error);
      const isRefused = code === 'EILSEQ' || code === 'EINVAL' || (code === 'ENOENT' && call !== 'link');
      if (isRefused && lookAt(fsPath(locate(place))))
        throw new LeftOutError('name', path, 'this filesystem does not allow that name');
      if (code !== 'EEXIST') throw error;
    }
    if (isKept?.()) return undefined;
    if (this.#replace === 'nothing') throw systemError(call, 'EEXIST', path);
    if (this.#replace === 'non-directory' && lookAt(free.location)?.isDirectory())
      throw systemError('unlink', 'EISDIR', path);
    if (this.#replace === 'anything') removeDeep(location);
    else if (!removeShallow(location)) throw systemError('rmdir', 'ENOTEMPTY', path);
    return make(free);
  }

  #setAttributes(target: Parameters<typeof setAttributes>[0], path: string, attributes: Attributes, isLink = false) {
    for (const name of attributes.xattrs?.keys() ?? []) {
      const problem = `cannot set the xattr ${quote(name)}: the portable executor sets none`;
      if (!attributes.tolerant) throw new OvermountError('UNSUPPORTED', problem, { operation: 'setxattr', path });
      this.onRefusal({ path, kind: 'xattr', name });
    }
    setAttributes(target, attributes, (kind) => this.onRefusal({ path, kind }), isLink);
  }

  #retype({ place, name }: Spot, attributes: Attributes): void {
    const path = joinPath(place.path, name);
    // A later entry may have replaced the link, or a directory above it.
    const target = lookUp(place, name);
    if (!target || !resolverOf(place.root).leadsToDirectory(path, target)) return;
    const location = fsPath(beneath(locate(place), name));
    unlinkSync(location);
    makeSymlink(target, { root: place.root, path, location });
    this.#setAttributes(location, path, { mtimeNs: attributes.mtimeNs }, true);
  }
}

function lookUp(place: Place, name: string): string | undefined {
  try {
    return inspect(place, name)?.linkTarget;
  } catch {
    return undefined;
  }
}
