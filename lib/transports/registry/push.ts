import { OvermountError, operation } from '../../common/errors.js';
import { expectString } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { manifestFile } from '../../oci/manifest.js';
import { formatReference, parseReference, type Reference } from '../../oci/reference.js';
import { findStore, type Image, type Repository, resolveName, storeOf } from '../../store/internal.js';
import { type OutgoingImage, underIndex } from '../copy/outgoing.js';
import { openSigner, type PushResult, sendImage } from '../copy/send-image.js';
import { StoreSource } from '../copy/store-source.js';
import type { PushOptions } from './options.js';
import { type PushSettings, pushSettings } from './push-settings.js';

export type { PushOptions, PushResult };

/** An image, and the name by which the caller knows it. That name decides between the manifests that it came with. */
export interface NamedImage {
  image: Image;
  name: string | undefined;
}

type Upload = (image: NamedImage) => Promise<OutgoingImage>;

/** The image's name in full, if the caller has used one. */
export async function givenName(image: Image, query: Image | string): Promise<string | undefined> {
  const named = typeof query === 'string' ? await resolveName(storeOf(image), 'image', query) : undefined;
  return named?.id === image.id ? named.name : undefined;
}

async function destinationOf(
  image: Image,
  given: string | undefined,
  reference: string | undefined,
): Promise<Reference> {
  if (reference !== undefined) return parseReference(expectString('reference', reference));
  const [name, another] = given === undefined ? await image.names.list() : [given];
  if (name !== undefined && another === undefined) return parseReference(name);
  throw new OvermountError(
    'AMBIGUOUS',
    `image ${image.id} has ${name ? 'several names' : 'no name'}; say where to push it`,
  );
}

/** Sends what `describe` makes of the images that it uploads. A reference with no tag and no digest writes no tag. */
export async function pushTo(
  reference: Reference,
  settings: PushSettings,
  describe: (upload: Upload) => Promise<OutgoingImage>,
): Promise<PushResult> {
  const { store, options, signal, onWarning } = settings;
  const { RegistryDestination } = await import('./registry-destination.js');
  const { uploadImage } = await import('./upload-image.js');
  await using destination = await RegistryDestination.open(reference, options);
  const sign = await openSigner(destination, options);
  await using source = new StoreSource(store, { signal });
  const image = await describe((named) => uploadImage(source, named, destination, settings));
  return await sendImage(image, destination, { signal, onWarning, sign });
}

/** `push`, for callers inside the library. */
export async function pushImage(named: NamedImage, reference: Reference, settings: PushSettings): Promise<PushResult> {
  // The digest of the index that it was pulled through can be pushed to, where the registry has the other platforms.
  const index = reference.digest && (await named.image.indexes()).get(reference.digest);
  if (!index) return pushTo(reference, settings, (upload) => upload(named));
  const describe = async (upload: Upload) => underIndex(manifestFile(index), [await upload(named)]);
  return pushTo(reference, { ...settings, preserveDigests: true }, describe);
}

/** Sends an image to `reference`, by default to the image's own name. Layers that the registry has are not sent. */
export function push(
  repo: Repository,
  image: Image | string,
  reference?: string,
  options: PushOptions = {},
): Promise<PushResult> {
  return operation('push', async () => {
    checkOptions('push', options, findStore(repo));
    const settings = pushSettings(repo, options);
    const subject = await repo.images.get(image);
    const name = await givenName(subject, image);
    const target = await destinationOf(subject, name, reference);
    const known = name ?? (typeof image === 'string' ? image : formatReference(target));
    return pushImage({ image: subject, name: known }, target, settings);
  });
}
