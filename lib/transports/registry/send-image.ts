// Sends one image of a repository to a registry, with the manifest that it came with if that can be done.

import { passOn } from '../../common/options/check-options.js';
import { chainOf } from '../../drivers/index.js';
import { formatFor, formatOf, type ManifestFormat, otherFormat, statedCompression } from '../../oci/compose.js';
import { parseConfig } from '../../oci/config.js';
import { type Descriptor, isForeign, type ManifestFile } from '../../oci/manifest.js';
import type { Image } from '../../store/objects/image.js';
import type { Repository } from '../../store/objects/repository.js';
import { storeOf } from '../../store/objects/stored-object.js';
import { knownBlobs, noteManifest } from '../../store/records/blobs.js';
import { isKept } from '../../store/records/kept-blobs.js';
import { noteUse } from '../../store/records/last-use.js';
import { noteOrigin } from '../../store/records/origins.js';
import type { ResolvedLayer } from '../../store/records/records.js';
import { Lease } from '../../store/transactions/lease.js';
import { indexKindOf } from '../../tar/spans/annotations.js';
import { formOf } from '../indexing/options.js';
import type { TransferJob } from '../transfer/manager.js';
import { doNotRetry } from '../transfer/retry.js';
import { UploadManager } from '../transfer/upload.js';
import { manifestFor, matchingOriginal, type Original, originalsOf, wouldChange } from '../writers/originals.js';
import { blobOf, outgoingConfig } from '../writers/outgoing.js';
import type { PushOptions } from './options.js';
import { isFormatRefused } from './protocol/refusal.js';
import type { RegistryDestination } from './registry-destination.js';
import { type LayerPlan, sendLayer } from './send-layer.js';

export interface Delivery {
  image: Image;
  /** The name by which the caller knows it. */
  name: string | undefined;
  destination: RegistryDestination;
  put(manifest: ManifestFile): Promise<void>;
}

interface Cargo extends Delivery {
  /** Bottom first. */
  chain: ResolvedLayer[];
  config: Buffer;
  originals: Original[];
  /** The one that `preserveDigests` insists on. */
  pinned: Original | undefined;
  uploads: UploadManager;
}

const managers = new WeakMap<Repository, UploadManager>();

function sendLayers(
  { image, destination, chain, originals, pinned, uploads }: Cargo,
  usable: LayerPlan['usable'],
  options: PushOptions,
) {
  const [store, { connection }, { level, index }] = [storeOf(image), destination, formOf(options)];
  const isChosen = options.compression !== undefined || options.format === 'docker';
  const isIndexed = ({ layers }: Original) => !index || layers.every((blob) => indexKindOf(blob.annotations) === index);
  const fits = (each: Original) =>
    isIndexed(each) && (!isChosen || each.layers.every((blob) => statedCompression(blob) === usable[0]));
  const original = pinned ?? originals.find(fits);
  if (pinned && !isIndexed(pinned)) throw wouldChange(pinned, 'its layers do not all have that index');
  if (pinned && !fits(pinned)) throw wouldChange(pinned, `its layers are not all in ${usable[0]}`);
  const descriptors = chain.map(({ record }, at) => {
    const blob = original?.layers[at];
    const plan = {
      store,
      destination,
      record,
      wanted: original && blob && { original, blob },
      exact: !!pinned,
      usable,
      level,
      index,
    };
    const identity = record.tar?.digest ?? store.temporaryPath();
    return {
      key: JSON.stringify([
        connection.location,
        identity,
        blob?.digest,
        !!pinned,
        usable,
        level,
        index,
        connection.settings.tlsVerify,
      ]),
      id: record.tar?.digest ?? record.id,
      // Each request has had its own attempts.
      upload: (job: TransferJob) => sendLayer(plan, job).catch((error) => Promise.reject(doNotRetry(error))),
      close: connection.retain().close,
    };
  });
  return uploads.upload(descriptors, passOn(options));
}

