// The trees that a step reads: the context, a stage, an image or a download. None of them needs a mount.
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import type { Folder, Node } from '../../archive/view/view.js';
import { viewOf } from '../../archive/view/view.js';
import type { TaskContext } from '../../drivers/index.js';
import type { ResolvedLayer, Store } from '../../store/internal.js';
import { openDirectory } from '../../sys/executor.js';
import type { Spot } from '../../sys/io/batch.js';

export interface OpenTree extends Disposable {
  root: Node;
  /** For messages. */
  label: string;
  /** A directory of this machine, whose owners mean nothing in an image. Undefined for a stage or an image. */
  host?: HostDirectory;
}

export interface HostDirectory {
  path: string;
  exclude: readonly string[];
  /** A time before any of its files was looked at. Undefined if it is temporary, and so not worth remembering. */
  openedAt: number | undefined;
  /** True for an unpacked archive, whose owners are copied as they are. */
  keepsOwners?: boolean;
}

export interface SourceTree {
  /** Equal only where its files are. Undefined if only their content can tell. */
  identity: string | undefined;
  /** Where its files are those of a sealed layer. */
  layer?: ResolvedLayer | undefined;
  open(): Promise<OpenTree>;
}

/** A URL or a git repository. Each method asks the server only for what it does not know yet. */
export interface RemoteSource {
  /** Equal only where the files would be. Undefined if only fetching them can tell. */
  version(): Promise<string | undefined>;
  fetch(): Promise<SourceTree>;
  /** When it was last changed, in seconds since 1970, if that is known. */
  modified(): Promise<number | undefined>;
}

const NOTHING: Folder = { lookup: () => undefined, list: async () => [], sameAs: (other) => other === NOTHING };

/** An empty directory that lies on no disk. */
export function directoryNode(more: Partial<Node> = {}): Node {
  const identity = { name: '', type: 'directory', nlink: 1, allocated: 0, inode: '', spot: {} as Spot } as const;
  return { ...IMPLIED_DIRECTORY, ...identity, folder: NOTHING, ...more };
}

/** The same directory of this machine, read with other settings. */
export function withHostSettings(
  tree: SourceTree,
  change: (host: HostDirectory) => Partial<HostDirectory>,
): SourceTree {
  async function open(): Promise<OpenTree> {
    const opened = await tree.open();
    return { ...opened, host: opened.host && { ...opened.host, ...change(opened.host) } };
  }
  return { identity: undefined, open };
}

/** Without `exclude`, it is a temporary directory of ours. */
export function directoryTree(path: string, label: string, exclude?: readonly string[]): SourceTree {
  async function open(): Promise<OpenTree> {
    const host = { path, exclude: exclude ?? [], openedAt: exclude && Date.now() };
    const handle = openDirectory(path);
    return { root: viewOf([handle]), label, host, [Symbol.dispose]: () => handle[Symbol.dispose]() };
  }
  return { identity: undefined, open };
}

/** The caller keeps `top` leased. */
export function layerTree(store: Store, top: ResolvedLayer | undefined, label: string, task: TaskContext): SourceTree {
  async function open(): Promise<OpenTree> {
    const viewer = store.driver.viewer(task);
    const close = (): void => viewer[Symbol.dispose]();
    try {
      return { root: top ? await viewer.view(top) : directoryNode(), label, [Symbol.dispose]: close };
    } catch (error) {
      close();
      throw error;
    }
  }
  return { identity: top ? top.record.id : 'scratch', layer: top, open };
}
