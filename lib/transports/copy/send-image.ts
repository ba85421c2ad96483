// The one routine that sends an image, for save, push, pushIndex and copyImage.
import { type Digest, verifyBytes } from '../../common/digest.js';
import { wrongArgument } from '../../common/expect.js';
import type { TaskOptions } from '../../common/progress.js';
import { type WarningOptions, warn } from '../../common/warnings.js';
import { formatOf } from '../../oci/compose.js';
import type { ManifestFile } from '../../oci/manifest.js';
import { isFormatRefused } from '../registry/protocol/refusal.js';
import type { SigningOptions } from '../signatures/options.js';
import type { SignAll } from '../signatures/signing.js';
import type { TransferJob } from '../transfer/manager.js';
import { doNotRetry } from '../transfer/retry.js';
import { UploadManager } from '../transfer/upload.js';
import type { ContentDestination, ImageDestination } from './image-destination.js';
import type { OutgoingImage } from './outgoing.js';

/** Where a pushed image is. */
export interface PushResult {
  /** The image's name at the destination, in full. */
  reference: string;
  /** The digest of the manifest, or of the index. */
  digest: Digest;
}

export interface SendSettings extends TaskOptions, WarningOptions {
  sign?: SignAll | undefined;
  /** Runs while the blobs are sent. Resolves to a function that sends the source's referrers, if it has any. */
  findReferrers?: () => Promise<(() => Promise<void>) | undefined>;
}

/** Returns a function that signs manifests, or undefined if no key was given. The signing code loads only for a key. */
export async function openSigner(
  destination: ImageDestination,
  options: SigningOptions & TaskOptions,
): Promise<SignAll | undefined> {
  const { signBy, signBySigstorePrivateKey, signIdentity } = options;
  if (signBy !== undefined || signBySigstorePrivateKey !== undefined)
    return (await import('../signatures/signing.js')).prepareSigning(destination, options);
  if (signIdentity !== undefined)
    throw wrongArgument('options.signIdentity', 'left out where there is no key', signIdentity);
  return undefined;
}

/** Like `Promise.all`, but waits for all, so that none is still at work when the first failure is reported. */
export async function settled<T extends readonly unknown[] | []>(promises: T) {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

async function sendBlobs(
  blobs: OutgoingImage['blobs'],
  destination: ContentDestination,
  task: TaskOptions,
): Promise<void> {
  const uploads = blobs
    .filter(({ isForeign }) => !isForeign || destination.needsForeignLayers)
    .map((blob) => ({
      key: blob.digest,
      // Each request has had its own attempts.
      upload: ({ signal }: TransferJob) =>
        destination
          .putBlob(blob, { signal, onProgress: task.onProgress })
          .catch((error) => Promise.reject(doNotRetry(error))),
    }));
  await new UploadManager().upload(uploads, { signal: task.signal });
}

/** Sends all that the image's top manifest refers to, but not that manifest itself. */
export async function sendContent(
  { blobs, manifests }: Pick<OutgoingImage, 'blobs' | 'manifests'>,
  destination: ContentDestination,
  task: TaskOptions,
): Promise<void> {
  await sendBlobs(blobs, destination, task);
  for (const [digest, file] of manifests) await destination.putManifest(file, digest);
}

/** Sends the manifests, in the other format if the registry refuses the first. Returns the image as it was accepted. */
async function sendInAcceptedFormat(
  image: OutgoingImage,
  destination: ImageDestination,
  putTop: (top: ManifestFile) => Promise<void>,
  settings: SendSettings,
): Promise<OutgoingImage> {
  let refused = image.top;
  try {
    for (const [digest, file] of image.manifests) {
      refused = file;
      await destination.putManifest(file, digest);
    }
    refused = image.top;
    await putTop(image.top);
    return image;
  } catch (refusal) {
    if (!isFormatRefused(refusal) || !image.convert) throw refusal;
    const format = formatOf(refused) === 'oci' ? 'docker' : 'oci';
    const other = await image.convert(format, refusal as Error);
    await sendContent(other, destination, settings)
      .then(() => putTop(other.top))
      .catch((second) => Promise.reject(isFormatRefused(second) ? refusal : second));
    const { registry } = destination.reference ?? {};
    settings.onWarning?.(
      `${registry} refuses the ${formatOf(refused)} format, so the manifest was sent in the ${format} format`,
    );
    return other;
  }
}

/**
 * The name is written last, after the referrers and the signatures. So it never stands for an image without them, and a
 * call that fails leaves it as it was.
 */
export async function sendImage(
  offered: OutgoingImage,
  destination: ImageDestination,
  settings: SendSettings,
): Promise<PushResult> {
  const { sign, findReferrers } = settings;
  const [, sendReferrers] = await settled([sendBlobs(offered.blobs, destination, settings), findReferrers?.()]);
  const hasAttachments = !!(sign ?? sendReferrers);
  const putTop = async (top: ManifestFile): Promise<void> => {
    const pinned = destination.reference?.digest;
    if (pinned) verifyBytes('the manifest', pinned, top.bytes);
    // Some registries take a referrer only once they have its subject, so that is first put by its digest.
    await (hasAttachments ? destination.putManifest(top, top.digest) : destination.commit(top));
  };
  const { top, manifests, onSent } = await sendInAcceptedFormat(offered, destination, putTop, settings);
  await sendReferrers?.();
  const signed = await sign?.([...manifests.values(), top]);
  if (hasAttachments) await destination.commit(top);
  await onSent?.(top, signed).catch((error) =>
    warn(settings, `${destination.name} has been sent, but the repository could not record that: ${error.message}`),
  );
  return { reference: destination.name, digest: top.digest };
}