/** Sends the blobs, and gives the manifest for them. */
async function sendBlobs(cargo: Cargo, options: PushOptions): Promise<ManifestFile> {
  const { destination, chain, originals, pinned } = cargo;
  const [{ format, signal }, { compression, index }] = [options, formOf(options)];
  // Other tools drop a layer's annotations when they convert Docker's kind of manifest.
  const model = index ? undefined : originals[0];
  const usual = format ?? (model ? formatOf(model) : formatFor(parseConfig(cargo.config, 'the config')));
  const sent = await sendLayers(
    cargo,
    compression ? [compression] : usual === 'docker' ? ['gzip'] : ['gzip', 'zstd'],
    options,
  );
  const startup =
    index && !pinned
      ? await (await import('../indexing/startup-annotations.js')).startupAnnotations(cargo.image, chain, options)
      : [];
  const layers = sent.map((layer, at) => ({ ...layer, annotations: { ...layer.annotations, ...startup[at] } }));
  const config = outgoingConfig(
    cargo.config,
    chain.every(({ sealed }) => sealed),
    layers,
  );
  const possible: ManifestFormat = layers.some((layer) => layer.compression === 'zstd') ? 'oci' : usual;
  const original = pinned ?? matchingOriginal(originals, layers, format);
  if (!original && possible !== usual && formatFor(parseConfig(config, 'the config')) === 'docker')
    destination.connection.warn(
      "zstd needs the OCI format, in which podman ignores the image's HEALTHCHECK and ONBUILD",
    );
  const blob = { ...blobOf(config), ...(original && { digest: original.config.digest }) };
  await destination.putBlob(blob, original?.cameIn ? original.locations : [], { signal });
  return original ?? manifestFor(originals, config, layers, possible);
}

async function deliver(cargo: Cargo, options: PushOptions): Promise<ManifestFile> {
  const manifest = await sendBlobs(cargo, options);
  try {
    await cargo.put(manifest);
    return manifest;
  } catch (error) {
    if (!isFormatRefused(error) || options.format || options.compression?.startsWith('zstd')) throw error;
    if (cargo.pinned) throw wouldChange(manifest, `the registry refuses it: ${(error as Error).message}`);
    const format = otherFormat(formatOf(manifest));
    const other = await sendBlobs(cargo, { ...options, format });
    await cargo.put(other).catch((second) => Promise.reject(isFormatRefused(second) ? error : second));
    const { connection, reference } = cargo.destination;
    connection.warn(
      `${reference.registry} refuses the ${formatOf(manifest)} format, so the manifest was sent in the ${format} format`,
    );
    return other;
  }
}

/**
 * A layer that the store has is not fetched again, so any registry can attach a manifest to an image, with its config
 * and blobs that were never checked. Unless the caller names such a manifest, it is not signed, and its word is not
 * taken that a layer lies at some URL.
 */
async function creditable(image: Image, chain: ResolvedLayer[], originals: Original[], options: PushOptions) {
  const isSigned = options.signBy !== undefined || options.signBySigstorePrivateKey !== undefined;
  const isChecked = async ({ digest }: Descriptor, at: number): Promise<boolean> => {
    const record = chain[at]?.record;
    if (!record?.tar) return false;
    if (record.tar.digest === digest || (await isKept(storeOf(image), record.id, digest))) return true;
    return (await knownBlobs(storeOf(image), record.id)).some((each) => each.digest === digest);
  };
  const kept: Original[] = [];
  for (const original of originals) {
    const verdicts = original.layers.map(
      (blob, at) => original.isNamed || !(isSigned || isForeign(blob)) || isChecked(blob, at),
    );
    if ((await Promise.all(verdicts)).every(Boolean)) kept.push(original);
  }
  return kept;
}

export async function sendImage(repo: Repository, delivery: Delivery, options: PushOptions): Promise<ManifestFile> {
  const [store, { image, name, destination }] = [storeOf(repo), delivery];
  const { location } = destination.connection;
  await noteUse(store, image.id);
  using lease = image.layerId === undefined ? undefined : await Lease.take(store, image.layerId, options.signal);
  const chain = chainOf(lease?.layer).reverse();
  const all = await originalsOf(image, name, location);
  const originals = await creditable(image, chain, all, options);
  const asked = all.find(({ digest }) => digest === destination.reference.digest);
  const [best, doubted] = [originals, all].map((list) => list.find(({ cameIn }) => cameIn));
  const pinned = asked ?? (options.preserveDigests ? best : undefined);
  if (options.preserveDigests && !pinned && doubted)
    throw wouldChange(
      doubted,
      'its blobs were never checked against the layers; push the image by the name that it was pulled under',
    );
  if (pinned && options.format && options.format !== formatOf(pinned))
    throw wouldChange(pinned, `it is not in the ${options.format} format`);
  if (!managers.has(repo)) managers.set(repo, new UploadManager());
  const uploads = options.uploads ?? (managers.get(repo) as UploadManager);
  const manifest = await deliver(
    { ...delivery, chain, config: await image.rawConfig(), originals, pinned, uploads },
    options,
  );
  if (chain.every(({ sealed }) => sealed)) {
    const origin = { manifest: manifest.digest, name: destination.name, location };
    // A manifest that was loaded has no origin, and must not pass for one of our making once it has been pushed.
    const wasLoaded = originals.some(({ digest, cameIn }) => cameIn && digest === manifest.digest);
    await noteOrigin(store, image.id, { ...origin, pushed: true, ...(!wasLoaded && { made: true }) });
    await noteManifest(store, image.id, manifest.bytes);
  }
  return manifest;
}
