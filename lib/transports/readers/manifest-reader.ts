// From a manifest or an index to one image, wherever the blobs are.
import { type Digest, verifyBytes } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { hostPlatform, type Platform, platformDistance } from '../../common/platform.js';
import {
  type Descriptor,
  type Index,
  isAttestation,
  isImageManifest,
  isManifestType,
  type Manifest,
  parseManifest,
} from '../../oci/manifest.js';
import { invalidImage } from '../../oci/validate.js';
import type { LayerSource } from '../../store/internal.js';
import { type ManifestImage, readConfig } from './incoming.js';

/** Indexes of indexes are rare, and deeper than this only hostile. */
export const MAX_NESTING = 4;

/** The errors that mean that an entry of an unknown type is not a manifest. */
const NO_MANIFEST = ['INVALID_IMAGE', 'MISSING_BLOB', 'LIMIT_EXCEEDED'];

/** Parses an incoming manifest or index. It refuses a later schema, in which the same fields may mean something else. */
export function readManifest(bytes: Uint8Array, what: string): Manifest | Index {
  const document = parseManifest(bytes, what);
  if (!(Number(document.schemaVersion) > 2)) return document;
  throw new OvermountError('UNSUPPORTED', `${what} has schema ${Number(document.schemaVersion)}, and only 2 is known`);
}

/** What a transport provides. Nothing that it gives need be verified. */
export interface BlobReader {
  /** A document that has its digest is taken whatever size was stated, as podman and Docker take it from a registry. */
  sizesMayBeWrong?: boolean;
  /** Tools often save one platform of an index and omit the rest. Default: every manifest is there. */
  has?(descriptor: Descriptor): Promise<boolean>;
  read(descriptor: Descriptor, kind: 'manifest' | 'config'): Promise<Buffer>;
  open(descriptor: Descriptor, signal?: AbortSignal): ReturnType<LayerSource['open']>;
}

export class ManifestReader {
  readonly #blobs: BlobReader;
  readonly #limits: Limits;
  readonly #wanted: Platform;
  /** Each manifest is read once, however many indexes point to it. */
  readonly #images = new Map<Digest, ManifestImage | undefined>();
  /** The platforms that were passed over, for the message if none fits. */
  readonly others: Platform[] = [];

  constructor(blobs: BlobReader, { limits, platform }: { limits: Limits; platform: Platform | undefined }) {
    this.#blobs = blobs;
    this.#limits = limits;
    this.#wanted = platform ?? hostPlatform();
  }

  async #verified(descriptor: Descriptor, kind: 'manifest' | 'config'): Promise<[bytes: Buffer, what: string]> {
    const { digest, size } = descriptor;
    const [bytes, what] = [await this.#blobs.read(descriptor, kind), `the ${kind} ${digest}`];
    verifyBytes(what, digest, bytes);
    if (bytes.length === size || this.#blobs.sizesMayBeWrong) return [bytes, what];
    throw new OvermountError('DIGEST_MISMATCH', `${what} should have ${size} bytes, but has ${bytes.length}`);
  }

  /** Undefined for what is no image, and for an index without the wanted platform. */
  async image(descriptor: Descriptor, depth = 0): Promise<ManifestImage | undefined> {
    if (!this.#images.has(descriptor.digest)) this.#images.set(descriptor.digest, await this.#read(descriptor, depth));
    return this.#images.get(descriptor.digest);
  }

  async #read(descriptor: Descriptor, depth: number): Promise<ManifestImage | undefined> {
    if (depth > MAX_NESTING) throw invalidImage(`its indexes are nested more than ${MAX_NESTING} deep`);
    let manifest: Buffer;
    let document: Manifest | Index;
    try {
      const [bytes, what] = await this.#verified(descriptor, 'manifest');
      [manifest, document] = [bytes, readManifest(bytes, what)];
    } catch (error) {
      // An index may list anything. An unknown type is still tried, since a manifest's is often wrong.
      if (!isManifestType(descriptor.mediaType) && NO_MANIFEST.includes((error as OvermountError).code))
        return undefined;
      throw error;
    }
    if ('manifests' in document) {
      const [image] = await this.choose(document.manifests, depth + 1, true);
      return image && { ...image, indexes: [manifest, ...image.indexes] };
    }
    if (!isImageManifest(document)) return undefined;
    const [config, configName] = await this.#verified(document.config, 'config');
    const { diffIds, platform } = readConfig(config, configName, document.layers.length);
    const layers = document.layers.map((blob, at) => ({
      label: blob.digest,
      blob,
      diffId: diffIds[at] as Digest,
      open: () => this.#blobs.open(blob),
    }));
    return { names: [], layers, config, manifest, indexes: [], platform: descriptor.platform ?? platform };
  }

  /** The images that suit the wanted platform best. With `one`, the first of them is enough. */
  async choose(descriptors: readonly Descriptor[], depth = 0, one = false): Promise<ManifestImage[]> {
    const distanceOf = ({ platform }: { platform?: Platform | undefined }): number =>
      Math.min(platform ? platformDistance(this.#wanted, platform) : 0, Number.MAX_VALUE);
    checkLimit(this.#limits, 'images', descriptors.length, 'the number of images');
    const found: ManifestImage[] = [];
    let best = Number.MAX_SAFE_INTEGER;
    // Nearest first, so that no manifest is fetched that could not win.
    for (const descriptor of descriptors
      .filter((each) => !isAttestation(each))
      .sort((a, b) => distanceOf(a) - distanceOf(b))) {
      if (one && found.length > 0 && distanceOf(descriptor) >= best) break;
      if ((await this.#blobs.has?.(descriptor)) === false) continue;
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
