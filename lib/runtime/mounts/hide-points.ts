// A tree as it will be once its mount points are gone. Commands may start and end while it is read.

import { existsSync } from 'node:fs';
import type { Folder, Node } from '../../archive/view/view.js';
import { joinPath } from '../../sys/files/directory.js';
import type { Entries, PointRecords } from './point-records.js';

/** Runs `look` at a moment when no point is being made or removed. */
type WithRecordsLocked = <T>(look: (entries: Entries) => Promise<T>) => Promise<T>;

function lockerOf(pointRecords: PointRecords, signal: AbortSignal | undefined): WithRecordsLocked {
  return async (look) => {
    if (!existsSync(pointRecords.directory)) {
      const seen = await look({ points: [], times: [] });
      if (!existsSync(pointRecords.directory)) return seen;
    }
    using _turn = await pointRecords.lock({ shared: true, signal });
    return await look(pointRecords.read());
  };
}

async function isOnlyPoint(node: Node, path: string, entries: Entries): Promise<boolean> {
  const point = entries.points.find((each) => each.path === path);
  if (!point) return false;
  if (point.isFile || !node.folder) return point.isFile && node.type === 'file' && node.size === 0;
  for (const child of await node.folder.list())
    if (!(await isOnlyPoint(child, joinPath(path, child.name), entries))) return false;
  return true;
}

function cover(node: Node, path: string, { times }: Entries, withRecordsLocked: WithRecordsLocked): Node {
  if (!node.folder) return node;
  const mtimeNs = BigInt(times.find(([directory]) => directory === path)?.[1] ?? node.mtimeNs);
  return { ...node, mtimeNs, folder: new CoveredFolder(node.folder, path, withRecordsLocked) };
}

class CoveredFolder implements Folder {
  readonly #inner: Folder;
  readonly #path: string;
  readonly #withRecordsLocked: WithRecordsLocked;

  constructor(inner: Folder, path: string, withRecordsLocked: WithRecordsLocked) {
    this.#inner = inner;
    this.#path = path;
    this.#withRecordsLocked = withRecordsLocked;
  }

  /** This cannot wait for the records, so a point is still found by its name. */
  lookup(name: string): Node | undefined {
    const node = this.#inner.lookup(name);
    return node && cover(node, joinPath(this.#path, name), { points: [], times: [] }, this.#withRecordsLocked);
  }

  list(): Promise<Node[]> {
    return this.#withRecordsLocked(async (entries) => {
      const shown: Node[] = [];
      for (const node of await this.#inner.list()) {
        const path = joinPath(this.#path, node.name);
        if (entries.points.length > 0 && (await isOnlyPoint(node, path, entries))) continue;
        shown.push(cover(node, path, entries, this.#withRecordsLocked));
      }
      return shown;
    });
  }

  sameAs(other: Folder): boolean {
    return this.#inner.sameAs(other instanceof CoveredFolder ? other.#inner : other);
  }
}

/** Listings leave out each point that is still empty. */
export function hidePoints(
  view: () => Promise<Node>,
  pointRecords: PointRecords,
  signal: AbortSignal | undefined,
): Promise<Node> {
  const withRecordsLocked = lockerOf(pointRecords, signal);
  return withRecordsLocked(async (entries) => cover(await view(), '', entries, withRecordsLocked));
}
