// Describes an image of a repository for a registry. Which manifest it gets depends on the blobs that the registry has
// already, so the layers are uploaded here, and `sendImage` is left with the config and the manifest.

import { NO_LIMITS } from '../../common/limits.js';
import { formatOf, type ManifestFormat, statedCompression } from '../../oci/compose.js';
import { type Descriptor, isForeign, type ManifestFile } from '../../oci/manifest.js';
import {
  type Image,
  isKept,
  keepSignatures,
  knownBlobs,
  layerTar,
  noteManifest,
  noteOrigin,
  noteUse,
  type ResolvedLayer,
  recordedStartup,
  storeOf,
} from '../../store/internal.js';
import { indexKindOf, STARTUP } from '../../tar/spans/annotations.js';
import { absolute, findStartup } from '../../tar/spans/startup-ranges.js';
import { chooseFormat } from '../copy/manifest-format.js';
import { type Original, originalsOf, wouldChange } from '../copy/originals.js';
import type { NewSignatures, OutgoingImage } from '../copy/outgoing.js';
import { describeImage, type StoreSource } from '../copy/store-source.js';
import type { TransferJob } from '../transfer/manager.js';
import { doNotRetry } from '../transfer/retry.js';
import type { PushSettings } from './push-settings.js';
import type { RegistryDestination } from './registry-destination.js';
import { type LayerPlan, uploadLayer } from './upload-layer.js';

interface ImagePlan {
  image: Image;
  destination: RegistryDestination;
  settings: PushSettings;
  /** Bottom first. */
  chain: ResolvedLayer[];
  config: Buffer;
  originals: Original[];
  /** The manifest that must be kept, for `preserveDigests` or for a destination that has a digest. */
  pinned: Original | undefined;
}

function uploadLayers(plan: ImagePlan, usable: LayerPlan['usable'], format: ManifestFormat | undefined) {
  const { image, destination, settings, chain, originals, pinned } = plan;
  const [store, { connection }, { compression, level, index }] = [storeOf(image), destination, settings.form];
  const isChosen = compression !== undefined || format === 'docker';
  const isIndexed = ({ layers }: Original) => !index || layers.every((blob) => indexKindOf(blob.annotations) === index);
  const fits = (each: Original) =>
    isIndexed(each) && (!isChosen || each.layers.every((blob) => statedCompression(blob) === usable[0]));
  const original = pinned ?? originals.find(fits);
  if (pinned && !isIndexed(pinned)) throw wouldChange(pinned, 'its layers do not all have that index');
  if (pinned && !fits(pinned)) throw wouldChange(pinned, `its layers are not all in ${usable[0]}`);
  const form = { exact: !!pinned, usable, level, index };
  const descriptors = chain.map(({ record }, at) => {
    const blob = original?.layers[at];
    const layer = { ...form, store, destination, record, wanted: original && blob && { original, blob } };
    const identity = record.tar?.digest ?? store.temporaryPath();
    return {
      key: JSON.stringify([connection.location, identity, blob?.digest, form, connection.settings.tlsVerify]),
      id: record.tar?.digest ?? record.id,
      // Each request has had its own attempts.
      upload: (job: TransferJob) => uploadLayer(layer, job).catch((error) => Promise.reject(doNotRetry(error))),
      close: connection.retain().close,
    };
  });
  return settings.uploads.upload(descriptors, { signal: settings.signal, onProgress: settings.onProgress });
}

/** Says where each layer has the files that are read at start-up. Empty if there is no list of those. */
async function startupAnnotations({ image, chain, settings: { store, startup, signal } }: ImagePlan) {
  const list = startup ?? (await recordedStartup(image));
  if (!list) return [];
  const [paths, annotations] = [new Set(list.map(absolute)), [] as Record<string, string | undefined>[]];
  for (const layer of chain.toReversed()) {
    const tar = layerTar(store, layer, store.task({ signal }));
    annotations.unshift({ [STARTUP]: paths.size > 0 ? await findStartup(tar, paths, NO_LIMITS) : undefined });
  }
  return annotations;
}

