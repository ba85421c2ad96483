// What a copy carries along with an image: its signatures, cosign's attestations and SBOMs, and any other referrers.
import type { Digest } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import type { TaskOptions } from '../../common/progress.js';
import type { WarningOptions } from '../../common/warnings.js';
import { referrerOf } from '../../oci/compose.js';
import { type ManifestFile, MEDIA_TYPES, manifestFile } from '../../oci/manifest.js';
import type { SignatureStorage } from '../../trust/policy/policy-types.js';
import type { Signature } from '../../trust/signature.js';
import { contentsOf } from '../copy/contents.js';
import type { ImageDestination } from '../copy/image-destination.js';
import type { ImageSource } from '../copy/image-source.js';
import { sendContent, settled } from '../copy/send-image.js';
import type { OutgoingImage } from '../writers/outgoing.js';
import { addLayers, rawLayersOf } from './attachment-writer.js';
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

interface Attachment extends OutgoingImage {
  digest: Digest;
  /** One of cosign's tags. Without one, it is a referrer. */
  tag: string | undefined;
}

interface ReferrerSettings extends TaskOptions, WarningOptions {
  storage: SignatureStorage;
  /** Whether to look for GPG signatures, which takes a registries.d. */
  withGpg: boolean;
  limits: Limits;
}

const digestsOf = ({ top, manifests }: OutgoingImage): Digest[] => [top.digest, ...manifests.keys()];

const explain = (error: unknown) =>
  Promise.reject(inContext(error, 'cannot carry the signatures and referrers, which --remove-signatures leaves out'));

export class Referrers {
  readonly #source: ImageSource;
  readonly #settings: ReferrerSettings;
  readonly #finder: SignatureFinder;
  readonly #attachments: Attachment[] = [];
  readonly #gpg: Signature[] = [];

  constructor(source: ImageSource, settings: ReferrerSettings) {
    this.#source = source;
    this.#settings = settings;
    this.#finder = new SignatureFinder(source, settings.storage, settings.signal);
  }

  /**
   * Finds what is attached to an image's manifests. Returns a function that sends it, or undefined if there is nothing.
   * `indexes` led to the image, and are not copied.
   */
  async find(image: OutgoingImage, indexes: readonly Digest[], destination: ImageDestination) {
    await this.#findAll(digestsOf(image)).catch(explain);
    for (const index of indexes)
      await this.#warnIfAny([index], `of the index ${index} are left behind; to keep them, copy with --all`);
    return this.#attachments.length + this.#gpg.length > 0 ? () => this.#send(destination).catch(explain) : undefined;
  }

  /** For a copy that carries none: warns if there are any, and gives the reason. */
  async leaveBehind(image: OutgoingImage, indexes: readonly Digest[], reason: string): Promise<undefined> {
    await this.#warnIfAny([...indexes, ...digestsOf(image)], `are left behind; ${reason}`);
  }

