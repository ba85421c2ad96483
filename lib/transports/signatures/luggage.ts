// What a copy carries along with an image: its signatures, cosign's attestations and SBOMs, and any other referrers.
import type { Digest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { type Descriptor, isForeign, type ManifestFile, MEDIA_TYPES, manifestFile } from '../../oci/manifest.js';
import type { SignatureStorage } from '../../trust/policy/policy-types.js';
import type { Signature } from '../../trust/signature.js';
import { type Contents, contentsOf } from '../copy/contents.js';
import type { ImageSource } from '../copy/image-source.js';
import { RegistryDestination } from '../registry/registry-destination.js';
import { type AttachmentWriter, rawLayersOf } from './attachment-writer.js';
import {
  isFlawed,
  MAX_REFERRERS,
  type Referrer,
  referrersOf,
  tagFor,
  taggedIn,
  tooManyReferrers,
} from './attachments.js';
import { Lookaside, usesAttachments } from './lookaside.js';
import { SignatureFinder } from './signature-finder.js';

const COSIGN_TAGS = ['.sig', '.att', '.sbom'];
/** How many manifests are asked about at once. */
const WIDTH = 3;

interface Attachment {
  subject: Digest;
  file: ManifestFile;
  contents: Contents;
  /** One of cosign's tags, or else its entry in the list of referrers. */
  place: string | Referrer;
}

interface Journey {
  storage: SignatureStorage;
  /** Whether to look for GPG signatures, which takes a registries.d. */
  withGpg: boolean;
  limits: Limits;
  signal: AbortSignal | undefined;
  onWarning: ((message: string) => void) | undefined;
}

/** Waits for all, so that none is still at work when the first failure is reported. */
async function settled<T extends readonly unknown[] | []>(promises: T) {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

export class Luggage {
  readonly #source: ImageSource;
  readonly #journey: Journey;
  readonly #finder: SignatureFinder;
  readonly #attachments: Attachment[] = [];
  readonly #gpg: Signature[] = [];

  constructor(source: ImageSource, journey: Journey) {
    this.#source = source;
    this.#journey = journey;
    this.#finder = new SignatureFinder(source, journey.storage, journey.signal);
  }

  /** Finds what hangs on these manifests, and on their referrers in turn. `left` are indexes that are not copied. */
  async gather(digests: readonly Digest[], left: readonly Digest[]): Promise<void> {
    const [queue, seen] = [[...digests], new Set(digests)];
    while (queue.length > 0) {
      for (const found of (await settled(queue.splice(0, WIDTH).map((digest) => this.#attachedTo(digest)))).flat()) {
        if (this.#attachments.push(found) > MAX_REFERRERS) throw tooManyReferrers(digests[0] as Digest);
        if (typeof found.place !== 'string' && !seen.has(found.file.digest)) queue.push(found.file.digest);
        seen.add(found.file.digest);
      }
    }
    const bytes = this.#blobs().reduce((sum, { size }) => sum + size, 0);
    checkLimit(this.#journey.limits, 'bytes', bytes, 'the size of its referrers');
    for (const digest of this.#journey.withGpg ? digests : [])
      this.#gpg.push(...(await this.#finder.signaturesOn(digest, 'signedBy')));
    for (const digest of this.#journey.onWarning ? left : []) {
      if ((await this.#finder.signaturesOn(digest, 'sigstoreSigned').catch(() => [])).length > 0)
        this.#journey.onWarning?.(
          `the signatures of the index ${digest} are left behind; to keep them, copy with --all`,
        );
    }
  }

  get isEmpty(): boolean {
    return this.#attachments.length + this.#gpg.length === 0;
  }

  #blobs(): Descriptor[] {
    const all = new Map(this.#attachments.flatMap(({ contents }) => [...contents.blobs]));
    return [...all.values()].filter((blob) => !isForeign(blob));
  }

  async #attachedTo(subject: Digest): Promise<Attachment[]> {
    if (!this.#finder.usesAttachments) return [];
    const [source, { limits, signal, onWarning }] = [this.#source, this.#journey];
    const open = async (
      place: Attachment['place'],
      read: () => Promise<ManifestFile | undefined>,
    ): Promise<Attachment[]> => {
      try {
        const file = await read();
        return file ? [{ subject, file, place, contents: await contentsOf(source, file, limits) }] : [];
      } catch (error) {
        if (!isFlawed(error)) throw error;
        onWarning?.(
          `${typeof place === 'string' ? place : `the referrer ${place.digest}`} is left behind: ${error.message}`,
        );
        return [];
      }
    };
    const referring = async ({ digest, size }: Referrer): Promise<ManifestFile> => {
      const bytes = await source.document({ mediaType: MEDIA_TYPES.manifest, digest, size: Number(size) }, 'manifest');
      const document = parseJson(bytes, 'its manifest', 'INVALID_IMAGE') as { subject?: { digest?: unknown } } | null;
      if (document?.subject?.digest === subject) return manifestFile(bytes);
      throw new OvermountError('INVALID_IMAGE', `its subject is not ${subject}`);
    };
    const referrers = async (): Promise<Attachment[]> => {
      const all: Attachment[] = [];
      for (const each of await referrersOf(source, subject, signal))
        all.push(...(await open(each, () => referring(each))));
      return all;
    };
    const tags = COSIGN_TAGS.map((ending) => tagFor(subject, ending));
    return (await settled([...tags.map((tag) => open(tag, () => taggedIn(source, tag, signal))), referrers()])).flat();
  }

  /** Before `top` gets its name, so that the name never stands for an image without its signatures. */
  async deliver(writer: AttachmentWriter, top: ManifestFile, copyBlobs: (blobs: Descriptor[]) => Promise<void>) {
    const [{ destination }, { storage, onWarning }] = [writer, this.#journey];
    const reference = destination instanceof RegistryDestination ? destination.reference : undefined;
    if (!reference && this.#gpg.length > 0)
      onWarning?.('GPG signatures are left behind, since a file cannot hold them');
    for (const { digest, data } of this.#gpg)
      if (reference) await new Lookaside(storage, reference, 'write').add(digest, data);
    if (this.#attachments.length === 0) return;
    if (reference && !usesAttachments(storage, reference))
      throw new OvermountError(
        'UNSUPPORTED',
        `registries.d has use-sigstore-attachments: false for ${destination.name}`,
      );
    // Some registries take a referrer only once they have its subject.
    await destination.putManifest(top, top.digest);
    await copyBlobs(this.#blobs());
    const lists = new Map<Digest, Referrer[]>();
    for (const { subject, file, contents, place } of this.#attachments) {
      for (const [digest, child] of contents.manifests) await destination.putManifest(child, digest);
      if (typeof place !== 'string') {
        await destination.putManifest(file, place.digest);
        lists.set(subject, [
          ...(lists.get(subject) ?? []),
          { ...place, mediaType: file.mediaType, size: file.bytes.length },
        ]);
      } else if (place.endsWith('.sbom')) await writer.putTag(place, file);
      else await writer.addLayers(place, rawLayersOf(file), file);
    }
    for (const [subject, referrers] of lists) await writer.listReferrers(subject, referrers);
  }
}
