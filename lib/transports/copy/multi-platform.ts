// Puts the images of several platforms under one index.

import { OvermountError, operation } from '../../common/errors.js';
import { expectStrings, wrongArgument } from '../../common/expect.js';
import type { JsonObject } from '../../common/json.js';
import { checkOptions } from '../../common/options/check-options.js';
import { composeIndex, formatOf, indexEntry, type ManifestFormat, otherFormat } from '../../oci/compose.js';
import { parseConfig, platformOf } from '../../oci/config.js';
import type { Descriptor, ManifestFile } from '../../oci/manifest.js';
import { formatPlatform } from '../../oci/platform.js';
import { parseReference } from '../../oci/reference.js';
import { invalidImage } from '../../oci/validate.js';
import type { Image } from '../../store/objects/image.js';
import type { Repository } from '../../store/objects/repository.js';
import { findStore, storeOf } from '../../store/objects/stored-object.js';
import { formOf } from '../indexing/options.js';
import { isFormatRefused } from '../registry/protocol/refusal.js';
import { checkPushOptions, givenName, type PushOptions, type PushResult } from '../registry/push.js';
import { signerFor } from '../signatures/escort.js';
import { ociManifest } from '../writers/layouts.js';
import { originalsOf } from '../writers/originals.js';
import { Shipment } from '../writers/outgoing.js';
import { type FileLocator, parseLocator } from './locator.js';

/** The options of `pushIndex`. */
export interface PushIndexOptions extends PushOptions {
  /** Annotations for the index. Default: none. */
  annotations?: Readonly<Record<string, string>> | undefined;
}

interface Member {
  image: Image;
  name: string | undefined;
  config: JsonObject;
}

async function membersOf(repo: Repository, queries: readonly (Image | string)[]): Promise<Member[]> {
  if (!Array.isArray(queries) || queries.length === 0) throw wrongArgument('images', 'at least one image', queries);
  const members = new Map<string, Member>();
  for (const query of queries) {
    const image = await repo.images.get(query);
    const config = parseConfig(await image.rawConfig(), `the config of image ${image.id}`);
    const platform = platformOf(config);
    if (!platform) throw invalidImage(`image ${image.id} does not say which platform it is for`);
    const key = `${formatPlatform(platform)} ${config['os.version'] ?? ''}`.trim();
    const rival = members.get(key)?.image.id ?? image.id;
    if (rival !== image.id)
      throw new OvermountError('AMBIGUOUS', `the images ${rival} and ${image.id} are both for ${key}`);
    members.set(key, { image, name: await givenName(image, query), config });
  }
  return [...members.values()];
}

async function toRegistry(
  repo: Repository,
  members: Member[],
  reference: string,
  options: PushIndexOptions,
): Promise<PushResult> {
  const { RegistryDestination } = await import('../registry/registry-destination.js');
  const { sendImage } = await import('../registry/send-image.js');
  await using destination = await RegistryDestination.open(parseReference(reference), options);
  const sign = await signerFor(destination, options);
  const sent = new Map<Image, ManifestFile>();
  const send = async (format: ManifestFormat | undefined): Promise<ManifestFile> => {
    const entries: Descriptor[] = [];
    const put = (file: ManifestFile) => destination.putManifest(file, file.digest);
    for (const { image, name, config } of members) {
      const manifest = await sendImage(repo, { image, name, destination, put }, { ...options, format });
      sent.set(image, manifest);
      entries.push(indexEntry(manifest, config));
    }
    return composeIndex(entries, format === 'docker' ? {} : options.annotations);
  };
  let index = await send(options.format);
  await destination.commit(index).catch(async (error) => {
    if (!isFormatRefused(error) || options.format || options.preserveDigests || options.compression?.startsWith('zstd'))
      throw error;
    const format = otherFormat(formatOf(index));
    destination.connection.warn(
      `${destination.name} refuses that kind of index, so it is sent in the ${format} format`,
    );
    index = await send(format);
    await destination.commit(index);
  });
  await sign?.(
    index,
    [...sent].map(([image, manifest]) => ({ image, manifest })),
  );
  return { reference: destination.name, digest: index.digest };
}

async function toFile(
  repo: Repository,
  members: Member[],
  locator: FileLocator,
  options: PushIndexOptions,
): Promise<PushResult> {
  const { compression, index: layerIndex } = formOf(options);
  if (layerIndex)
    throw new TypeError('expected a registry for indexed or zstd:chunked layers; a copy can write them to a file');
  const { FileDestination } = await import('./file-destination.js');
  await using destination = new FileDestination(locator, options.signal);
  // It refuses a key, since a file has no name to sign.
  await signerFor(destination, options);
  await destination.probe();
  await using shipment = new Shipment(storeOf(repo), { ...options, compression });
  const entries: Descriptor[] = [];
  for (const { image, name, config } of members) {
    const subject = {
      top: image.layerId,
      names: [],
      config: await image.rawConfig(),
      manifests: await originalsOf(image, name),
    };
    const outgoing = await shipment.prepare(subject);
    const manifest = ociManifest(outgoing, options.format);
    for (const blob of [outgoing.config, ...outgoing.layers]) await destination.putBlob(blob, [], {});
    await destination.putManifest(manifest, manifest.digest);
    entries.push(indexEntry(manifest, config));
  }
  const index = composeIndex(entries, options.annotations);
  await destination.commit(index);
  return { reference: destination.name, digest: index.digest };
}

/**
 * Sends several images and a multi-platform index of them. Each image's platform comes from its config. `destination`
 * is a reference to a registry, `oci:DIRECTORY[:NAME]` or `oci-archive:FILE[:NAME]`.
 */
export function pushIndex(
  repo: Repository,
  images: readonly (Image | string)[],
  destination: string,
  options: PushIndexOptions = {},
): Promise<PushResult> {
  return operation('pushIndex', async () => {
    checkOptions('pushIndex', options, findStore(repo));
    const locator = parseLocator('destination', destination, { bare: true });
    checkPushOptions(options);
    expectStrings('the values of options.annotations', Object.values(options.annotations ?? {}));
    if (locator.transport === 'docker-archive')
      throw wrongArgument('destination', 'one that can hold an index', destination);
    const members = await membersOf(repo, images);
    return locator.transport === 'docker'
      ? toRegistry(repo, members, locator.reference, options)
      : toFile(repo, members, locator, options);
  });
}
