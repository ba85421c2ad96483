// Gets one layer of a repository into a registry, by the cheapest way that there is.

import type { Digest } from '../../common/digest.js';
import { NO_LIMITS } from '../../common/limits.js';
import type { Progress } from '../../common/progress.js';
import { statedCompression } from '../../oci/compose.js';
import { type Descriptor, isForeign } from '../../oci/manifest.js';
import { type KnownBlob, knownBlobs, type LayerRecord, noteBlob, type Store } from '../../store/internal.js';
import { type IndexKind, indexKindOf } from '../../tar/spans/annotations.js';
import { packLayer } from '../../tar/spans/forms.js';
import { withoutIndex } from '../copy/layer-form.js';
import { notKept, type Original } from '../copy/originals.js';
import { StoreSource } from '../copy/store-source.js';
import type { TransferJob } from '../transfer/manager.js';
import { BlobUpload } from './protocol/blob-upload.js';
import { type RegistryDestination, uploaded } from './registry-destination.js';

type SentLayer = Omit<KnownBlob, 'locations'> & { diffId: Digest };

export interface LayerPlan {
  store: Store;
  destination: RegistryDestination;
  record: LayerRecord;
  /** The manifest that is to be kept if it can be, and the blob that it names for this layer. */
  wanted: { original: Original; blob: Descriptor } | undefined;
  /** Fail rather than send any other blob. */
  exact: boolean;
  /** The compressions that will do for any other. A new blob gets the first. */
  usable: readonly ['gzip' | 'zstd', ...('gzip' | 'zstd')[]];
  level: number | undefined;
  /** The index that any blob must have. */
  index: IndexKind | undefined;
}

type Outcome = [sent: SentLayer, skipped: boolean];

/** A layer that the store had was not fetched again, so its blob may be known only from the manifest. */
async function sendWanted(plan: LayerPlan, known: KnownBlob[], job: TransferJob): Promise<Outcome | undefined> {
  const { store, destination, record, wanted, exact } = plan;
  if (!wanted || !record.tar) return undefined;
  const { digest, size } = wanted.blob;
  const { compression = statedCompression(wanted.blob), locations = [] } =
    known.find((each) => each.digest === digest) ?? {};
  const annotations = plan.index && wanted.blob.annotations;
  const sent = { digest, size, compression, diffId: record.tar.digest, annotations };
  if (
    isForeign(wanted.blob) ||
    (await destination.obtain(digest, [...wanted.original.locations, ...locations], job.signal))
  )
    return [sent, true];
  // A plain tar is sent only where its digest matters.
  if (digest === record.tar.digest && !exact && !store.keepBlobs) return undefined;
  await using source = new StoreSource(store, { signal: job.signal });
  const blob = await source.originalBlob(await source.layer(record.id), wanted.blob);
  if (!blob && exact) throw notKept(wanted.original, wanted.blob);
  if (!blob) return undefined;
  await destination.upload(blob, sent.diffId, job);
  return [sent, false];
}

async function findOther(
  { destination, record, wanted, usable, index }: LayerPlan,
  known: KnownBlob[],
  job: TransferJob,
): Promise<Outcome | undefined> {
  for (const { locations = [], ...blob } of known) {
    if (blob.digest === wanted?.blob.digest || !usable.some((each) => each === blob.compression)) continue;
    if (index && indexKindOf(blob.annotations) !== index) continue;
    if (record.tar && (await destination.obtain(blob.digest, locations, job.signal)))
      return [{ ...blob, diffId: record.tar.digest }, true];
  }
  return undefined;
}

async function sendAnew(
  { store, destination, record, usable, level, index }: LayerPlan,
  known: KnownBlob[],
  job: TransferJob,
): Promise<Outcome> {
  const { signal } = job;
  await using upload = new BlobUpload(destination.connection, signal);
  // Compressing can take minutes, which must not be spent on a registry that is down or will refuse.
  await upload.begin();
  const onProgress = (progress: Progress): void => job.onProgress({ ...progress, phase: 'compress', done: false });
  await using source = new StoreSource(store, { signal, onProgress });
  const warn = (reason: string): void =>
    destination.connection.warn(withoutIndex(record.tar?.digest ?? record.id, reason));
  const { chunks, ...sent } = await source.newBlob(await source.layer(record.id), usable[0], (tar) =>
    packLayer(tar, { compression: usable[0], level, index }, NO_LIMITS, warn),
  );
  if (!known.some(({ digest }) => digest === sent.digest) && (await destination.obtain(sent.digest, [], signal)))
    return [sent, true];
  await destination.upload({ ...sent, chunks }, record.tar?.digest ?? record.id, job, upload);
  return [sent, false];
}

export async function uploadLayer(plan: LayerPlan, job: TransferJob): Promise<SentLayer> {
  const { store, destination, record } = plan;
  const known = record.tar ? await knownBlobs(store, record.id) : [];
  const asItCame = await sendWanted(plan, known, job);
  const [sent, skipped] = asItCame ?? (await findOther(plan, known, job)) ?? (await sendAnew(plan, known, job));
  const { diffId: _, ...blob } = { ...sent, ...(asItCame && { annotations: undefined }) };
  // What a manifest merely claims is not noted on the layer, which other images share.
  const isVerified = !asItCame || known.some(({ digest }) => digest === blob.digest);
  const { connection } = destination;
  if (record.tar && isVerified)
    await noteBlob(store, record.id, blob, connection.location).catch((error) =>
      connection.warn(`the repository could not record where a layer was sent: ${error.message}`),
    );
  job.onProgress(uploaded(record.tar?.digest ?? record.id, sent.size, skipped));
  return sent;
}
