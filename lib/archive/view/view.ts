// A read-only tree of files: one directory, or layers stacked as overlayfs would stack them, without a mount.

import { Pacer } from '../../common/pacer.js';
import { compareNames, decodeName } from '../../common/text.js';
import { type Directory, inspect, joinPath, type Place } from '../../sys/files/directory.js';
import { type Extent, type FileInfo, filterXattrs, type Xattrs } from '../../sys/files/file-metadata.js';
import type { Spot } from '../../sys/io/batch.js';
import {
  isFileXattr,
  isLayerXattr,
  isOverlayWhiteout,
  type Markers,
  OPAQUE_MARKER,
  OPAQUE_XATTRS,
  REDIRECT_XATTR,
  WHITEOUT,
} from '../whiteout.js';
import { descend } from './descend.js';

export interface Node extends FileInfo {
  /** Where the file is. Its name there differs from `name` only if its body lies in a tar. */
  spot: Spot;
  /** For a body that lies in a tar: where it starts, and its runs of data if it is sparse. */
  packed?: { start: number; extents: readonly Extent[] | undefined };
  /** For a directory. */
  folder?: Folder;
}

export interface Folder {
  lookup(name: string): Node | undefined;
  /** After the name has changed on disk, so that `lookup` looks again. */
  forget?(name: string): void;
  /** Sorted by name. */
  list(): Promise<Node[]>;
  /** True only if both are certain to hold the same. */
  sameAs(other: Folder): boolean;
}

/** Changes `info` from what one directory of a stack has on disk to what that stands for. */
export type Decode = (info: FileInfo, path: string) => void;

interface Stack {
  /** Top first. */
  roots: readonly Directory[];
  /** Undefined for a plain directory. */
  markers: Markers | undefined;
  decoders: ReadonlyMap<Directory, Decode | undefined> | undefined;
}
type Look = (dir: Place, name: string) => FileInfo | undefined;

export function samePlace(a: Place, b: Place): boolean {
  return a.root === b.root && a.path === b.path;
}

/** Turns `info` itself into a node. */
function toNode(info: FileInfo, place: Place, { markers, decoders }: Stack): Node {
  decoders?.get(place.root)?.(info, joinPath(place.path, info.name));
  const node = info as Node;
  node.xattrs = filterXattrs(info.xattrs, markers ? isLayerXattr : isFileXattr);
  node.spot = { place, name: info.name };
  return node;
}

function isOpaque(xattrs: Xattrs, markers: Markers): boolean {
  const names = markers === 'files' ? Object.values(OPAQUE_XATTRS) : [OPAQUE_XATTRS[markers]];
  return names.some((name) => xattrs.get(name)?.toString() === 'y');
}

class StackFolder implements Folder {
  readonly #stack: Stack;
  /** The directories that merge into this one, top first. */
  readonly #dirs: readonly Place[];
  #found: Map<string, Node | undefined> | undefined;

  constructor(stack: Stack, dirs: readonly Place[]) {
    this.#stack = stack;
    this.#dirs = dirs;
  }

  lookup(name: string): Node | undefined {
    this.#found ??= new Map();
    if (!this.#found.has(name)) this.#found.set(name, this.#merge(name, inspect));
    return this.#found.get(name);
  }

  forget(name: string): void {
    this.#found?.delete(name);
  }

  async list(): Promise<Node[]> {
    const listings: FileInfo[][] = [];
    for (const dir of this.#dirs) listings.push(await dir.root.scan(dir.path));
    const [nodes, pacer] = [[] as Node[], new Pacer()];
    // Most directories are in only one layer, and then nothing needs merging.
    const isLone = listings.length === 1 && this.#stack.markers !== 'files';
    const byName = new Map<Place, Map<string, FileInfo>>(isLone ? [] : this.#dirs.map((dir) => [dir, new Map()]));
    for (const [at, infos] of isLone ? [] : listings.entries()) {
      for (const info of infos) {
        byName.get(this.#dirs[at] as Place)?.set(info.name, info);
        if (pacer.dueSometimes) await pacer.pause();
      }
    }
    let current: FileInfo | undefined;
    const look: Look = isLone ? () => current : (dir, name) => byName.get(dir)?.get(name);
    for (const info of ([] as FileInfo[]).concat(...listings).sort((a, b) => compareNames(a.name, b.name))) {
      if (info.name === current?.name) continue;
      current = info;
      const node = this.#merge(info.name, look);
      if (node) nodes.push(node);
      if (pacer.dueSometimes) await pacer.pause();
    }
    return nodes;
  }

  sameAs(other: Folder): boolean {
    if (!(other instanceof StackFolder) || other.#dirs.length !== this.#dirs.length) return false;
    return other.#dirs.every((dir, index) => samePlace(dir, this.#dirs[index] as Place));
  }

  #merge(name: string, look: Look): Node | undefined {
    const { markers } = this.#stack;
    if (markers === 'files' && name.startsWith(WHITEOUT)) return undefined;
    let node: Node | undefined;
    const dirs: Place[] = [];
    let wanted = name;
    for (const dir of this.#dirs) {
      const info = look(dir, wanted);
      const whitedOut = markers === 'files' && wanted.length < 252 && look(dir, WHITEOUT + wanted) !== undefined;
      if (!info && !whitedOut) continue;
      if (!info || (markers && isOverlayWhiteout(info))) break;
      const { xattrs } = info;
      node ??= toNode(info, dir, this.#stack);
      if (info.type !== 'directory') break;
      const place = { root: dir.root, path: joinPath(dir.path, wanted) };
      dirs.push(place);
      if (!markers || whitedOut || isOpaque(xattrs, markers)) break;
      if (markers === 'files' && inspect(place, OPAQUE_MARKER)) break;
      // A renamed directory says under which name, or which path from the root, the layers below have it.
      const redirect = markers === 'user' ? undefined : xattrs.get(REDIRECT_XATTR);
      if (redirect) wanted = decodeName(redirect);
      if (!wanted.startsWith('/')) continue;
      dirs.push(...this.#dirsBelow(dir.root, wanted));
      break;
    }
    if (node?.type === 'directory') node.folder = new StackFolder(this.#stack, dirs);
    return node;
  }

  #dirsBelow(root: Directory, path: string): readonly Place[] {
    const { roots } = this.#stack;
    const below = roots.slice(roots.indexOf(root) + 1).map((lower) => ({ root: lower, path: '' }));
    const folder = descend<Folder>(new StackFolder(this.#stack, below), path.split('/').filter(Boolean));
    return folder instanceof StackFolder ? folder.#dirs : [];
  }
}

/** The root directory of `roots`, top first, stacked. The caller keeps the handles open while the view is used. */
export function viewOf(
  roots: readonly [Directory, ...Directory[]],
  markers?: Markers,
  decoders?: Stack['decoders'],
): Node & { folder: Folder } {
  const stack = { roots, markers, decoders };
  let dirs = roots.map((root) => ({ root, path: '' }));
  const opaque = markers === 'files' ? dirs.findIndex((dir) => inspect(dir, OPAQUE_MARKER)) : -1;
  if (opaque >= 0) dirs = dirs.slice(0, opaque + 1);
  const top = dirs[0] as Place;
  return { ...toNode(inspect(top, '.') as FileInfo, top, stack), folder: new StackFolder(stack, dirs) };
}
