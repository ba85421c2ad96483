// Puts the images of several platforms under one index.

import { OvermountError, operation } from '../../common/errors.js';
import { expectStrings, wrongArgument } from '../../common/expect.js';
import type { JsonObject } from '../../common/json.js';
import { checkOptions } from '../../common/options/check-options.js';
import { formatPlatform } from '../../common/platform.js';
import { composeIndex, indexEntry, type ManifestFormat } from '../../oci/compose.js';
import { parseConfig, platformOf } from '../../oci/config.js';
import { parseReference, type Reference } from '../../oci/reference.js';
import { invalidImage } from '../../oci/validate.js';
import { findStore, type Image, type Repository } from '../../store/internal.js';
import { givenName, type NamedImage, type PushOptions, pushTo } from '../registry/push.js';
import { type PushSettings, pushSettings } from '../registry/push-settings.js';
import { type FileLocator, parseLocator } from './locator.js';
import { type OutgoingImage, underIndex } from './outgoing.js';
import { openSigner, type PushResult, sendImage } from './send-image.js';
import { type FileSettings, StoreSource, storedImage } from './store-source.js';

/** The options of `pushIndex`. */
export interface PushIndexOptions extends PushOptions {
  /** Annotations for the index. Default: none. */
  annotations?: Readonly<Record<string, string>> | undefined;
}

type Annotations = PushIndexOptions['annotations'];

export interface Member extends NamedImage {
  config: JsonObject;
}

export async function membersOf(repo: Repository, queries: readonly (Image | string)[]): Promise<Member[]> {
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

/** Describes each member in turn, and lists them in a new index. */
async function indexOf(
  members: readonly Member[],
  describe: (member: Member) => Promise<OutgoingImage>,
  annotations?: Annotations,
): Promise<OutgoingImage> {
  const images = new Map<Member, OutgoingImage>();
  for (const member of members) images.set(member, await describe(member));
  const entries = [...images].map(([{ config }, { top }]) => indexEntry(top, config));
  const convert = (format: ManifestFormat, refusal: Error) =>
    indexOf(
      members,
      (member) => images.get(member)?.convert?.(format, refusal) ?? Promise.reject(refusal),
      // Docker's kind of list cannot hold them.
      format === 'docker' ? {} : annotations,
    );
  return { ...underIndex(composeIndex(entries, annotations), [...images.values()]), convert };
}

/** Describes an index of the members for a layout or an archive. */
export function indexForFile(
  source: StoreSource,
  members: readonly Member[],
  file: FileSettings,
  annotations?: Annotations,
) {
  return indexOf(members, async ({ image, name }) => source.image(await storedImage(image, name), file), annotations);
}

/** `pushIndex`, for callers inside the library. */
export async function pushMembers(
  members: readonly Member[],
  target: Reference | FileLocator,
  settings: PushSettings,
  annotations: Annotations = {},
): Promise<PushResult> {
  const { store, options, form, format, preserveDigests, signal, onProgress, onWarning } = settings;
  if (!('transport' in target)) {
    if (format === 'docker' && Object.keys(annotations).length > 0)
      onWarning?.("the annotations are left out, since Docker's format has none");
    return pushTo(target, settings, (upload) => indexOf(members, upload, format === 'docker' ? {} : annotations));
  }
  if (form.index)
    throw new TypeError('expected a registry for indexed or zstd:chunked layers; a copy can write them to a file');
  const { FileDestination } = await import('./file-destination.js');
  await using destination = new FileDestination(target, signal);
  const sign = await openSigner(destination, options);
  await destination.probe();
  await using source = new StoreSource(store, { signal, onProgress });
  const file = { compression: form.compression, level: form.level, manifestFormat: format, preserveDigests };
  const image = await indexForFile(source, members, file, annotations);
  return await sendImage(image, destination, { signal, onWarning, sign });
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
    const settings = pushSettings(repo, options);
    expectStrings('the values of options.annotations', Object.values(options.annotations ?? {}));
    if (locator.transport === 'docker-archive')
      throw wrongArgument('destination', 'one that can hold an index', destination);
    const members = await membersOf(repo, images);
    const target = locator.transport === 'docker' ? parseReference(locator.reference) : locator;
    return pushMembers(members, target, settings, options.annotations);
  });
}
