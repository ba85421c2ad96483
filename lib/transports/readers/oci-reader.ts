// OCI image layouts, as an archive or a directory.

import { algorithmOf, type Digest, hexOf } from '../../common/digest.js';
import { checkLimit } from '../../common/limits.js';
import { hostPlatform, type Platform } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { type Descriptor, FULL_NAME, isAttestation, REF_NAME } from '../../oci/manifest.js';
import { formatReference, tryParseReference } from '../../oci/reference.js';
import { invalidImage } from '../../oci/validate.js';
import { type ImageArchive, type Member, missingMember } from './image-archive.js';
import {
  type IncomingImage,
  type ManifestImage,
  openMember,
  platformNotFound,
  type ReadContext,
  readDocument,
} from './incoming.js';
import { type BlobReader, ManifestReader, readManifest } from './manifest-reader.js';

export function blobPath(digest: Digest): string {
  return `blobs/${algorithmOf(digest)}/${hexOf(digest)}`;
}

/** A bare `ref.name` is only a tag, as umoci writes it. Like podman, we take it for a local name, not one on Docker Hub. */
export function nameOf({ annotations = {} }: Pick<Descriptor, 'annotations'>): string | undefined {
  const ref = annotations[REF_NAME];
  const text =
    annotations[FULL_NAME] || (ref === undefined || /[/:]/.test(ref) ? ref : `localhost/${ref.toLowerCase()}`);
  const reference = text === undefined ? undefined : tryParseReference(text);
  return reference && formatReference(reference);
}

/** Its file, or else the copy that its descriptor holds. The caller verifies either. */
export async function findBlob(archive: ImageArchive, { digest, size, data }: Descriptor): Promise<Member | undefined> {
  const member = await archive.find(blobPath(digest), size);
  if (member || data === undefined) return member;
  const bytes = Buffer.from(data, 'base64');
  return {
    size: bytes.length,
    async *chunks() {
      yield bytes;
    },
  };
}

async function requireBlob(archive: ImageArchive, blob: Descriptor): Promise<Member> {
  return (await findBlob(archive, blob)) ?? Promise.reject(await missingMember(archive, blobPath(blob.digest)));
}

export async function readLayoutIndex(context: ReadContext): Promise<Descriptor[]> {
  const index = readManifest(await readDocument(context, 'index.json'), 'index.json');
  if (!('manifests' in index)) throw invalidImage('index.json is not an index');
  checkLimit(context.limits, 'images', index.manifests.length, 'the number of images');
  return index.manifests;
}

/** Marks an entry of index.json that `copy` has made for the signatures or the referrers of another. */
export const ATTACHMENT = 'overmount.attachment';

export const isImageEntry = ({ annotations }: Descriptor): boolean => annotations?.[ATTACHMENT] === undefined;

/** What index.json lists of one image: a manifest or an index, or a manifest for each platform. */
export type Entry = [Descriptor, ...Descriptor[]];

/**
 * Descriptors that share a name, or have none, and state their platforms are one image to choose from. Any other is
 * an image of its own, whatever it runs on.
 */
export function groupPlatforms(descriptors: readonly Descriptor[], name: (each: Descriptor) => string | undefined) {
  const entries = new Map<unknown, Entry>();
  for (const descriptor of descriptors) {
    const key = descriptor.platform ? name(descriptor) : descriptor;
    if (!entries.get(key)?.push(descriptor)) entries.set(key, [descriptor]);
  }
  return [...entries.values()];
}

export async function readEntries(context: ReadContext): Promise<Entry[]> {
  const all = (await readLayoutIndex(context)).filter(isImageEntry);
  // A lone entry that looks like an attestation is an image whose platform is unknown.
  return groupPlatforms(all.length === 1 ? all : all.filter((each) => !isAttestation(each)), nameOf);
}

export function entryName({ onWarning }: ReadContext, [first]: Entry): string | undefined {
  const [name, given] = [nameOf(first), first.annotations?.[FULL_NAME] || first.annotations?.[REF_NAME]];
  if (given && !name)
    onWarning?.(`${quote(given.slice(0, 300))} in index.json is not a valid image name, and is ignored`);
  return name;
}

export function layoutBlobs(context: ReadContext): BlobReader {
  const { archive } = context;
  return {
    has: async (blob) => (await findBlob(archive, blob)) !== undefined,
    read: async (blob) => readDocument(context, blobPath(blob.digest), await requireBlob(archive, blob)),
    open: async (blob) => openMember(await requireBlob(archive, blob)),
  };
}

/** Finds each entry's images for one platform. */
export class LayoutReader extends ManifestReader {
  constructor(context: ReadContext, platform: Platform | undefined) {
    super(layoutBlobs(context), { limits: context.limits, platform });
  }

  async images(entry: Entry): Promise<ManifestImage[]> {
    return entry.length > 1 ? this.choose(entry) : [await this.image(entry[0])].filter((each) => each !== undefined);
  }
}

export async function readOciLayout(context: ReadContext): Promise<IncomingImage[]> {
  const reader = new LayoutReader(context, context.platform);
  const images: IncomingImage[] = [];
  for (const entry of await readEntries(context)) {
    const chosen = await reader.images(entry);
    const name = chosen[0] && entryName(context, entry);
    for (const image of chosen) images.push({ ...image, names: name ? [name] : [] });
    // Loading the other images and dropping this one would pass for success.
    if (!chosen[0] && !context.platform && reader.others.length > 0)
      throw platformNotFound(hostPlatform(), reader.others);
    if (chosen[0] && !context.platform) reader.others.length = 0;
  }
  if (images.length === 0 && reader.others.length > 0)
    throw platformNotFound(context.platform ?? hostPlatform(), reader.others);
  return images;
}
