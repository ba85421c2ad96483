// From a manifest or an index to one image, wherever the blobs are.
import { algorithmOf, type Digest, digestOf, verifyDigest } from '../digest.js';
import { OvermountError } from '../errors.js';
import { checkLimit, type Limits } from '../limits.js';
import { type Descriptor, isAttestation, isImageManifest, parseManifest } from '../oci/manifest.js';
import { hostPlatform, type Platform, platformDistance } from '../oci/platform.js';
import { invalidImage } from '../oci/validate.js';
import { readConfig } from './incoming.js';

/** Indexes of indexes are rare, and deeper than this only hostile. */
const MAX_NESTING = 4;

export interface Documents {
  /** Tools often save one platform of an index and omit the rest. */
  has(descriptor: Descriptor): Promise<boolean>;
  /** The bytes need not be verified. */
  read(descriptor: Descriptor, kind: 'manifest' | 'config'): Promise<Buffer>;
}

export interface DescribedImage {
  manifest: Buffer;
  config: Buffer;
  /** Bottom first. */
  layers: { blob: Descriptor; diffId: Digest }[];
  platform: Platform | undefined;
}

export class ManifestReader {
  readonly #documents: Documents;
  readonly #limits: Limits;
  readonly #wanted: Platform;
  /** Each manifest is read once, however many indexes point to it. */
  readonly #images = new Map<Digest, DescribedImage | undefined>();
  /** The platforms that were passed over, for the message if none fits. */
  readonly others: Platform[] = [];

  constructor(documents: Documents, { limits, platform }: { limits: Limits; platform: Platform | undefined }) {
    this.#documents = documents;
    this.#limits = limits;
    this.#wanted = platform ?? hostPlatform();
  }

  async #verified(descriptor: Descriptor, kind: 'manifest' | 'config'): Promise<[bytes: Buffer, what: string]> {
    const { digest, size } = descriptor;
    const [bytes, what] = [await this.#documents.read(descriptor, kind), `the ${kind} ${digest}`];
    verifyDigest(what, digest, digestOf(bytes, algorithmOf(digest)));
    if (bytes.length === size) return [bytes, what];
    throw new OvermountError('DIGEST_MISMATCH', `${what} should have ${size} bytes, but has ${bytes.length}`);
  }

  /** Undefined for what is no image, and for an index without the wanted platform. */
  async image(descriptor: Descriptor, depth = 0): Promise<DescribedImage | undefined> {
    if (!this.#images.has(descriptor.digest)) this.#images.set(descriptor.digest, await this.#read(descriptor, depth));
    return this.#images.get(descriptor.digest);
  }

  async #read(descriptor: Descriptor, depth: number): Promise<DescribedImage | undefined> {
    if (depth > MAX_NESTING) throw invalidImage(`its indexes are nested more than ${MAX_NESTING} deep`);
    const [manifest, what] = await this.#verified(descriptor, 'manifest');
    const document = parseManifest(manifest, what);
    if ('manifests' in document) return (await this.choose(document.manifests, depth + 1, true))[0];
    if (!isImageManifest(document)) return undefined;
    const [config, configName] = await this.#verified(document.config, 'config');
    const { diffIds, platform } = readConfig(config, configName, document.layers.length);
    const layers = document.layers.map((blob, at) => ({ blob, diffId: diffIds[at] as Digest }));
    return { layers, config, manifest, platform: descriptor.platform ?? platform };
  }

  /** The images that suit the wanted platform best. With `one`, the first of them is enough. */
  async choose(descriptors: readonly Descriptor[], depth = 0, one = false): Promise<DescribedImage[]> {
    const distanceOf = ({ platform }: { platform?: Platform | undefined }): number =>
      Math.min(platform ? platformDistance(this.#wanted, platform) : 0, Number.MAX_VALUE);
    checkLimit(this.#limits, 'images', descriptors.length, 'the number of images');
    const found: DescribedImage[] = [];
    let best = Number.MAX_SAFE_INTEGER;
    // Nearest first, so that no manifest is fetched that could not win.
    for (const descriptor of descriptors
      .filter((each) => !isAttestation(each))
      .sort((a, b) => distanceOf(a) - distanceOf(b))) {
      if (one && found.length > 0 && distanceOf(descriptor) >= best) break;
      if (!(await this.#documents.has(descriptor))) continue;
      const image = distanceOf(descriptor) <= best ? await this.image(descriptor, depth) : undefined;
      const platform = image?.platform ?? descriptor.platform;
      if (image && distanceOf({ platform }) <= best) {
        found.push(image);
        best = distanceOf({ platform });
      } else if (platform && distanceOf({ platform }) === Number.MAX_VALUE) this.others.push(platform);
    }
    return found.filter((image) => distanceOf(image) === best);
  }
}
