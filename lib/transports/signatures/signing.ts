// Signs the manifests that a push or a copy has sent.
import { inContext, OvermountError } from '../../common/errors.js';
import { expectPath, expectString, wrongArgument } from '../../common/expect.js';
import type { ManifestFile } from '../../oci/manifest.js';
import { formatReference, type Reference } from '../../oci/reference.js';
import { parseClaimedName } from '../../trust/policy/identities.js';
import { COSIGN_PAYLOAD, type Signature, type Signed, type Signer } from '../../trust/signature.js';
import type { ImageDestination } from '../copy/image-destination.js';
import { blobOf, type NewSignatures } from '../copy/outgoing.js';
import { addLayers } from './attachment-writer.js';
import { tagFor } from './attachments.js';
import { Lookaside, usesAttachments } from './lookaside.js';
import { resolveStorage, type SigningOptions } from './options.js';

/** It is given every manifest, since podman looks only at a platform's manifest, and cosign only at the top. */
export type SignAll = (manifests: readonly ManifestFile[]) => Promise<NewSignatures>;

interface Key {
  sign: Signer;
  /** Stores a signature where those of its kind are kept. */
  put(signature: Signature): Promise<void>;
}

interface Settings extends SigningOptions {
  signal?: AbortSignal | undefined;
  /** From a caller that signs for several destinations. A key that comes through a pipe can be read only once. */
  signers?: Awaited<ReturnType<typeof openSigners>>;
}

/** Opens the keys that are given. It fails for one that is missing, or for a wrong passphrase. */
export async function openSigners(options: SigningOptions & { signal?: AbortSignal | undefined }) {
  const { signBy, signBySigstorePrivateKey: path, signPassphrase: passphrase, signal } = options;
  // Unlike other wrong arguments, this one is not shown.
  if (passphrase !== undefined && (typeof passphrase !== 'string' || passphrase.includes('\n')))
    throw new TypeError('expected options.signPassphrase to be one line of text');
  const signers: { gpg?: Signer; sigstore?: Signer } = {};
  if (signBy !== undefined) {
    if (expectString('options.signBy', signBy) === '') throw wrongArgument('options.signBy', "a key's name", signBy);
    signers.gpg = await (await import('../../trust/gpg.js')).gpgSigner(signBy, passphrase, signal);
  }
  if (path !== undefined) {
    const { sigstoreSigner } = await import('../../trust/sigstore/keys.js');
    signers.sigstore = await sigstoreSigner(expectPath('options.signBySigstorePrivateKey', path), passphrase);
  }
  return signers;
}

async function openKeys(destination: ImageDestination, reference: Reference, options: Settings): Promise<Key[]> {
  const { signBy, signBySigstorePrivateKey, signal } = options;
  const storage = await resolveStorage(options);
  // The places are checked before the keys, which are slow to open.
  const lookaside = signBy === undefined ? undefined : new Lookaside(storage, reference, 'write');
  if (signBySigstorePrivateKey !== undefined && !usesAttachments(storage, reference))
    throw new OvermountError(
      'SIGNING_FAILED',
      `registries.d has use-sigstore-attachments: false for ${destination.name}`,
    );
  const { gpg, sigstore } = options.signers ?? (await openSigners(options));
  const keys: Key[] = [];
  if (gpg && lookaside) keys.push({ sign: gpg, put: ({ digest, data }) => lookaside.add(digest, data) });
  if (sigstore) {
    const put = async ({ digest, data, annotations }: Signature): Promise<void> => {
      const blob = blobOf(data);
      await destination.putBlob(blob, { signal });
      const layer = { mediaType: COSIGN_PAYLOAD, digest: blob.digest, size: blob.size, annotations };
      await addLayers(destination, tagFor(digest, '.sig'), [layer], { signal });
    };
    keys.push({ sign: sigstore, put });
  }
  return keys;
}

/** Opens the keys now, so that a wrong passphrase fails before anything is sent. */
export async function prepareSigning(destination: ImageDestination, options: Settings): Promise<SignAll> {
  const [{ reference }, { signIdentity }] = [destination, options];
  if (!reference) throw new OvermountError('UNSUPPORTED', 'only an image that goes to a registry can be signed');
  // With a tag, that is where the manifest goes. A claim of both would match neither.
  const name = formatReference(reference.tag ? { ...reference, digest: undefined } : reference);
  const claimed = parseClaimedName(expectString('options.signIdentity', signIdentity ?? name));
  if (!claimed?.version) throw wrongArgument('options.signIdentity', 'a name with a tag or a digest', signIdentity);
  const keys = await openKeys(destination, reference, options);
  return async (manifests) => {
    const signatures: Signed[] = [];
    try {
      for (const digest of new Set(manifests.map((manifest) => manifest.digest))) {
        for (const { sign, put } of keys) {
          const signed = await sign(digest, claimed.repository + claimed.version);
          await put(signed.signature);
          signatures.push(signed);
        }
      }
    } catch (error) {
      throw inContext(error, `${destination.name} has been sent, but not signed, so its tag is unchanged`);
    }
    return { name, signatures };
  };
}
