// OCI image layouts, as an archive or a directory.
import { algorithmOf, type Digest, digestOf, hexOf, verifyDigest } from '../digest.js';
import { OvermountError } from '../errors.js';
import { checkLimit } from '../limits.js';
import {
  type Descriptor,
  FULL_NAME,
  isAttestation,
  isImageManifest,
  parseManifest,
  REF_NAME,
} from '../oci/manifest.js';
import { hostPlatform, type Platform, platformDistance } from '../oci/platform.js';
import { formatReference, tryParseReference } from '../oci/reference.js';
import { invalidImage } from '../oci/validate.js';
import {
  type IncomingImage,
  layerIn,
  platformNotFound,
  type ReadContext,
  readConfig,
  readDocument,
} from './incoming.js';

/** Indexes of indexes are rare, and deeper than this only hostile. */
const MAX_NESTING = 4;

export function blobPath(digest: Digest): string {
  return `blobs/${algorithmOf(digest)}/${hexOf(digest)}`;
}

/** A bare `ref.name` is only a tag, as umoci writes it. Like podman, we take it for a local name, not one on Docker Hub. */
export function nameOf({ annotations = {} }: Pick<Descriptor, 'annotations'>): string | undefined {
  const ref = annotations[REF_NAME];
  const text =
    annotations[FULL_NAME] ?? (ref === undefined || /[/:]/.test(ref) ? ref : `localhost/${ref.toLowerCase()}`);
  const reference = text === undefined ? undefined : tryParseReference(text);
  return reference && formatReference(reference);
}

class LayoutReader {
  readonly #context: ReadContext;
  readonly #wanted: Platform;
  /** Each manifest is read once, however many indexes point to it. */
  readonly #images = new Map<Digest, IncomingImage | undefined>();
  /** The platforms that were passed over, for the message if none fits. */
  readonly others: Platform[] = [];

  constructor(context: ReadContext) {
    this.#context = context;
    this.#wanted = context.platform ?? hostPlatform();
  }

  async #blob({ digest, size }: Descriptor, what: string): Promise<Buffer> {
    const bytes = await readDocument(this.#context, blobPath(digest));
    verifyDigest(what, digest, digestOf(bytes, algorithmOf(digest)));
    if (bytes.length === size) return bytes;
    throw new OvermountError('DIGEST_MISMATCH', `${what} should have ${size} bytes, but has ${bytes.length}`);
  }

  /** Undefined for what is no image, and for an index without the wanted platform. */
  async image(descriptor: Descriptor, depth: number): Promise<IncomingImage | undefined> {
    if (!this.#images.has(descriptor.digest)) this.#images.set(descriptor.digest, await this.#read(descriptor, depth));
    return this.#images.get(descriptor.digest);
  }

  async #read(descriptor: Descriptor, depth: number): Promise<IncomingImage | undefined> {
    if (depth > MAX_NESTING) throw invalidImage(`its indexes are nested more than ${MAX_NESTING} deep`);
    const what = `the manifest ${descriptor.digest}`;
    const manifest = await this.#blob(descriptor, what);
    const document = parseManifest(manifest, what);
    if ('manifests' in document) return (await this.choose(document.manifests, depth + 1))[0];
    if (!isImageManifest(document)) return undefined;
    const configName = `the config ${document.config.digest}`;
    const config = await this.#blob(document.config, configName);
    const { diffIds, platform } = readConfig(config, configName, document.layers.length);
    const layers = document.layers.map((blob, at) =>
      layerIn(this.#context.bundle, blobPath(blob.digest), { blob, diffId: diffIds[at] }),
    );
    return { names: [], layers, config, manifest, platform: descriptor.platform ?? platform };
  }

  /** The images that suit the wanted platform best. Tools often save one platform of an index and omit the rest. */
  async choose(descriptors: readonly Descriptor[], depth: number): Promise<IncomingImage[]> {
    const distanceOf = (platform: Platform | undefined): number =>
      platform ? platformDistance(this.#wanted, platform) : 0;
    checkLimit(this.#context.limits, 'images', descriptors.length, 'the number of images');
    const found: IncomingImage[] = [];
    for (const descriptor of descriptors.filter((each) => !isAttestation(each))) {
      if (!(await this.#context.bundle.find(blobPath(descriptor.digest)))) continue;
      const image = distanceOf(descriptor.platform) < Infinity ? await this.image(descriptor, depth) : undefined;
      const platform = image?.platform ?? descriptor.platform;
      if (image && distanceOf(platform) < Infinity) found.push(image);
      else if (platform) this.others.push(platform);
    }
    const best = found.reduce((least, { platform }) => Math.min(least, distanceOf(platform)), Infinity);
    return found.filter(({ platform }) => distanceOf(platform) === best);
  }
}

/**
 * Entries of index.json that share a name, or have none, and state their platforms are one image to choose from.
 * Any other entry is an image of its own, whatever it runs on.
 */
function groupEntries(descriptors: Descriptor[]): Descriptor[][] {
  const groups = new Map<unknown, Descriptor[]>();
  for (const descriptor of descriptors.filter((each) => !isAttestation(each))) {
    const key = descriptor.platform ? nameOf(descriptor) : descriptor;
    const group = groups.get(key) ?? [];
    groups.set(key, group);
    group.push(descriptor);
  }
  return [...groups.values()];
}

export async function readOciLayout(context: ReadContext): Promise<IncomingImage[]> {
  const index = parseManifest(await readDocument(context, 'index.json'), 'index.json');
  if (!('manifests' in index)) throw invalidImage('index.json is not an index');
  checkLimit(context.limits, 'images', index.manifests.length, 'the number of images');
  const reader = new LayoutReader(context);
  const images: IncomingImage[] = [];
  for (const group of groupEntries(index.manifests)) {
    const [first] = group as [Descriptor];
    const chosen = group.length > 1 ? await reader.choose(group, 0) : [await reader.image(first, 0)];
    const name = nameOf(first);
    for (const image of chosen) if (image) images.push({ ...image, names: name ? [name] : [] });
    // Loading the other images and dropping this one would pass for success.
    if (!chosen[0] && !context.platform && reader.others.length > 0)
      throw platformNotFound(hostPlatform(), reader.others);
    if (chosen[0] && !context.platform) reader.others.length = 0;
  }
  if (images.length === 0 && reader.others.length > 0)
    throw platformNotFound(context.platform ?? hostPlatform(), reader.others);
  return images;
}
