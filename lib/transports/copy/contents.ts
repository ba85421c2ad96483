// All that a manifest or an index leads to.
import type { Digest } from '../../common/digest.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { type Descriptor, isManifestType, type ManifestFile, manifestFile } from '../../oci/manifest.js';
import { invalidImage } from '../../oci/validate.js';
import { MAX_NESTING, readManifest } from '../readers/manifest-reader.js';
import type { ImageSource } from './image-source.js';

export interface Contents {
  blobs: Map<Digest, Descriptor>;
  /** Those beneath the top, each before the index that lists it. */
  manifests: Map<Digest, ManifestFile>;
}

/** How many manifests are asked for at once. */
const WIDTH = 6;

export async function contentsOf(source: ImageSource, top: ManifestFile, limits: Limits): Promise<Contents> {
  const contents: Contents = { blobs: new Map(), manifests: new Map() };
  async function visit({ bytes, digest }: ManifestFile, depth: number): Promise<void> {
    if (depth > MAX_NESTING) throw invalidImage(`its indexes are nested more than ${MAX_NESTING} deep`);
    const document = readManifest(bytes, `the manifest ${digest}`);
    const listed = 'manifests' in document ? document.manifests : [document.config, ...document.layers];
    // An index may also list plain blobs, as BuildKit's cache does.
    const children = 'manifests' in document ? listed.filter(({ mediaType }) => isManifestType(mediaType)) : [];
    checkLimit(limits, 'images', contents.manifests.size + children.length, 'the number of images');
    const isChild = new Set(children);
    for (const blob of listed) if (!isChild.has(blob)) contents.blobs.set(blob.digest, blob);
    checkLimit(limits, 'layers', contents.blobs.size - contents.manifests.size - 1, 'the number of layers');
    while (children.length > 0) {
      const read = async (child: Descriptor) => [child.digest, await source.document(child, 'manifest')] as const;
      for (const [name, content] of await Promise.all(children.splice(0, WIDTH).map(read))) {
        if (contents.manifests.has(name)) continue;
        const file = manifestFile(content);
        await visit(file, depth + 1);
        contents.manifests.set(name, file);
      }
    }
  }
  await visit(top, 0);
  checkLimit(
    limits,
    'bytes',
    [...contents.blobs.values()].reduce((sum, { size }) => sum + size, 0),
    'the size of its blobs',
  );
  return contents;
}
