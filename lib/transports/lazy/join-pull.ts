// A pull of an image that an earlier, lazy pull is still fetching.
import { digestOf } from '../../common/digest.js';
import {
  ask,
  awaitJob,
  findRecord,
  jobFolder,
  readJob,
  rememberSource,
  subjectOf,
  Transaction,
  unlessDamaged,
} from '../../store/internal.js';
import { sourceOf } from './job-source.js';
import { layerIds, type PendingPull } from './pending-pull.js';

/** That wait has no bound while the other registry goes on sending, however slowly. */
async function warnOfWait({ store, connection, image }: PendingPull): Promise<void> {
  for (const id of layerIds(image)) {
    const key = (await unlessDamaged(findRecord(store, 'layer', id)))?.provisional;
    const job = key && (await unlessDamaged(readJob(jobFolder(store.root, key))));
    // A pull of the same manifest may have begun just now, and will be joined.
    if (!job || job.manifest === digestOf(image.manifest)) continue;
    const subject = (await unlessDamaged(subjectOf(store, key, id))) ?? `layer ${id}`;
    return connection.warn(`waiting for the lazy pull of ${subject}, which shares a layer; remove that if it is stuck`);
  }
}

/**
 * If the manifest is the same, that download goes on from this pull's source, with its credentials. A lazy pull then
 * only adds its name, and gives the image's ID. Another manifest may name another index, so it vouches for nothing
 * that has not been verified.
 */
export async function joinPull(pending: PendingPull, isLazy: boolean): Promise<string | undefined> {
  const { store, connection, image, options } = pending;
  const top = layerIds(image).at(-1);
  const key = top && (await unlessDamaged(findRecord(store, 'layer', top)))?.provisional;
  const job = key ? await unlessDamaged(readJob(jobFolder(store.root, key))) : undefined;
  if (!top || !key || job?.manifest !== digestOf(image.manifest)) return void (await warnOfWait(pending));
  const source = sourceOf(connection);
  rememberSource(store, key, source);
  await ask(store, key, { op: 'source', source }, { signal: options.signal });
  if (!isLazy) return void (await awaitJob(store, top, key, 'wait', options));
  await using transaction = await Transaction.begin(store, options);
  const layer = await transaction.lease(top, { provisional: true });
  // It may have been removed since, and pulled again by another manifest.
  if ((layer.record.provisional ?? key) !== key) return undefined;
  const id = await pending.stage(transaction, layer);
  await transaction.commit();
  return id;
}
