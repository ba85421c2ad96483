// The files that make up a Docker archive and an OCI layout.
import { dirname } from 'node:path';
import { packItems } from '../../archive/pack/packer.js';
import { hexOf } from '../../common/digest.js';
import type { Chunks } from '../../common/source.js';
import { describeFile, type ManifestFormat } from '../../oci/compose.js';
import { type Descriptor, FULL_NAME, type ManifestFile, MEDIA_TYPES, REF_NAME } from '../../oci/manifest.js';
import { parseReference } from '../../oci/reference.js';
import { makeEntry } from '../../tar/encode.js';
import { blobPath } from '../readers/oci-reader.js';
import { manifestFor } from './originals.js';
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

export function archiveOf(files: Files): Chunks {
  const directories = new Set(
    [...files.keys()].flatMap((path) => (path.includes('/') ? ['blobs', dirname(path)] : [])),
  );
  return packItems([
    ...[...directories].map((path) => ({ entry: makeEntry({ path, type: 'directory' }) })),
    ...[...files].map(([path, blob]) => ({
      entry: makeEntry({ path, type: 'file', size: blob.size }),
      body: blob.chunks(),
    })),
  ]);
}

export function ociManifest(
  { original, manifests, config, layers }: OutgoingImage,
  format?: ManifestFormat,
): ManifestFile {
  return original ?? manifestFor(manifests, config.bytes, layers, format ?? 'oci');
}

export function ociBlobs(images: readonly OutgoingImage[]): [Files, entries: Descriptor[]] {
  const files: Files = new Map();
  const entries = images.flatMap((image) => {
    const manifest = ociManifest(image);
    for (const blob of [image.config, ...image.layers, blobOf(manifest.bytes)]) files.set(blobPath(blob.digest), blob);
    const entry = describeFile(manifest);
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
