// Publishes an image whose layers are only claimed, and leaves their bytes to a serving process.
import { randomBytes } from 'node:crypto';
import { digestOf } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { chainOf, type LowerView, type TaskContext } from '../../drivers/index.js';
import { type Descriptor, isForeign } from '../../oci/manifest.js';
import {
  beginJob,
  createSpanFiles,
  type Forecast,
  isReliedOn,
  type Job,
  rememberSource,
  ServerProcess,
  type StagedSource,
  sweepJobs,
  Transaction,
} from '../../store/internal.js';
import { indexKindOf, STARTUP, TOC_DIGEST } from '../../tar/spans/annotations.js';
import { indexOfChunked, readChunked } from '../../tar/spans/chunked-reader.js';
import { IndexMemory } from '../../tar/spans/index-memory.js';
import { readIndexed } from '../../tar/spans/indexed.js';
import { hollowTar, type LayerIndex } from '../../tar/spans/span.js';
import { startupSpans } from '../../tar/spans/startup-ranges.js';
import { rangedBlob, reasonOf } from './blob-ranges.js';
import { sourceOf, withoutSecrets } from './job-source.js';
import { countPresent, layerIds, type PendingPull, SMALL_BLOB, warnWhole } from './pending-pull.js';

const AT_ONCE = 4;

/** By layer, bottom first. Undefined for one that the store has, or that is pulled whole. */
type Indexes = (LayerIndex | undefined)[];

interface LazyPull extends PendingPull {
  readTimeout: number;
  /** The lower ones are put to use while the others are on their way. */
  indexes: Promise<Indexes[number]>[];
}

async function fetchIndex(pending: PendingPull, blob: Descriptor, memory: IndexMemory): Promise<Indexes[number]> {
  const [{ connection, options }, kind] = [pending, indexKindOf(blob.annotations)];
  if (blob.size <= SMALL_BLOB) return undefined;
  const absent = blob.annotations?.[TOC_DIGEST] ? 'it is in an older form of zstd:chunked' : 'it has no index';
  if (!kind || isForeign(blob)) return void warnWhole(pending, blob, kind ? 'it is not in the registry' : absent);
  const [ranged, { limits }] = [rangedBlob(connection, blob, options.signal), memory];
  try {
    const index =
      kind === 'indexed' ? await readIndexed(ranged, memory) : indexOfChunked(await readChunked(ranged, memory));
    checkLimit(limits, 'bytes', index.skeleton.size - index.skeleton.raw.length, 'the size of the content');
    return index.spans.length > 0 ? index : undefined;
  } catch (error) {
    return void warnWhole(pending, blob, reasonOf(error));
  }
}

/** Thrown where an EROFS index needs bytes that have not come yet. */
class NeedsContent extends Error {
  constructor(
    readonly at: number,
    readonly fromBelow: boolean,
  ) {
    super();
  }
}

function sourcesOf(pull: LazyPull, first: number, key: string): StagedSource[] {
  const { store, image, source, indexes, options } = pull;
  return image.layers.slice(first).map(({ blob, diffId }, offset): StagedSource => {
    const at = first + offset;
    const guarded = (task: TaskContext, isClaimed: boolean): TaskContext => ({
      ...task,
      beforeCopy(fromBelow) {
        if (fromBelow || isClaimed) throw new NeedsContent(at, fromBelow);
      },
    });
    async function claim(directory: string, lower: LowerView, task: TaskContext) {
      const { skeleton } = (await indexes[at]) ?? {};
      if (!skeleton || !store.driver.lazy) return undefined;
      await store.driver.lazy.sealHeaders(directory, skeleton.size, hollowTar(skeleton), lower, guarded(task, true));
      return { digest: diffId, size: skeleton.size };
    }
    return {
      label: blob.digest,
      provisional: key,
      diffId,
      blob,
      location: pull.connection.location,
      open: async () => ({ chunks: source.blob(blob, options.signal), size: blob.size }),
      seal: (directory, tar, lower, task) => store.driver.seal(directory, tar, lower, guarded(task, false)),
      claim,
    };
  });
}

function jobOf({ store, connection, image, options, readTimeout }: LazyPull, indexes: Indexes, first: number): Job {
  const ids = layerIds(image);
  const limits = Object.entries(store.task(options).limits).map(([key, value]) => [
    key,
    Math.min(value, Number.MAX_SAFE_INTEGER),
  ]);
  const layers = image.layers.map(({ blob: { digest, size, annotations } }, at) => {
    const { spans } = indexes[at] ?? {};
    const startup = spans ? startupSpans(annotations?.[STARTUP], spans) : [];
    return { id: ids[at] as string, blob: spans && { digest, size }, bytes: spans?.at(-1)?.to ?? size, startup };
  });
  return {
    manifest: digestOf(image.manifest),
    layers: layers.slice(first),
    source: withoutSecrets(sourceOf(connection)),
    limits: Object.fromEntries(limits) as Limits,
    readTimeout,
  };
}

function forecastOf({ connection }: LazyPull, indexes: Indexes, first: number, job: Job): Forecast {
  const layers = job.layers.flatMap(({ blob, startup }, at) => {
    const index = indexes[first + at];
    return index && blob ? [{ compression: index.compression, spans: index.spans, blob, startup }] : [];
  });
  const startupOnly = job.layers.some(({ blob, bytes }) => !blob && bytes > SMALL_BLOB);
  return { source: sourceOf(connection), limits: job.limits, readTimeout: job.readTimeout, layers, startupOnly };
}

