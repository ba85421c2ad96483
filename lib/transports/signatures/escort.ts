// The steps that signatures add to a push or a copy. What they need is loaded only if it is used.
import { digestOf } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { expectBoolean, wrongArgument } from '../../common/expect.js';
import type { Limits } from '../../common/limits.js';
import type { Descriptor, ManifestFile } from '../../oci/manifest.js';
import type { Contents } from '../copy/contents.js';
import type { FileDestination } from '../copy/file-destination.js';
import type { ImageDestination } from '../copy/image-destination.js';
import type { ImageSource } from '../copy/image-source.js';
import type { Locator } from '../copy/locator.js';
import { resolveStorage, type SigningOptions } from './options.js';
import type { SignAll } from './signing.js';

/** The options for the signatures of a copied image. */
export interface CopySignatureOptions extends SigningOptions {
  /** Leave signatures and other referrers behind. Default: false for a registry, and true for a file. */
  removeSignatures?: boolean | undefined;
}

type Task = { signal?: AbortSignal | undefined; onWarning?: ((message: string) => void) | undefined };

/** Undefined if nothing is to be signed. */
export async function signerFor(
  destination: ImageDestination | undefined,
  options: SigningOptions & Task,
): Promise<SignAll | undefined> {
  const { signBy, signBySigstorePrivateKey, signIdentity } = options;
  if (signBy !== undefined || signBySigstorePrivateKey !== undefined)
    return (await import('./signing.js')).prepareSigning(destination, options);
  if (signIdentity !== undefined)
    throw wrongArgument('options.signIdentity', 'left out where there is no key', signIdentity);
  return undefined;
}

/** podman and skopeo refuse a layout that has more than one entry, unless one is named. So a file gets them only if asked. */
export function carries(
  { transport }: Locator,
  { removeSignatures = transport !== 'docker' }: CopySignatureOptions,
): boolean {
  if (expectBoolean('options.removeSignatures', removeSignatures)) return false;
  if (transport !== 'docker-archive') return true;
  throw new OvermountError('UNSUPPORTED', 'a docker-archive holds no signatures; use oci-archive');
}

export interface Consignment {
  source: ImageSource;
  destination: ImageDestination;
  top: ManifestFile;
  manifests: Contents['manifests'];
  /** Those that led to `top`, and are not copied. */
  indexes: readonly Buffer[];
  copyBlobs(blobs: Descriptor[]): Promise<void>;
}

type Origin = Pick<Consignment, 'source' | 'top' | 'manifests' | 'indexes'>;

async function gather(
  { source, top, manifests, indexes }: Origin,
  limits: Limits,
  options: CopySignatureOptions & Task,
) {
  const { signal, onWarning, signatureStorage } = options;
  const [{ Luggage }, storage] = [await import('./luggage.js'), await resolveStorage(options)];
  const luggage = new Luggage(source, { storage, withGpg: signatureStorage !== undefined, limits, signal, onWarning });
  await luggage.gather(
    [top, ...manifests.values()].map(({ digest }) => digest),
    indexes.map((bytes) => digestOf(bytes)),
  );
  return luggage;
}

/** For a copy that writes other manifests, on which nothing of the source's can hang. */
export async function warnOfLuggage(
  origin: Omit<Origin, 'indexes'>,
  limits: Limits,
  options: CopySignatureOptions & Task,
) {
  if (options.onWarning && !(await gather({ ...origin, indexes: [] }, limits, options)).isEmpty)
    options.onWarning('the signatures and referrers are left behind, since the manifest changes; sign the copy anew');
}

/** Looks for what hangs on the manifests while `send` sends the image, and then sends that too. */
export async function escorted(
  consignment: Consignment,
  limits: Limits,
  options: CopySignatureOptions & Task,
  send: () => Promise<void>,
) {
  const { destination, top, copyBlobs } = consignment;
  const explain = (error: unknown) =>
    Promise.reject(inContext(error, 'cannot carry the signatures and referrers, which --remove-signatures leaves out'));
  const work = [send(), gather(consignment, limits, options).catch(explain)] as const;
  await Promise.allSettled(work);
  const [, luggage] = await Promise.all(work);
  const { AttachmentWriter } = await import('./attachment-writer.js');
  await luggage
    .deliver(new AttachmentWriter(destination as FileDestination, options.signal), top, copyBlobs)
    .catch(explain);
}