  /** A failure to look is only a warning too. */
  async #warnIfAny(digests: readonly Digest[], fate: string): Promise<void> {
    const [source, { withGpg, signal, onWarning }] = [this.#source, this.#settings];
    const lookUp = (digest: Digest): Promise<unknown>[] => [
      ...(withGpg ? [this.#finder.signaturesOn(digest, 'signedBy')] : []),
      ...(this.#finder.usesAttachments
        ? [
            referrersOf(source, digest, signal),
            ...COSIGN_TAGS.map((end) => taggedIn(source, tagFor(digest, end), signal)),
          ]
        : []),
    ];
    try {
      for (let at = 0; onWarning && at < digests.length; at += WIDTH)
        if ((await settled(digests.slice(at, at + WIDTH).flatMap(lookUp))).flat().some(Boolean))
          return onWarning(`the signatures and referrers ${fate}`);
    } catch (error) {
      if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
      onWarning?.(`signatures and referrers may have been left behind: ${error.message}`);
    }
  }

  /** An attachment may have attachments of its own, such as the signature of an SBOM. */
  async #findAll(digests: readonly Digest[]): Promise<void> {
    const [queue, seen] = [[...digests], new Set(digests)];
    while (queue.length > 0) {
      for (const found of (await settled(queue.splice(0, WIDTH).map((digest) => this.#attachedTo(digest)))).flat()) {
        this.#attachments.push(found);
        for (const digest of [found.digest, ...found.manifests.keys()].filter((each) => !seen.has(each))) {
          seen.add(digest);
          queue.push(digest);
        }
        if (Math.max(this.#attachments.length, seen.size - digests.length) > MAX_REFERRERS)
          throw tooManyReferrers(digests[0] as Digest);
      }
    }
    const bytes = this.#content().blobs.reduce((sum, { size, isForeign }) => sum + (isForeign ? 0 : size), 0);
    checkLimit(this.#settings.limits, 'bytes', bytes, 'the size of its referrers');
    for (const digest of this.#settings.withGpg ? digests : [])
      this.#gpg.push(...(await this.#finder.signaturesOn(digest, 'signedBy')));
  }

  /** What all the attachments refer to, each blob once. */
  #content(): Pick<OutgoingImage, 'blobs' | 'manifests'> {
    const blobs = new Map(this.#attachments.flatMap((each) => each.blobs.map((blob) => [blob.digest, blob])));
    return { blobs: [...blobs.values()], manifests: new Map(this.#attachments.flatMap((each) => [...each.manifests])) };
  }

  async #attachedTo(subject: Digest): Promise<Attachment[]> {
    if (!this.#finder.usesAttachments) return [];
    const [source, { limits, signal, onWarning }] = [this.#source, this.#settings];
    const open = async (
      { tag, digest }: Partial<Attachment>,
      reading: Promise<ManifestFile | undefined>,
    ): Promise<Attachment[]> => {
      try {
        const file = await reading;
        return file ? [{ ...(await contentsOf(source, file, limits)), tag, digest: digest ?? file.digest }] : [];
      } catch (error) {
        if (!isFlawed(error)) throw error;
        onWarning?.(`${tag ?? `the referrer ${digest}`} is left behind: ${error.message}`);
        return [];
      }
    };
    const readReferrer = async ({ digest, size }: Referrer): Promise<ManifestFile> => {
      const descriptor = { mediaType: MEDIA_TYPES.manifest, digest, size: Number(size) };
      const file = manifestFile(await source.document(descriptor, 'manifest'));
      if (referrerOf(file)?.subject === subject) return file;
      throw new OvermountError('INVALID_IMAGE', `its subject is not ${subject}`);
    };
    const referrers = async (): Promise<Attachment[]> => {
      const all: Attachment[] = [];
      for (const each of await referrersOf(source, subject, signal))
        all.push(...(await open({ digest: each.digest }, readReferrer(each))));
      return all;
    };
    const tags = COSIGN_TAGS.map((ending) => tagFor(subject, ending));
    return (await settled([...tags.map((tag) => open({ tag }, taggedIn(source, tag, signal))), referrers()])).flat();
  }

  async #send(destination: ImageDestination): Promise<void> {
    const [{ reference }, { storage, signal, onWarning }] = [destination, this.#settings];
    if (!reference && this.#gpg.length > 0)
      onWarning?.('GPG signatures are left behind, since a file cannot hold them');
    for (const { digest, data } of this.#gpg)
      if (reference) await new Lookaside(storage, reference, 'write').add(digest, data);
    if (this.#attachments.length > 0 && reference && !usesAttachments(storage, reference))
      throw new OvermountError(
        'UNSUPPORTED',
        `registries.d has use-sigstore-attachments: false for ${destination.name}`,
      );
    await sendContent(this.#content(), destination, this.#settings);
    for (const { top, digest, tag } of this.#attachments) {
      if (tag === undefined) await destination.putReferrer(top, digest);
      else if (!tag.endsWith('.sbom')) await addLayers(destination, tag, rawLayersOf(top), { whole: top, signal });
      else
        await destination.updateTag(tag, async (present) => {
          if (present && present.digest !== top.digest) onWarning?.(`the SBOM in ${tag} replaces another`);
          return top;
        });
    }
  }
}