/** The layers from `first` on become provisional, together with the image, so that no other image ever has them. */
async function publish(pull: LazyPull, first: number, server: ServerProcess): Promise<string> {
  const { store, image, options } = pull;
  const key = randomBytes(12).toString('hex');
  const below = await pull.download(pull.descriptors(first));
  let id: string | undefined;
  try {
    // After the layers beneath, as an ordinary pull takes its locks.
    await using _turn = await store.lockDownload(
      layerIds(image)[first] as string,
      options.signal ?? new AbortController().signal,
      () => {},
    );
    if ((await countPresent(store, layerIds(image))) > first)
      throw new OvermountError('LAYER_EXISTS', 'another pull has been quicker');
    const planning = Promise.all(pull.indexes).then((indexes) => {
      const job = jobOf(pull, indexes, first);
      server.announce(forecastOf(pull, indexes, first, job));
      return { job, indexes };
    });
    planning.catch(() => {}); // Staging fails with it.
    await using transaction = await Transaction.begin(store, options);
    const base = first === 0 ? undefined : await transaction.lease(below.layers[first - 1]?.id as string);
    const top = await transaction.addLayers(sourcesOf(pull, first, key), base, true);
    const { job, indexes } = await planning;
    for (const [at, { directory, provisional }] of chainOf(top).reverse().entries()) {
      // A load may have brought one of them meanwhile.
      const index = provisional === key && indexes[at];
      if (index) await createSpanFiles(directory, index);
    }
    const staged = await pull.stage(transaction, top);
    const problem = await server.problem();
    if (problem) throw new OvermountError('UNSUPPORTED', problem);
    await transaction
      .commit(() => beginJob(store, key, job))
      .catch(async (error) => {
        await sweepJobs(store).catch(() => {});
        throw error;
      });
    id = staged;
  } finally {
    await below.release({ discard: id === undefined });
  }
  rememberSource(store, key, sourceOf(pull.connection));
  // If this fails, the next call that needs a server starts one.
  await server.start(store, key, sourceOf(pull.connection)).catch(() => {});
  return id;
}

function obstacle({ store, image }: PendingPull): string | undefined {
  if (!store.driver.lazy) return `lazy pulls need the erofs driver, and the repository has ${store.driver.name}`;
  if (store.keepBlobs) return 'the repository keeps blobs';
  return layerIds(image).length < image.layers.length ? 'its diff IDs are not SHA-256' : undefined;
}

/** How many of the bottom layers must not be provisional: those that are present, and up to the last that is relied on. */
async function countSettled(pending: PendingPull, present: number): Promise<number> {
  const ids = layerIds(pending.image);
  let count = ids.length;
  while (count > present && !(await isReliedOn(pending.store, ids[count - 1] as string))) count--;
  for (const { blob } of pending.image.layers.slice(present, count))
    if (blob.size > SMALL_BLOB) warnWhole(pending, blob, 'an additional store has it, or something here lies on it');
  return count;
}

/** Gives the image's ID, or undefined if an ordinary pull is to do the work. */
export async function pullLazily(pending: PendingPull, name: string, readTimeout: number): Promise<string | undefined> {
  const { store, connection, image } = pending;
  const whole = (reason: string): undefined => void connection.warn(`${name} is pulled whole: ${reason}`);
  const present = await countPresent(store, layerIds(image));
  if (present === image.layers.length) return undefined;
  const reason = obstacle(pending);
  if (reason) return whole(reason);
  const settled = await countSettled(pending, present);
  const missing = image.layers.slice(settled).map(({ blob }) => blob);
  using server = missing.some(({ size, annotations }) => size > SMALL_BLOB && indexKindOf(annotations))
    ? new ServerProcess()
    : undefined;
  const indexes: LazyPull['indexes'] = [];
  const memory = new IndexMemory(store.task(pending.options).limits);
  for (const [at, { blob }] of image.layers.entries()) {
    const turn = Promise.resolve(indexes[at - AT_ONCE]);
    indexes.push(turn.then(() => (at < settled ? undefined : fetchIndex(pending, blob, memory))));
    indexes[at]?.catch(() => {}); // Awaited in its turn.
  }
  for (let first = settled; first < indexes.length; first++) {
    if (!(await indexes[first]) || !server) continue;
    try {
      return await publish({ ...pending, readTimeout, indexes }, first, server);
    } catch (error) {
      if ((error as OvermountError).code === 'LAYER_EXISTS') return undefined;
      if (!(error instanceof NeedsContent)) return whole((await server.problem()) ?? reasonOf(error));
      const why = error.fromBelow
        ? 'a hard link leads from one layer into another'
        : 'it has a sparse file, or ends without padding';
      for (let at = error.fromBelow ? 0 : error.at; at <= error.at; at++) {
        if (await indexes[at]) warnWhole(pending, (image.layers[at] as { blob: Descriptor }).blob, why);
        indexes[at] = Promise.resolve(undefined);
      }
      first--;
    }
  }
  return undefined;
}
