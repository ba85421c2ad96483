// The files that make up a Docker archive and an OCI layout.
import { hexOf } from '../../common/digest.js';
import { parseJson } from '../../common/json.js';
import { type Descriptor, FULL_NAME, MEDIA_TYPES, parseManifest, REF_NAME } from '../../oci/manifest.js';
import { parseReference } from '../../oci/reference.js';
import type { Compression } from '../../tar/compression/compression.js';
import { blobPath } from '../readers/oci-reader.js';
import { blobOf, jsonBlob, type OutgoingBlob, type OutgoingImage } from './outgoing.js';

/** By path, in the order of writing. A blob that several images share is there once. */
export type Files = Map<string, OutgoingBlob>;

export function dockerFiles(images: readonly OutgoingImage[]): Files {
  const blobs: Files = new Map();
  const add = (blob: OutgoingBlob, extension: string): string => {
    const name = `${hexOf(blob.digest)}.${extension}`;
    blobs.set(name, blob);
    return name;
  };
  const manifest = images.map(({ config, names, layers }) => ({
    Config: add(config, 'json'),
    // Docker refuses a whole archive over a name with a digest.
    RepoTags: names.filter((name) => !parseReference(name).digest),
    Layers: layers.map((layer) => add(layer, 'tar')),
  }));
  return new Map([['manifest.json', jsonBlob(manifest)], ...blobs]);
}

/** An original manifest that still describes these very blobs keeps the image's manifest digest too. */
function originalManifest({ config, layers, manifests }: OutgoingImage, layerType: string): Buffer | undefined {
  return manifests.find((bytes) => {
    const manifest = parseManifest(bytes, 'a stored manifest');
    const { mediaType = MEDIA_TYPES.manifest } = parseJson(
      bytes,
      'a stored manifest',
      'DAMAGED',
    ) as Partial<Descriptor>;
    if (!('layers' in manifest) || mediaType !== MEDIA_TYPES.manifest || manifest.config.digest !== config.digest)
      return false;
    return manifest.layers.every((layer, at) => layer.digest === layers[at]?.digest && layer.mediaType === layerType);
  });
}

export function ociBlobs(images: readonly OutgoingImage[], compression: Compression): [Files, entries: Descriptor[]] {
  const files: Files = new Map();
  const add = (blob: OutgoingBlob, mediaType: string): Descriptor => {
    files.set(blobPath(blob.digest), blob);
    return { mediaType, digest: blob.digest, size: blob.size };
  };
  const layerType = compression === 'none' ? MEDIA_TYPES.layer : `${MEDIA_TYPES.layer}+${compression}`;
  const entries = images.flatMap((image) => {
    const config = add(image.config, MEDIA_TYPES.config);
    const layers = image.layers.map((layer) => add(layer, layerType));
    const original = originalManifest(image, layerType);
    const manifest = original
      ? blobOf(original)
      : jsonBlob({ schemaVersion: 2, mediaType: MEDIA_TYPES.manifest, config, layers });
    const entry = add(manifest, MEDIA_TYPES.manifest);
    if (image.names.length === 0) return entry;
    return image.names.map((name) => ({ ...entry, annotations: { [FULL_NAME]: name, [REF_NAME]: name } }));
  });
  return [files, entries];
}

export function ociIndexFiles(manifests: readonly unknown[], rest: object = {}): Files {
  return new Map([
    ['oci-layout', jsonBlob({ imageLayoutVersion: '1.0.0' })],
    ['index.json', jsonBlob({ schemaVersion: 2, mediaType: MEDIA_TYPES.index, ...rest, manifests })],
  ]);
}
