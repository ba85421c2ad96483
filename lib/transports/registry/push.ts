import { type Digest, digestOf, verifyDigest } from '../../common/digest.js';
import { OvermountError, operation } from '../../common/errors.js';
import { expectOneOf, expectString, wrongArgument } from '../../common/expect.js';
import { isObject, parseJson } from '../../common/json.js';
import { type Progress, type TaskOptions, track } from '../../common/progress.js';
import { chainOf } from '../../drivers/driver.js';
import { DOCKER_TYPES, MEDIA_TYPES, parseManifest } from '../../oci/manifest.js';
import { formatReference, parseReference, type Reference } from '../../oci/reference.js';
import type { Image } from '../../store/objects/image.js';
import type { Repository } from '../../store/objects/repository.js';
import { storeOf } from '../../store/objects/stored-object.js';
import { knownBlobs, noteBlob, noteManifest } from '../../store/records/blobs.js';
import { resolveName } from '../../store/records/names.js';
import type { LayerRecord } from '../../store/records/records.js';
import type { Store } from '../../store/store.js';
import { Lease } from '../../store/transactions/lease.js';
import type { LayerBlob } from '../../store/transactions/seal.js';
import { compress } from '../../tar/compression/compression.js';
import type { TransferJob } from '../transfer/manager.js';
import { doNotRetry } from '../transfer/retry.js';
import { UploadManager } from '../transfer/upload.js';
import { outgoingConfig, Shipment } from '../writers/outgoing.js';
import { type RegistryOptions, resolveSettings } from './options.js';
import type { Connection } from './protocol/connection.js';

/** What `push` takes. */
export interface PushOptions extends TaskOptions, RegistryOptions {
  /** Default: whichever of the two the registry has a layer in already, and otherwise gzip. */
  compression?: 'gzip' | 'zstd';
  /** On that format's own scale. */
  level?: number;
  /** The kind of manifest. Default: the one that the image came with, if that still fits, and otherwise `oci`. */
  format?: 'oci' | 'docker';
  /** Default: one that the repository's pushes share. */
  uploads?: UploadManager;
}

/** Where a pushed image is. */
export interface PushResult {
  /** In full. */
  reference: string;
  /** The manifest's. */
  digest: Digest;
}

type Sent = LayerBlob & { diffId: Digest };

const MAX_MOUNTS_TRIED = 3;
const managers = new WeakMap<Repository, UploadManager>();
const loadClient = async () => ({
  ...(await import('./protocol/connection.js')),
  ...(await import('./protocol/sending.js')),
});

/** Whether the repository has a blob, or can be given it from another of the same registry. */
async function isThere(connection: Connection, digest: Digest, locations: readonly string[], signal: AbortSignal) {
  const { hasBlob, mountBlob } = await loadClient();
  if (await hasBlob(connection, digest, signal)) return true;
  const { registry, repository } = connection.endpoint;
  const sources = locations
    .filter((each) => each.startsWith(`${registry}/`))
    .map((each) => each.slice(registry.length + 1));
  for (const from of sources.filter((each) => each !== repository).slice(0, MAX_MOUNTS_TRIED)) {
    if (await mountBlob(connection, digest, from, signal)) return true;
  }
  return false;
}

async function sendLayer(
  store: Store,
  connection: Connection,
  { id, tar }: LayerRecord,
  options: PushOptions,
  job: TransferJob,
): Promise<Sent> {
  const { signal } = job;
  const { compression = 'gzip', level } = options;
  const usable = options.compression || options.format === 'docker' ? [compression] : ['gzip', 'zstd'];
  const subject = { phase: 'upload', id: tar?.digest ?? id } as const;
  const location = `${connection.endpoint.registry}/${connection.endpoint.repository}`;
  const finish = async (sent: Sent, skipped: boolean): Promise<Sent> => {
    const { diffId: _, ...blob } = sent;
    if (tar) await noteBlob(store, id, blob, location);
    job.onProgress({
      ...subject,
      total: sent.size,
      bytes: skipped ? 0 : sent.size,
      done: true,
      ...(skipped && { skipped }),
    });
    return sent;
  };
  const known = tar ? (await knownBlobs(store, id)).filter((blob) => usable.includes(blob.compression)) : [];
  for (const { locations = [], ...blob } of known) {
    if (tar && (await isThere(connection, blob.digest, locations, signal)))
      return finish({ ...blob, diffId: tar.digest }, true);
  }
  // The layer is done only once the registry has said so.
  const report = (phase: Progress['phase']) => (progress: Progress) =>
    job.onProgress({ ...progress, phase, done: false });
  await using shipment = new Shipment(store, { signal, compression, level, onProgress: report('compress') });
  const { chunks, ...blob } = await shipment.layer(id);
  const isNew = !known.some(({ digest }) => digest === blob.digest);
  if (isNew && (await isThere(connection, blob.digest, [], signal))) return finish({ ...blob, compression }, true);
  const read = () => track(chunks(), { ...subject, total: blob.size }, { onProgress: report('upload') });
  await (await loadClient()).sendBlob(connection, { ...blob, chunks: read }, signal);
  return finish({ ...blob, compression }, false);
}

