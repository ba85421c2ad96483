// Adds to the tags that hold a manifest's signatures or list its referrers, and keeps what they have already.
import type { Digest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { type JsonObject, parseJson } from '../../common/json.js';
import { fileOf, referrerOf } from '../../oci/compose.js';
import { type Descriptor, type ManifestFile, MEDIA_TYPES } from '../../oci/manifest.js';
import { asList, asObject } from '../../oci/validate.js';
import { MAX_FILE_BYTES } from '../../trust/small-file.js';
import type { ImageDestination } from '../copy/image-destination.js';
import { jsonBlob } from '../copy/outgoing.js';
import { referrersIn, tagFor } from './attachments.js';

/** Returns a manifest's layers with all their fields. */
export function rawLayersOf({ bytes, digest }: ManifestFile): JsonObject[] {
  const what = `the manifest ${digest}`;
  return asList(`${what}: layers`, asObject(what, parseJson(bytes, what, 'INVALID_IMAGE')).layers, asObject);
}

const identityOf = ({ digest, annotations }: JsonObject): string =>
  JSON.stringify([digest, Object.entries(annotations ?? {}).sort()]);

/**
 * Adds layers, whose blobs have been sent, to one of cosign's tags. `whole` is a manifest of just these layers, and is
 * used as it is if the tag is new.
 */
export function addLayers(
  destination: ImageDestination,
  tag: string,
  added: readonly JsonObject[],
  { whole, signal }: { whole?: ManifestFile; signal?: AbortSignal | undefined },
): Promise<void> {
  return destination.updateTag(tag, async (present) => {
    if (!present && whole) return whole;
    const old = present ? rawLayersOf(present) : [];
    const known = new Set(old.map(identityOf));
    const layers = [...old, ...added.filter((layer) => !known.has(identityOf(layer)))];
    if (layers.length === old.length) return undefined;
    const rootfs = { type: 'layers', diff_ids: layers.map(({ digest }) => digest) };
    const blob = jsonBlob({ architecture: '', os: '', config: {}, rootfs });
    const config = { mediaType: MEDIA_TYPES.config, digest: blob.digest, size: blob.size };
    const file = fileOf({ schemaVersion: 2, mediaType: MEDIA_TYPES.manifest, config, layers });
    // Past this limit none of the tag's signatures would be read, not even those that are good today.
    if (file.bytes.length > MAX_FILE_BYTES)
      throw new OvermountError('LIMIT_EXCEEDED', `the tag ${tag} would be over the limit of ${MAX_FILE_BYTES} bytes`);
    await destination.putBlob(blob, { signal });
    return file;
  });
}

/** The referrers that a destination has been given, and has yet to list under the fallback tags of their subjects. */
export class UnlistedReferrers {
  readonly #bySubject = new Map<Digest, Map<Digest, Descriptor>>();

  /** Does nothing for a manifest that has no subject. */
  add(file: ManifestFile, digest: Digest): void {
    const { subject, entry } = referrerOf(file) ?? {};
    if (subject && entry)
      this.#bySubject.set(subject, (this.#bySubject.get(subject) ?? new Map()).set(digest, { ...entry, digest }));
  }

  /** Writes each tag once, however many referrers it gains. `isListed` says where the destination needs no tag. */
  async list(destination: ImageDestination, isListed?: (subject: Digest) => Promise<boolean>): Promise<void> {
    for (const [subject, entries] of this.#bySubject) {
      if (await isListed?.(subject)) continue;
      await destination.updateTag(tagFor(subject), async (present) => {
        const old = present ? referrersIn(present.bytes) : [];
        if (!old) {
          const problem = `the tag ${tagFor(subject)} of ${destination.name} should list referrers, but is no index`;
          throw new OvermountError('NAME_IN_USE', problem);
        }
        const known = new Set(old.map(({ digest }) => digest));
        const added = [...entries.values()].filter(({ digest }) => !known.has(digest));
        if (added.length === 0) return undefined;
        return fileOf({ schemaVersion: 2, mediaType: MEDIA_TYPES.index, manifests: [...old, ...added] });
      });
    }
  }
}
