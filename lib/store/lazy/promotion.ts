// Makes a provisional layer an ordinary sealed one, once its whole tar has proved to be what was claimed.
import { link } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Digester, hexOf } from '../../common/digest.js';
import { OvermountError, systemCode } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import type { TaskContext } from '../../drivers/index.js';
import { tarOf } from '../../drivers/index.js';
import { findRecord, formatRecord, recordPath, resolveLayer } from '../records/records.js';
import { addRefs, DIGEST_FOLDERS, refPath } from '../records/refs.js';
import type { Store } from '../store.js';
import { Plan } from '../transactions/journal.js';
import { partialOf, SPAN_FILES } from './span-store.js';

/** With these the tar itself is refused. Any other failure is the machine's, and may pass. */
const REFUSALS = ['INVALID_ARCHIVE', 'LIMIT_EXCEEDED', 'UNSAFE_PATH', 'TYPE_CONFLICT', 'UNSUPPORTED', 'UNMAPPED_ID'];

/**
 * Says how the tar differs from what was claimed, if it does. The EROFS index that was made from the claimed headers
 * must be the very one that an ordinary pull would have made. That holds only once the layers beneath are verified too.
 */
export async function findMismatch(
  store: Store,
  id: string,
  tar: Chunks,
  task: TaskContext,
): Promise<string | undefined> {
  const { directory, record, parent } = await resolveLayer(store, id);
  using views = store.driver.viewer(task);
  const lower = async () => parent && views.view(parent);
  const digester = new Digester();
  // The claimed headers needed no copy, and the content beneath may not be there to read.
  const beforeCopy = (): never => {
    throw new OvermountError('INVALID_ARCHIVE', 'it has a sparse file or a hard link that its index left out');
  };
  let matches: boolean | undefined;
  try {
    const chunks = digester.tap(tar);
    matches = await store.driver.lazy?.matches(directory, partialOf(directory), chunks, lower, { ...task, beforeCopy });
  } catch (error) {
    if (error instanceof OvermountError && REFUSALS.includes(error.code)) return `its tar is refused: ${error.message}`;
    throw error;
  }
  if (digester.digest !== record.tar?.digest)
    return `its tar should have the digest ${record.tar?.digest}, but has ${digester.digest}`;
  return matches ? undefined : 'its tar has other headers than its index gave';
}

/**
 * The tar has been verified and synced. From now on new mounts read it directly. Undefined if the layer is no longer
 * this job's: another job may have a layer of the same ID by now, with a tar that is not whole.
 */
export function revealTar(store: Store, id: string, key: string): Promise<string | undefined> {
  return store.locked(async () => {
    if ((await findRecord(store, 'layer', id))?.provisional !== key) return undefined;
    const directory = store.directory('layer', id);
    await link(partialOf(directory), tarOf(directory)).catch(
      (error) => systemCode(error) === 'EEXIST' || Promise.reject(error),
    );
    await store.sync(directory);
    return tarOf(directory);
  });
}

/** False if the layer is no longer this job's. */
export function promote(store: Store, id: string, key: string): Promise<boolean> {
  return store.locked(async () => {
    const [directory, record] = [store.directory('layer', id), await findRecord(store, 'layer', id)];
    if (!record?.tar || record.provisional !== key) return false;
    const blob = join(directory, DIGEST_FOLDERS.layer as string, hexOf(record.tar.digest));
    await addRefs(store, [refPath(store, record.tar.digest, { kind: 'layer', id })]);
    await store.makeDirectory(dirname(blob));
    await using plan = new Plan(store);
    await plan.write(blob, JSON.stringify({ ...record.tar, compression: 'none' }));
    await plan.write(recordPath(directory, 'layer'), formatRecord({ ...record, provisional: undefined }));
    for (const name of SPAN_FILES) plan.remove(join(directory, name));
    await plan.commit();
    return true;
  });
}
