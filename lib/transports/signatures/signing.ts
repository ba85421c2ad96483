// Signs the manifests that a push or a copy has sent.
import type { Digest } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { expectPath, expectString, wrongArgument } from '../../common/expect.js';
import type { ManifestFile } from '../../oci/manifest.js';
import { formatReference } from '../../oci/reference.js';
import type { Image } from '../../store/objects/image.js';
import { storeOf } from '../../store/objects/stored-object.js';
import { keepSignatures } from '../../store/records/kept-signatures.js';
import { parseClaimedName } from '../../trust/policy/identities.js';
import { COSIGN_PAYLOAD, type Signature, type Signed, type Signer } from '../../trust/signature.js';
import type { ImageDestination } from '../copy/image-destination.js';
import { RegistryDestination } from '../registry/registry-destination.js';
import { blobOf } from '../writers/outgoing.js';
import { AttachmentWriter } from './attachment-writer.js';
import { tagFor } from './attachments.js';
import { Lookaside, usesAttachments } from './lookaside.js';
import { resolveStorage, type SigningOptions } from './options.js';

/** A manifest that has been sent, and the image of the repository that it stands for, if any. */
export interface Sent {
  manifest: ManifestFile;
  image?: Image;
}

/** Signs `top` and each of `beneath`, since podman looks only at a platform's manifest, and cosign only at the top. */
export type SignAll = (top: ManifestFile, beneath: readonly Sent[]) => Promise<void>;

type Pen = [sign: Signer, put: (signature: Signature) => Promise<void>];

async function pensFor(destination: RegistryDestination, options: SigningOptions, signal: AbortSignal | undefined) {
  const { signBy, signBySigstorePrivateKey: path, signPassphrase: passphrase } = options;
  const [{ reference }, storage, pens] = [destination, await resolveStorage(options), [] as Pen[]];
  if (signBy !== undefined) {
    if (expectString('options.signBy', signBy) === '') throw wrongArgument('options.signBy', "a key's name", signBy);
    const lookaside = new Lookaside(storage, reference, 'write');
    const sign = await (await import('../../trust/gpg.js')).gpgSigner(signBy, passphrase, signal);
    pens.push([sign, ({ digest, data }) => lookaside.add(digest, data)]);
  }
  if (path !== undefined) {
    if (!usesAttachments(storage, reference))
      throw new OvermountError(
        'SIGNING_FAILED',
        `registries.d has use-sigstore-attachments: false for ${destination.name}`,
      );
    const { sigstoreSigner } = await import('../../trust/sigstore/sigstore-keys.js');
    const put = async ({ digest, data, annotations }: Signature): Promise<void> => {
      const blob = blobOf(data);
      await destination.putBlob(blob, [], { signal });
      const layer = { mediaType: COSIGN_PAYLOAD, digest: blob.digest, size: blob.size, annotations };
      await new AttachmentWriter(destination, signal).addLayers(tagFor(digest, '.sig'), [layer]);
    };
    pens.push([await sigstoreSigner(expectPath('options.signBySigstorePrivateKey', path), passphrase), put]);
  }
  return pens;
}

/** Opens the keys now, so that a wrong passphrase fails before anything is sent. */
export async function prepareSigning(
  destination: ImageDestination | undefined,
  options: SigningOptions & { signal?: AbortSignal | undefined },
): Promise<SignAll> {
  const { signIdentity, signPassphrase, signal } = options;
  if (!(destination instanceof RegistryDestination))
    throw new OvermountError('UNSUPPORTED', 'only an image that goes to a registry can be signed');
  // Unlike other wrong arguments, this one is not shown.
  if (signPassphrase !== undefined && (typeof signPassphrase !== 'string' || signPassphrase.includes('\n')))
    throw new TypeError('expected options.signPassphrase to be one line of text');
  const { reference } = destination;
  // With a tag, that is where the manifest goes. A claim of both would match neither.
  const name = formatReference(reference.tag ? { ...reference, digest: undefined } : reference);
  const claimed = parseClaimedName(expectString('options.signIdentity', signIdentity ?? name));
  if (!claimed?.version) throw wrongArgument('options.signIdentity', 'a name with a tag or a digest', signIdentity);
  const pens = await pensFor(destination, options, signal);
  return async (top, beneath) => {
    const made: Signed[] = [];
    try {
      for (const digest of new Set<Digest>([...beneath.map(({ manifest }) => manifest.digest), top.digest])) {
        for (const [sign, put] of pens) {
          const signed = await sign(digest, claimed.repository + claimed.version);
          await put(signed.signature);
          made.push(signed);
        }
      }
    } catch (error) {
      throw inContext(error, `${destination.name} has been sent, but not signed`);
    }
    for (const { manifest, image } of beneath) {
      const files = manifest.digest === top.digest ? [top] : [top, manifest];
      const signatures = made.filter(({ signature }) => files.some(({ digest }) => digest === signature.digest));
      if (image)
        await keepSignatures(storeOf(image), image.id, {
          name,
          documents: files.map(({ bytes }) => bytes),
          signatures,
        });
    }
  };
}