async function uploadInFormat(plan: ImagePlan, wanted: ManifestFormat | undefined): Promise<OutgoingImage> {
  const { settings, chain, originals, pinned } = plan;
  const { compression, index } = settings.form;
  const original = originals[0] && formatOf(originals[0]);
  const inputs = { wanted, original, isIndexed: !!index, onWarning: settings.onWarning };
  const isDocker = chooseFormat({ ...inputs, config: plan.config }) === 'docker';
  const sent = await uploadLayers(plan, compression ? [compression] : isDocker ? ['gzip'] : ['gzip', 'zstd'], wanted);
  const startup = index && !pinned ? await startupAnnotations(plan) : [];
  const layers = sent.map((layer, at) => ({ ...layer, annotations: { ...layer.annotations, ...startup[at] } }));
  const { top, config } = describeImage(plan, chain, layers, { ...inputs, pinned });
  const convert = async (format: ManifestFormat, { message }: Error): Promise<OutgoingImage> => {
    if (pinned && format !== formatOf(pinned)) throw wouldChange(pinned, `the registry refuses it: ${message}`);
    return uploadInFormat(plan, format);
  };
  return {
    top,
    manifests: new Map(),
    blobs: [config],
    convert: wanted || compression === 'zstd' ? undefined : convert,
    onSent: (named, signed) => record(plan, top, named, signed),
  };
}

/** Notes a push in the repository. `top` is the image's manifest, or the index that lists it. */
async function record(plan: ImagePlan, manifest: ManifestFile, top: ManifestFile, signed: NewSignatures | undefined) {
  const { image, destination, chain, originals } = plan;
  const store = storeOf(image);
  if (chain.every(({ sealed }) => sealed)) {
    const origin = { manifest: manifest.digest, name: destination.name, location: destination.connection.location };
    // A manifest that was loaded has no origin, and must not pass for one of our making once it has been pushed.
    const wasLoaded = originals.some(({ digest, cameIn }) => cameIn && digest === manifest.digest);
    await noteOrigin(store, image.id, { ...origin, pushed: true, ...(!wasLoaded && { made: true }) });
    await noteManifest(store, image.id, manifest.bytes);
  }
  if (!signed) return;
  const files = new Map([top, manifest].map(({ digest, bytes }) => [digest, bytes]));
  const signatures = signed.signatures.filter(({ signature }) => files.has(signature.digest));
  await keepSignatures(store, image.id, { name: signed.name, documents: [...files.values()], signatures });
}

/**
 * A layer that the store has is not fetched again, so any registry can attach a manifest to an image, with its config
 * and blobs that were never checked. Unless the caller names such a manifest, it is not signed, and its word is not
 * taken that a layer lies at some URL.
 */
async function trustedOriginals(
  image: Image,
  chain: ResolvedLayer[],
  originals: Original[],
  { options }: PushSettings,
) {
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

/** `name` is the one by which the caller knows the image. */
export async function uploadImage(
  source: StoreSource,
  { image, name }: { image: Image; name: string | undefined },
  destination: RegistryDestination,
  settings: PushSettings,
): Promise<OutgoingImage> {
  const { format, preserveDigests } = settings;
  await noteUse(storeOf(image), image.id);
  const chain = await source.chain(image.layerId);
  const all = await originalsOf(image, name, destination.connection.location);
  const originals = await trustedOriginals(image, chain, all, settings);
  const asked = all.find(({ digest }) => digest === destination.reference.digest);
  const [best, untrusted] = [originals, all].map((list) => list.find(({ cameIn }) => cameIn));
  const pinned = asked ?? (preserveDigests ? best : undefined);
  if (preserveDigests && !pinned && untrusted)
    throw wouldChange(
      untrusted,
      'its blobs were never checked against the layers; push the image by the name that it was pulled under',
    );
  if (pinned && format && format !== formatOf(pinned)) throw wouldChange(pinned, `it is not in the ${format} format`);
  const config = await image.rawConfig();
  return uploadInFormat({ image, destination, settings, chain, config, originals, pinned }, format);
}
