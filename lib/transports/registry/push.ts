import type { Digest } from '../../common/digest.js';
import { OvermountError, operation } from '../../common/errors.js';
import { expectBoolean, expectOneOf, expectString, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type ManifestFile, manifestFile } from '../../oci/manifest.js';
import { parseReference, type Reference } from '../../oci/reference.js';
import type { Image } from '../../store/objects/image.js';
import type { Repository } from '../../store/objects/repository.js';
import { findStore, storeOf } from '../../store/objects/stored-object.js';
import { resolveName } from '../../store/records/names.js';
import { formOf } from '../indexing/options.js';
import { signerFor } from '../signatures/escort.js';
import { UploadManager } from '../transfer/upload.js';
import { type PushOptions, resolveSettings } from './options.js';

export type { PushOptions };

/** Where a pushed image is. */
export interface PushResult {
  /** The image's name at the destination, in full. */
  reference: string;
  /** The digest of the manifest, or of the index. */
  digest: Digest;
}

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

export function checkPushOptions(options: PushOptions): void {
  const { compression = 'gzip', format = 'oci', uploads, preserveDigests = false } = options;
  resolveSettings(options);
  expectBoolean('options.preserveDigests', preserveDigests);
  const isDocker = expectOneOf('options.format', format, ['oci', 'docker']) === 'docker';
  if (isDocker) expectOneOf("options.compression, for Docker's format,", compression, ['gzip']);
  formOf(options);
  if (uploads !== undefined && !(uploads instanceof UploadManager))
    throw wrongArgument('options.uploads', 'an UploadManager', uploads);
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
    storeOf(repo);
    checkPushOptions(options);
    const subject = await repo.images.get(image);
    const name = await givenName(subject, image);
    const target = await destinationOf(subject, name, reference);
    const { RegistryDestination } = await import('./registry-destination.js');
    const { sendImage } = await import('./send-image.js');
    await using destination = await RegistryDestination.open(target, options);
    const sign = await signerFor(destination, options);
    // The digest of the index that it was pulled through can be pushed to, where the registry has the other platforms.
    const pinned = target.digest && (await subject.indexes()).get(target.digest);
    const index = pinned && manifestFile(pinned);
    const put = (file: ManifestFile) => (index ? destination.putManifest(file, file.digest) : destination.commit(file));
    const delivery = {
      image: subject,
      name: name ?? (typeof image === 'string' ? image : destination.name),
      destination,
      put,
    };
    const manifest = await sendImage(repo, delivery, index ? { ...options, preserveDigests: true } : options);
    if (index) await destination.commit(index);
    await sign?.(index ?? manifest, [{ manifest, image: subject }]);
    return { reference: destination.name, digest: (index ?? manifest).digest };
  });
}
