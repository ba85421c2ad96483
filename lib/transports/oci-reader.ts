// OCI image layouts, as an archive or a directory.

import { algorithmOf, type Digest, hexOf } from '../digest.js';
import { checkLimit } from '../limits.js';
import { type Descriptor, FULL_NAME, isAttestation, parseManifest, REF_NAME } from '../oci/manifest.js';
import { hostPlatform } from '../oci/platform.js';
import { formatReference, tryParseReference } from '../oci/reference.js';
import { invalidImage } from '../oci/validate.js';
import { type IncomingImage, layerIn, platformNotFound, type ReadContext, readDocument } from './incoming.js';
import { type Documents, ManifestReader } from './manifest-reader.js';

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
  const { bundle } = context;
  const documents: Documents = {
    has: async ({ digest }) => (await bundle.find(blobPath(digest))) !== undefined,
    read: ({ digest }) => readDocument(context, blobPath(digest)),
  };
  const reader = new ManifestReader(documents, context);
  const images: IncomingImage[] = [];
  for (const group of groupEntries(index.manifests)) {
    const [first] = group as [Descriptor];
    const chosen = group.length > 1 ? await reader.choose(group) : [await reader.image(first)];
    const name = nameOf(first);
    for (const image of chosen.filter((each) => each !== undefined)) {
      const layers = image.layers.map((claims) => layerIn(bundle, blobPath(claims.blob.digest), claims));
      images.push({ ...image, layers, names: name ? [name] : [] });
    }
    // Loading the other images and dropping this one would pass for success.
    if (!chosen[0] && !context.platform && reader.others.length > 0)
      throw platformNotFound(hostPlatform(), reader.others);
    if (chosen[0] && !context.platform) reader.others.length = 0;
  }
  if (images.length === 0 && reader.others.length > 0)
    throw platformNotFound(context.platform ?? hostPlatform(), reader.others);
  return images;
}
