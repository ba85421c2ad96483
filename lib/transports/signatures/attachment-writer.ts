// Adds to what hangs on a destination's manifests, and keeps what is there already.
import type { Digest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { type JsonObject, parseJson } from '../../common/json.js';
import { type ManifestFile, MEDIA_TYPES, manifestFile } from '../../oci/manifest.js';
import { asList, asObject } from '../../oci/validate.js';
import { COSIGN_PAYLOAD, MAX_SIGNATURES } from '../../trust/signature.js';
import { MAX_FILE_BYTES } from '../../trust/small-file.js';
import type { FileDestination } from '../copy/file-destination.js';
import { sendManifest } from '../registry/protocol/sending.js';
import { RegistryDestination } from '../registry/registry-destination.js';
import { jsonBlob } from '../writers/outgoing.js';
import { fetchReferrers, fetchTag, type Referrer, referrersIn, tagFor } from './attachments.js';

const fileOf = (document: object): ManifestFile => manifestFile(Buffer.from(JSON.stringify(document)));

/** With all their fields. */
export function rawLayersOf({ bytes, digest }: ManifestFile): JsonObject[] {
  const what = `the manifest ${digest}`;
  return asList(`${what}: layers`, asObject(what, parseJson(bytes, what, 'INVALID_IMAGE')).layers, asObject);
}

const identityOf = ({ digest, annotations }: JsonObject): string =>
  JSON.stringify([digest, Object.entries(annotations ?? {}).sort()]);

export class AttachmentWriter {
  constructor(
    readonly destination: RegistryDestination | FileDestination,
    readonly signal: AbortSignal | undefined,
  ) {}

  /** Only a 404 means that there is none, since whatever else is there would be replaced. */
  #tagged(tag: string): Promise<ManifestFile | undefined> {
    const { destination, signal } = this;
    return destination instanceof RegistryDestination
      ? fetchTag(destination.connection, tag, signal)
      : destination.attachment(tag);
  }

  async putTag(tag: string, file: ManifestFile): Promise<void> {
    const { destination, signal } = this;
    if (destination instanceof RegistryDestination) await sendManifest(destination.connection, tag, file, signal);
    else await destination.attach(tag, file);
  }

  /** To one of cosign's tags. Their blobs have been sent. `whole` has just these layers, and is used if the tag is new. */
  async addLayers(tag: string, added: readonly JsonObject[], whole?: ManifestFile): Promise<void> {
    const present = await this.#tagged(tag);
    if (!present && whole) return this.putTag(tag, whole);
    const old = present ? rawLayersOf(present) : [];
    const known = new Set(old.map(identityOf));
    const layers = [...old, ...added.filter((layer) => !known.has(identityOf(layer)))];
    if (layers.length === old.length) return;
    const rootfs = { type: 'layers', diff_ids: layers.map(({ digest }) => digest) };
    const blob = jsonBlob({ architecture: '', os: '', config: {}, rootfs });
    const config = { mediaType: MEDIA_TYPES.config, digest: blob.digest, size: blob.size };
    const file = fileOf({ schemaVersion: 2, mediaType: MEDIA_TYPES.manifest, config, layers });
    // Past these limits none of the tag's signatures would be read, not even those that are good today.
    const isCrowded = layers.filter(({ mediaType }) => mediaType === COSIGN_PAYLOAD).length > MAX_SIGNATURES;
    if (isCrowded || file.bytes.length > MAX_FILE_BYTES) {
      const limit = isCrowded ? `${MAX_SIGNATURES} signatures` : `${MAX_FILE_BYTES} bytes`;
      throw new OvermountError('LIMIT_EXCEEDED', `the tag ${tag} would be over the limit of ${limit}`);
    }
    await this.destination.putBlob(blob, [], { signal: this.signal });
    await this.putTag(tag, file);
  }

  /** Their manifests have been sent. A registry that has the referrers API has listed them by itself. */
  async listReferrers(subject: Digest, added: readonly Referrer[]): Promise<void> {
    const { destination, signal } = this;
    if (destination instanceof RegistryDestination && (await fetchReferrers(destination.connection, subject, signal)))
      return;
    const present = await this.#tagged(tagFor(subject));
    const old = present ? referrersIn(present.bytes) : [];
    if (!old) {
      const problem = `the tag ${tagFor(subject)} of ${destination.name} should list referrers, but is no index`;
      throw new OvermountError('NAME_IN_USE', problem);
    }
    const manifests = [...old, ...added.filter(({ digest }) => !old.some((each) => each.digest === digest))];
    if (manifests.length > old.length)
      await this.putTag(tagFor(subject), fileOf({ schemaVersion: 2, mediaType: MEDIA_TYPES.index, manifests }));
  }
}
