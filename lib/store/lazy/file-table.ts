// Where a sealed layer's tar has each file's content, by the content's digest. Partial pulls look files up in it.
import { createHash, type Hash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { NO_LIMITS } from '../../common/limits.js';
import { drain } from '../../common/source.js';
import type { TaskContext } from '../../drivers/index.js';
import { cachedCopy, copiesOf } from '../../drivers/index.js';
import { Blocks, dissect, type Visitor } from '../../tar/spans/dissect.js';
import { layerTar } from '../layer-tars.js';
import type { ResolvedLayer } from '../records/records.js';
import type { Store } from '../store.js';

const NAME = 'files';
const FILE = 'table';
/** A SHA-256, and the start and the length in 6 bytes each. */
const ROW = 44;

export interface StoredFile {
  /** In hex. */
  digest: string;
  start: number;
  length: number;
}

export const hasFileTable = (store: Store, id: string): boolean =>
  existsSync(join(copiesOf(store.directory('layer', id)), NAME));

async function makeTable(store: Store, layer: ResolvedLayer, task: TaskContext): Promise<Buffer[]> {
  const [rows, row] = [new Blocks(2 ** 20), Buffer.alloc(ROW)];
  let hash: Hash | undefined;
  const visitor: Visitor = {
    entry({ type, size, extents }, position) {
      hash = type === 'file' && size > 0 && !extents ? createHash('sha256') : undefined;
      if (hash) row.writeUIntLE(position, 32, 6);
      if (hash) row.writeUIntLE(size, 38, 6);
    },
    data: (bytes) => void hash?.update(bytes),
    end() {
      if (hash?.digest().copy(row)) rows.add(row);
    },
  };
  await drain(dissect(layerTar(store, layer, task), NO_LIMITS, visitor), task.signal);
  rows.close();
  return rows.take();
}

/** The first call reads the whole layer, which the caller keeps leased. */
export async function storedFiles(
  store: Store,
  layer: ResolvedLayer,
  task: TaskContext,
): Promise<Iterable<StoredFile>> {
  const folder = await cachedCopy(
    store,
    { directory: layer.directory, name: NAME, signal: task.signal },
    async (empty) => writeFile(join(empty, FILE), await makeTable(store, layer, task)),
  );
  const table = await readFile(join(folder, FILE));
  return (function* () {
    for (let at = 0; at + ROW <= table.length; at += ROW) {
      const digest = table.toString('hex', at, at + 32);
      yield { digest, start: table.readUIntLE(at + 32, 6), length: table.readUIntLE(at + 38, 6) };
    }
  })();
}
