// Describes a manifest or an index of a source for sending, with all that it leads to.
import type { Digest } from '../../common/digest.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { type Descriptor, isForeign, isManifestType, type ManifestFile, manifestFile } from '../../oci/manifest.js';
import { invalidImage } from '../../oci/validate.js';
import type { ImageSource } from '../readers/image-source.js';
import { MAX_NESTING, readManifest } from '../readers/manifest-reader.js';
import type { OutgoingImage } from './outgoing.js';

/** How many manifests are asked for at once. */
const WIDTH = 6;

export async function contentsOf(
  source: Pick<ImageSource, 'facts' | 'document' | 'blob'>,
  top: ManifestFile,
  limits: Limits,
): Promise<OutgoingImage> {
  const [blobs, manifests] = [new Map<Digest, Descriptor>(), new Map<Digest, ManifestFile>()];
  async function visit({ bytes, digest }: ManifestFile, depth: number): Promise<void> {
    if (depth > MAX_NESTING) throw invalidImage(`its indexes are nested more than ${MAX_NESTING} deep`);
    const document = readManifest(bytes, `the manifest ${digest}`);
    const listed = 'manifests' in document ? document.manifests : [document.config, ...document.layers];
    // An index may also list plain blobs, as BuildKit's cache does.
    const children = 'manifests' in document ? listed.filter(({ mediaType }) => isManifestType(mediaType)) : [];
    checkLimit(limits, 'images', manifests.size + children.length, 'the number of images');
    const isChild = new Set(children);
    for (const blob of listed) if (!isChild.has(blob)) blobs.set(blob.digest, blob);
    checkLimit(limits, 'layers', blobs.size - manifests.size - 1, 'the number of layers');
    while (children.length > 0) {
      const read = async (child: Descriptor) => [child.digest, await source.document(child, 'manifest')] as const;
      for (const [name, content] of await Promise.all(children.splice(0, WIDTH).map(read))) {
        if (manifests.has(name)) continue;
        const file = manifestFile(content);
        await visit(file, depth + 1);
        manifests.set(name, file);
      }
    }
  }
  await visit(top, 0);
  // The largest decides when a copy ends, so it begins first.
  const sorted = [...blobs.values()].sort((a, b) => b.size - a.size);
  const bytes = sorted.reduce((sum, { size }) => sum + size, 0);
  checkLimit(limits, 'bytes', bytes, 'the size of its blobs');
  const { location, inFormat } = source.facts;
  return {
    top,
    manifests,
    blobs: sorted.map((blob) => ({
      digest: blob.digest,
      size: blob.size,
      locations: location === undefined ? [] : [location],
      isForeign: isForeign(blob),
      chunks: (signal) => source.blob(blob, signal),
    })),
    convert: inFormat && (async (format) => ({ top: inFormat(format), manifests, blobs: [] })),
  };
}
