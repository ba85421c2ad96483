// Where an image is read from, with no repository. All that it gives has been verified against the manifest at its top.

import { algorithmOf, type Digest, Digester, verifyBytes, verifyDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { hostPlatform, type Platform, platformDistance } from '../../common/platform.js';
import type { Chunks } from '../../common/source.js';
import { describeFile, type ManifestFormat } from '../../oci/compose.js';
import type { Descriptor, ManifestFile } from '../../oci/manifest.js';
import type { Reference } from '../../oci/reference.js';
import type { Connection } from '../registry/protocol/connection.js';
import { type ManifestImage, platformNotFound } from './incoming.js';
import { type BlobReader, ManifestReader } from './manifest-reader.js';

export interface SourceFacts {
  /** For messages. */
  name: string;
  /** The manifest or the index that the name stands for. */
  top: ManifestFile;
  /** The registry's repository, from which others of that registry can mount blobs. */
  location?: string | undefined;
  /** Set if the source has no manifest, so that `top` is of our making. Returns `top` in another format. */
  inFormat?: ((format: ManifestFormat) => ManifestFile) | undefined;
  /** Where a registry's signatures are found: the name that was asked for, and the one that serves it, as a mirror may. */
  registry?: { connection: Connection; asked: Reference; served: Reference } | undefined;
  /** A layout's entries by name, among which its signatures are found. */
  tags?: ReadonlyMap<string | undefined, Descriptor> | undefined;
  /** A layout's manifests that have this subject, whether or not a tag lists them. */
  referrers?: ((subject: Digest) => Promise<Descriptor[]>) | undefined;
}

/** The last chunk is held back until the digest is known, so that no receiver ever has the whole of a wrong blob. */
async function* verified(chunks: Chunks, { digest, size }: Descriptor): Chunks {
  const [what, digester] = [`the blob ${digest}`, new Digester(algorithmOf(digest))];
  const wrongSize = (actual: number | string) =>
    new OvermountError('DIGEST_MISMATCH', `${what} should have ${size} bytes, but has ${actual}`);
  let last: Buffer | undefined;
  for await (const chunk of digester.tap(chunks)) {
    if (digester.size > size) throw wrongSize('more');
    if (digester.size < size) yield chunk;
    else last ??= Buffer.from(chunk);
  }
  if (digester.size < size) throw wrongSize(digester.size);
  verifyDigest(what, digest, digester.digest);
  if (last) yield last;
}

export class ImageSource {
  /** Something could not be read, or was wrong. Another source of the same image may do better. */
  hasFailed = false;
  readonly facts: SourceFacts;
  readonly #reader: BlobReader;
  readonly #limits: Limits;
  readonly #documents = new Map<Digest, Buffer>();
  #spent = 0;

  constructor(facts: SourceFacts, reader: BlobReader, limits: Limits) {
    this.facts = facts;
    this.#reader = reader;
    this.#limits = limits;
    this.#documents.set(facts.top.digest, facts.top.bytes);
  }

  /** A manifest, an index or a config. Each is read once. */
  async document(descriptor: Descriptor, kind: 'manifest' | 'config'): Promise<Buffer> {
    const { digest } = descriptor;
    const read = async (): Promise<Buffer> => {
      checkLimit(this.#limits, 'images', this.#documents.size / 2, 'the number of images');
      const bytes = await this.#reader.read(descriptor, kind);
      this.#spent += bytes.length;
      checkLimit(this.#limits, 'metadataBytes', this.#spent, 'the size of its manifests and configs');
      verifyBytes(`the ${kind} ${digest}`, digest, bytes);
      this.#documents.set(digest, bytes);
      return bytes;
    };
    return this.#documents.get(digest) ?? read().catch(this.#fail);
  }

  /**
   * The image for a platform, by default the host's. A lone image is taken whatever it is for, unless one is given.
   * `signal` aborts the reading of its layers.
   */
  async image(platform: Platform | undefined, signal?: AbortSignal): Promise<ManifestImage> {
    const { name, top } = this.facts;
    const blobs: BlobReader = {
      ...this.#reader,
      read: (descriptor, kind) => this.document(descriptor, kind),
      open: async (descriptor) => ({ chunks: this.blob(descriptor, signal), size: descriptor.size }),
    };
    const reader = new ManifestReader(blobs, { limits: this.#limits, platform });
    const image = await reader.image(describeFile(top)).catch(this.#fail);
    if (image?.platform && platform && platformDistance(platform, image.platform) === Infinity)
      this.#fail(platformNotFound(platform, [image.platform], name));
    if (image) return image;
    if (reader.others.length > 0) this.#fail(platformNotFound(platform ?? hostPlatform(), reader.others, name));
    return this.#fail(new OvermountError('NOT_AN_IMAGE', `${name} is no container image, but some other artifact`));
  }

  async *blob(descriptor: Descriptor, signal: AbortSignal | undefined): Chunks {
    const known = this.#documents.get(descriptor.digest);
    try {
      if (known?.length === descriptor.size) yield known;
      else yield* verified((await this.#reader.open(descriptor, signal)).chunks, descriptor);
    } catch (error) {
      if (signal?.aborted) throw error;
      this.#fail(error);
    }
  }

  readonly #fail = (error: unknown): never => {
    this.hasFailed = true;
    throw error;
  };
}
