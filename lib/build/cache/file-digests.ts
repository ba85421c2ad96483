// The digests of the files that steps read. A context's are remembered from build to build, so that a file is not
// read again while its inode, size and times stay the same.
import { createHash, type Hash } from 'node:crypto';
import { realpath } from 'node:fs/promises';
import { packItems } from '../../archive/pack/packer.js';
import type { Node } from '../../archive/view/view.js';
import type { Found } from '../../archive/view/walk.js';
import { digestOf, hexOf } from '../../common/digest.js';
import { NO_LIMITS } from '../../common/limits.js';
import { type Chunks, drain } from '../../common/source.js';
import { readNotes, STAMPS, type Store, writeNotes } from '../../store/internal.js';
import type { Entry } from '../../tar/entry.js';
import { TarParser } from '../../tar/parser.js';
import type { Part } from '../sources/parts.js';
import type { HostDirectory } from '../sources/source-tree.js';

/** Digests, by the stamps of their files. */
interface Stamps {
  path: string;
  old: Record<string, unknown>;
  /** The stamps of the files that this build has looked at. */
  met: Map<string, string>;
  hasChanged: boolean;
}

/** How many stamps that a build has not met are kept for the context's other builds, beyond as many as it has met. */
const SPARE_STAMPS = 20_000;

/** No program can set a file's ctime, so an edit that puts the old size and mtime back still shows. */
const stampOf = ({ inode, size, mtimeNs, ctimeMs }: Node): string =>
  `${Buffer.from(inode, 'latin1').toString('base64')}${size} ${mtimeNs} ${ctimeMs}`;

/**
 * Whether any later edit must change the stamp. One within the same tick of the filesystem's clock would not, so a
 * file that changed just before it was looked at is not remembered. A clock without fractions may count in twos.
 */
function isSettled({ ctimeMs }: Node, { openedAt }: HostDirectory): boolean {
  return ctimeMs !== undefined && openedAt !== undefined && ctimeMs < openedAt - (ctimeMs % 1000 === 0 ? 3000 : 100);
}

function remember(stamps: Stamps, stamp: string, digest: string): void {
  stamps.hasChanged ||= stamps.old[stamp] !== digest;
  stamps.met.set(stamp, digest);
}

const hasBody = ({ type, size }: Node): boolean => type === 'file' && size > 0;

/** An object that identifies a file's content, and that copies of its node share. The files of one tar share `spot`. */
const bodyOf = ({ packed, spot }: Node): object => packed ?? spot;

/** A sparse file is read without its holes, so where they lie counts too. */
const hashFor = (extents: Entry['extents']): Hash => createHash('sha256').update(JSON.stringify(extents ?? null));

export class FileDigests {
  readonly #store: Store;
  readonly #signal: AbortSignal;
  readonly #known = new WeakMap<object, string>();
  readonly #stamps = new Map<string, Promise<Stamps>>();

  constructor(store: Store, signal: AbortSignal) {
    this.#store = store;
    this.#signal = signal;
  }

  /** Returns a file's digest, once `learn` or a tap has seen it. Undefined for a file with no content. */
  of(node: Node): string | undefined {
    return hasBody(node) ? this.#known.get(bodyOf(node)) : undefined;
  }

  /** Finds the digests of these files. Reads only those that were neither tapped nor remembered from an earlier build. */
  async learn(parts: readonly Part[]): Promise<void> {
    for (const tree of new Set(parts.map((part) => part.tree))) {
      const { host } = tree;
      const nodes = parts.flatMap((part) =>
        part.tree === tree ? part.files.map(({ node }) => node).filter(hasBody) : [],
      );
      const stamps = host?.openedAt === undefined ? undefined : await this.#stampsOf(host.path);
      const marks = stamps ? nodes.map(stampOf) : [];
      const unread = nodes.filter(
        (node, at) => !this.#known.has(bodyOf(node)) && !this.#recall(node, stamps?.old[marks[at] as string]),
      );
      const files = unread.map((node, at) => ({ path: `${at}`, node }));
      if (files.length > 0) await drain(this.tap(packItems(files), files), this.#signal);
      for (const [at, stamp] of marks.entries()) {
        const node = nodes[at] as Node;
        if (stamps && host && isSettled(node, host)) remember(stamps, stamp, this.of(node) as string);
      }
    }
  }

  /** Passes on the tar of these files, and learns from it what they really held. */
  async *tap(tar: Chunks, files: readonly Found[]): Chunks {
    const nodes = new Map(files.flatMap(({ path, node }) => (hasBody(node) ? [[path, node]] : [])));
    const parser = new TarParser(NO_LIMITS, undefined, false);
    let current: { node: Node; hash: Hash } | undefined;
    for await (const chunk of tar) {
      parser.feed(chunk);
      for (let event = parser.next(); event !== 'hungry' && event !== 'done'; event = parser.next()) {
        if (event === 'data') current?.hash.update(parser.data);
        else if (event === 'end' && current) this.#known.set(bodyOf(current.node), current.hash.digest('base64'));
        else if (event !== 'end') {
          const { path, type, linkTarget, extents } = parser.entry;
          const [node, first] = [nodes.get(path), type === 'hardlink' ? nodes.get(linkTarget) : undefined];
          if (node && first) this.#known.set(bodyOf(node), this.of(first) as string);
          current = node && !first ? { node, hash: hashFor(extents) } : undefined;
        }
        if (event === 'end') current = undefined;
      }
      yield chunk;
    }
  }

  /** The same for the bytes of one file. */
  async *tapFile(content: Chunks, node: Node): Chunks {
    const hash = hashFor(undefined);
    for await (const chunk of content) {
      hash.update(chunk);
      yield chunk;
    }
    this.#known.set(bodyOf(node), hash.digest('base64'));
  }

  async save(): Promise<void> {
    for (const { path, old, met, hasChanged } of await Promise.all(this.#stamps.values())) {
      if (!hasChanged) continue;
      const others = Object.entries(old).filter(([stamp]) => !met.has(stamp));
      await writeNotes(this.#store, path, Object.fromEntries([...met, ...others.slice(0, met.size + SPARE_STAMPS)]));
    }
  }

  #recall(node: Node, digest: unknown): boolean {
    if (typeof digest === 'string') this.#known.set(bodyOf(node), digest);
    return typeof digest === 'string';
  }

  #stampsOf(directory: string): Promise<Stamps> {
    const read = async (): Promise<Stamps> => {
      const path = `${STAMPS}/${hexOf(digestOf(await realpath(directory)))}`;
      return { path, old: await readNotes(this.#store, path), met: new Map(), hasChanged: false };
    };
    if (!this.#stamps.has(directory)) this.#stamps.set(directory, read());
    return this.#stamps.get(directory) as Promise<Stamps>;
  }
}
