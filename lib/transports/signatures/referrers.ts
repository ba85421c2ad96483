// What a copy carries along with an image: its signatures, cosign's attestations and SBOMs, and any other referrers.
import type { Digest } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import type { TaskOptions } from '../../common/progress.js';
import type { WarningOptions } from '../../common/warnings.js';
import { referrerOf } from '../../oci/compose.js';
import { type ManifestFile, MEDIA_TYPES, manifestFile } from '../../oci/manifest.js';
import type { Signature } from '../../trust/signature.js';
import { contentsOf } from '../copy/contents.js';
import type { ImageDestination } from '../copy/image-destination.js';
import type { OutgoingImage } from '../copy/outgoing.js';
import { sendContent, settled } from '../copy/send-image.js';
import type { ImageSource } from '../readers/image-source.js';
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
import { resolveStorage, type SignatureLocationOptions } from './options.js';
import { SignatureFinder } from './signature-finder.js';

const COSIGN_TAGS = ['.sig', '.att', '.sbom'];
/** How many manifests are asked about at once. */
const WIDTH = 3;

interface Attachment extends OutgoingImage {
  digest: Digest;
  /** One of cosign's tags. Without one, it is a referrer. */
  tag: string | undefined;
}

type ReferrerOptions = TaskOptions & WarningOptions & SignatureLocationOptions;

const digestsOf = ({ top, manifests }: OutgoingImage): Digest[] => [top.digest, ...manifests.keys()];

const explain = (error: unknown) =>
  Promise.reject(inContext(error, 'cannot carry the signatures and referrers, which --remove-signatures leaves out'));

export class Referrers {
  readonly #source: ImageSource;
  readonly #limits: Limits;
  readonly #options: ReferrerOptions;
  /** GPG signatures are looked for only where there is a registries.d. */
  readonly #withGpg: boolean;
  /** It is rejected if registries.d cannot be read. */
  readonly #finder: Promise<SignatureFinder>;
  readonly #attachments: Attachment[] = [];
  readonly #gpg: Signature[] = [];
  /** How many referrers have been listed, whether or not they could be read. */
  #listed = 0;

  constructor(source: ImageSource, limits: Limits, options: ReferrerOptions) {
    this.#source = source;
    this.#limits = limits;
    this.#options = options;
    this.#withGpg = options.signatureStorage !== undefined;
    this.#finder = resolveStorage(options).then((storage) => new SignatureFinder(source, storage, options.signal));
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
    const [source, { signal, onWarning }] = [this.#source, this.#options];
    const lookUp = (finder: SignatureFinder, digest: Digest): Promise<unknown>[] => [
      ...(this.#withGpg ? [finder.signaturesOn(digest, 'signedBy')] : []),
      ...(finder.usesAttachments
        ? [
            referrersOf(source, digest, signal),
            ...COSIGN_TAGS.map((end) => taggedIn(source, tagFor(digest, end), signal)),
          ]
        : []),
    ];
    try {
      const finder = await this.#finder;
      for (let at = 0; onWarning && at < digests.length; at += WIDTH) {
        const found = await settled(digests.slice(at, at + WIDTH).flatMap((digest) => lookUp(finder, digest)));
        if (found.flat().some(Boolean)) return onWarning(`the signatures and referrers ${fate}`);
      }
    } catch (error) {
      if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
      onWarning?.(`signatures and referrers may have been left behind: ${error.message}`);
    }
  }

  /** An attachment may have attachments of its own, such as the signature of an SBOM. */
  async #findAll(digests: readonly Digest[]): Promise<void> {
    const [finder, queue, seen] = [await this.#finder, [...digests], new Set(digests)];
    while (finder.usesAttachments && queue.length > 0) {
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
    checkLimit(this.#limits, 'bytes', bytes, 'the size of its referrers');
    for (const digest of this.#withGpg ? digests : [])
      this.#gpg.push(...(await finder.signaturesOn(digest, 'signedBy')));
  }

  /** What all the attachments refer to, each blob once. */
  #content(): Pick<OutgoingImage, 'blobs' | 'manifests'> {
    const blobs = new Map(this.#attachments.flatMap((each) => each.blobs.map((blob) => [blob.digest, blob])));
    return { blobs: [...blobs.values()], manifests: new Map(this.#attachments.flatMap((each) => [...each.manifests])) };
  }

  async #attachedTo(subject: Digest): Promise<Attachment[]> {
    const [source, { signal, onWarning }] = [this.#source, this.#options];
    const open = async (
      { tag, digest }: Partial<Attachment>,
      reading: Promise<ManifestFile | undefined>,
    ): Promise<Attachment[]> => {
      try {
        const file = await reading;
        return file ? [{ ...(await contentsOf(source, file, this.#limits)), tag, digest: digest ?? file.digest }] : [];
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
      const [listed, all] = [await referrersOf(source, subject, signal), [] as Attachment[]];
      this.#listed += listed.length;
      if (this.#listed > MAX_REFERRERS) throw tooManyReferrers(subject);
      for (const each of listed) all.push(...(await open({ digest: each.digest }, readReferrer(each))));
      return all;
    };
    const tags = COSIGN_TAGS.map((ending) => tagFor(subject, ending));
    return (await settled([...tags.map((tag) => open({ tag }, taggedIn(source, tag, signal))), referrers()])).flat();
  }

  async #send(destination: ImageDestination): Promise<void> {
    const [{ reference }, { storage }, { signal, onWarning }] = [destination, await this.#finder, this.#options];
    if (!reference && this.#gpg.length > 0)
      onWarning?.('GPG signatures are left behind, since a file cannot hold them');
    for (const { digest, data } of this.#gpg)
      if (reference) await new Lookaside(storage, reference, 'write').add(digest, data);
    if (this.#attachments.length > 0 && reference && !usesAttachments(storage, reference))
      throw new OvermountError(
        'UNSUPPORTED',
        `registries.d has use-sigstore-attachments: false for ${destination.name}`,
      );
    await sendContent(this.#content(), destination, this.#options);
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