/** An original manifest that describes these very blobs keeps its digest, and its annotations. */
function manifestFor(
  originals: Iterable<Buffer>,
  config: Buffer,
  layers: Sent[],
  format: PushOptions['format'],
): [Buffer, string] {
  const types = format === 'docker' ? DOCKER_TYPES : MEDIA_TYPES;
  const wanted = [digestOf(config), ...layers.map(({ digest }) => digest)].join();
  for (const bytes of originals) {
    const [manifest, document] = [
      parseManifest(bytes, 'a stored manifest'),
      parseJson(bytes, 'a stored manifest', 'DAMAGED'),
    ];
    const type =
      isObject(document) && document.mediaType === DOCKER_TYPES.manifest ? DOCKER_TYPES.manifest : MEDIA_TYPES.manifest;
    if (!('layers' in manifest) || (format && type !== types.manifest)) continue;
    if ([manifest.config, ...manifest.layers].map(({ digest }) => digest).join() === wanted) return [bytes, type];
  }
  const manifest = {
    schemaVersion: 2,
    mediaType: types.manifest,
    config: { mediaType: types.config, digest: digestOf(config), size: config.length },
    layers: layers.map(({ digest, size, compression }) => {
      return {
        mediaType: format === 'docker' ? DOCKER_TYPES.layer : `${MEDIA_TYPES.layer}+${compression}`,
        digest,
        size,
      };
    }),
  };
  return [Buffer.from(JSON.stringify(manifest)), types.manifest];
}

async function destinationOf(image: Image, query: Image | string, reference: string | undefined): Promise<Reference> {
  if (reference !== undefined) return parseReference(expectString('reference', reference));
  const named = typeof query === 'string' ? await resolveName(storeOf(image), 'image', query) : undefined;
  const [name, another] = named?.id === image.id ? [named.name] : await image.names.list();
  if (name !== undefined && another === undefined) return parseReference(name);
  throw new OvermountError(
    'AMBIGUOUS',
    `image ${image.id} has ${name ? 'several names' : 'no name'}; say where to push it`,
  );
}

function checkOptions({ compression = 'gzip', level, format = 'oci', uploads }: PushOptions): void {
  const isDocker = expectOneOf('options.format', format, ['oci', 'docker']) === 'docker';
  expectOneOf(
    `options.compression${isDocker ? ", for Docker's format," : ''}`,
    compression,
    isDocker ? ['gzip'] : ['gzip', 'zstd'],
  );
  // Checks the level, and starts nothing.
  compress((async function* () {})(), { compression, level });
  if (uploads !== undefined && !(uploads instanceof UploadManager))
    throw wrongArgument('options.uploads', 'an UploadManager', uploads);
}

/** Sends an image to `reference`, or else to its own name. Layers that the registry has are not sent. */
export function push(
  repo: Repository,
  image: Image | string,
  reference?: string,
  options: PushOptions = {},
): Promise<PushResult> {
  return operation('push', async () => {
    const [store, settings, { signal }] = [storeOf(repo), resolveSettings(options), options];
    checkOptions(options);
    const subject = await repo.images.get(image);
    const destination = await destinationOf(subject, image, reference);
    const [raw, originals] = [await subject.rawConfig(), await subject.manifests()];
    using lease = subject.layerId === undefined ? undefined : await Lease.take(store, subject.layerId, signal);
    const chain = chainOf(lease?.layer).reverse();
    const { Connection, hasBlob, sendBlob, sendManifest } = await loadClient();
    const connection = new Connection(destination, 'pull,push', settings);
    await using _retained = connection.retain();
    if (!managers.has(repo)) managers.set(repo, new UploadManager());
    const { registry, repository } = destination;
    const descriptors = chain.map(({ record }) => ({
      key: JSON.stringify([
        registry,
        repository,
        record.tar?.digest ?? store.temporaryPath(),
        options.compression,
        options.level,
        options.format,
        settings.tlsVerify,
      ]),
      id: record.tar?.digest ?? record.id,
      // Each request has had its own attempts.
      upload: (job: TransferJob) =>
        sendLayer(store, connection, record, options, job).catch((error) => Promise.reject(doNotRetry(error))),
      close: connection.retain().close,
    }));
    const layers = await (options.uploads ?? (managers.get(repo) as UploadManager)).upload(descriptors, options);

    const isSealed = chain.every(({ sealed }) => sealed);
    const config = outgoingConfig(raw, isSealed, layers);
    const [manifest, mediaType] = manifestFor(originals.values(), config, layers, options.format);
    const digest = digestOf(manifest);
    if (destination.digest) verifyDigest('the manifest', destination.digest, digest);
    const blob = {
      digest: digestOf(config),
      size: config.length,
      chunks: async function* () {
        yield config;
      },
    };
    if (!(await hasBlob(connection, blob.digest, signal))) await sendBlob(connection, blob, signal);
    await sendManifest(connection, destination.tag ?? digest, manifest, mediaType, signal);
    if (isSealed) await noteManifest(store, subject.id, manifest);
    return { reference: formatReference(destination), digest };
  });
}
