// Writes manifests and indexes.
import { type Digest, digestOf, isDigest } from '../common/digest.js';
import { isObject, type JsonObject, parseJson } from '../common/json.js';
import { type Descriptor, DOCKER_TYPES, isForeign, type ManifestFile, MEDIA_TYPES, manifestFile } from './manifest.js';

export type ManifestFormat = 'oci' | 'docker';

interface Layer {
  digest: Digest;
  size: number;
  compression: string;
  /** On top of those that it had. Undefined takes one away. */
  annotations?: Readonly<Record<string, string | undefined>> | undefined;
  /** For a blob that is more than a compressed tar, such as an encrypted one. */
  mediaType?: string | undefined;
}

/** Prefixes of the annotations that describe a layer's compressed bytes, and so are wrong for any other blob. */
const ABOUT_THE_BLOB = [
  'io.containers.estargz',
  'io.containers.zstd-chunked',
  'io.github.containers.estargz',
  'io.github.containers.zstd-chunked',
  'containerd.io/snapshot/stargz',
  'containerd.io/snapshot/overlaybd/blob-',
  'containerd.io/distribution.source.',
  'overmount.index.',
];
/** A manifest's pointer to a SOCI index, which holds offsets into the compressed layers. */
export const SOCI_INDEX = 'com.amazon.soci.index-digest';

export const fileOf = (document: JsonObject): ManifestFile => manifestFile(Buffer.from(JSON.stringify(document)));

export const formatOf = ({ mediaType }: { mediaType: string }): ManifestFormat =>
  mediaType.startsWith('application/vnd.docker.') ? 'docker' : 'oci';

export const describeFile = ({ mediaType, digest, bytes }: ManifestFile): Descriptor => ({
  mediaType,
  digest,
  size: bytes.length,
});

/** What a layer's media type says of it. */
export function statedCompression({ mediaType }: Descriptor): 'gzip' | 'zstd' | 'none' {
  return mediaType.endsWith('zstd') ? 'zstd' : mediaType.endsWith('tar') ? 'none' : 'gzip';
}

function layerType(format: ManifestFormat, compression: string, foreign: boolean): string {
  const ending = compression === 'none' ? '' : `${format === 'oci' ? '+' : '.'}${compression}`;
  if (format === 'oci') return `application/vnd.oci.image.layer.${foreign ? 'nondistributable.' : ''}v1.tar${ending}`;
  return `application/vnd.docker.image.rootfs.${foreign ? 'foreign.' : ''}diff.tar${ending}`;
}

function layerEntry(format: ManifestFormat, layer: Layer, old: Descriptor | undefined) {
  const { digest, size, compression } = layer;
  const isSame = old?.digest === digest;
  const foreign = !!old && isSame && isForeign(old);
  const holds = (key: string) => isSame || !ABOUT_THE_BLOB.some((prefix) => key.startsWith(prefix));
  const kept = Object.entries(old?.annotations ?? {}).filter(([key]) => holds(key));
  const all = { ...Object.fromEntries(kept), ...layer.annotations };
  const annotations = Object.values(all).some((value) => value !== undefined) ? all : undefined;
  return {
    mediaType: layer.mediaType ?? layerType(format, compression, foreign),
    digest,
    size,
    urls: foreign ? old.urls : undefined,
    annotations,
  };
}

/** With the annotations and other fields of `model`, an earlier manifest of the same image. */
export function composeManifest(
  format: ManifestFormat,
  config: Buffer,
  layers: readonly Layer[],
  model?: Buffer,
): ManifestFile {
  const types = format === 'docker' ? DOCKER_TYPES : MEDIA_TYPES;
  const old = (model ? parseJson(model, 'a stored manifest', 'DAMAGED') : {}) as {
    config?: Descriptor;
    layers?: Descriptor[];
    annotations?: JsonObject | null;
  };
  if (layers.some(({ digest }, at) => digest !== old.layers?.[at]?.digest)) delete old.annotations?.[SOCI_INDEX];
  return fileOf({
    ...old,
    schemaVersion: 2,
    mediaType: types.manifest,
    config: {
      mediaType: types.config,
      digest: digestOf(config),
      size: config.length,
      annotations: old.config?.annotations,
    },
    layers: layers.map((layer, at) => layerEntry(format, layer, old.layers?.[at])),
  });
}

/** Returns a manifest's subject, and its entry in that subject's list of referrers. Undefined if it has no subject. */
export function referrerOf(file: ManifestFile): { subject: Digest; entry: Descriptor } | undefined {
  const document = parseJson(file.bytes, `the manifest ${file.digest}`, 'INVALID_IMAGE') as JsonObject;
  const { subject, config, annotations } = document;
  if (!isObject(subject) || !isDigest(subject.digest)) return undefined;
  // The distribution spec lists a referrer under its config's type if it has no type of its own.
  const artifactType = document.artifactType || (isObject(config) && config.mediaType) || undefined;
  const entry = { ...describeFile(file), artifactType, ...(isObject(annotations) && { annotations }) };
  return { subject: subject.digest, entry: entry as Descriptor };
}

/** The index's entry for an image, with the platform that its config states. */
export function indexEntry(manifest: ManifestFile, config: JsonObject): Descriptor {
  const fields = ['architecture', 'os', 'os.version', 'os.features', 'variant'].filter((key) => config[key]);
  const platform = Object.fromEntries(fields.map((key) => [key, config[key]]));
  return { ...describeFile(manifest), platform: platform as unknown as Descriptor['platform'] };
}

/** Docker's kind of list if all the entries are Docker's, and there are no annotations, which it cannot hold. */
export function composeIndex(
  manifests: readonly Descriptor[],
  annotations: Readonly<Record<string, string>> = {},
): ManifestFile {
  const isAnnotated = Object.keys(annotations).length > 0;
  const types = !isAnnotated && manifests.every((each) => formatOf(each) === 'docker') ? DOCKER_TYPES : MEDIA_TYPES;
  return fileOf({
    schemaVersion: 2,
    mediaType: types.index,
    manifests,
    annotations: isAnnotated ? annotations : undefined,
  });
}
